"""Scalar code for the eigenvalues or singular values of a small matrix, by Jacobi rotations.

Each sweep turns every pair of columns once, and about four sweeps reach full accuracy. A symmetric
matrix is turned from both sides until it is diagonal. Any other is turned from the right until its
columns are orthogonal (Hestenes 1958), which keeps the small singular values accurate.

The steps are written for JAX scalars, and are traced into the graph. A matrix is a list of columns.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial, reduce
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...._program.program import Program, Var, trace
from ...graph.builder import ExpressionGraph
from ...graph.loop import Carry, CompiledLoop, Recurrence
from ...graph.nodes import Node
from ...graph.spectral import Decomposition
from ...graph.summation import new_graph

Columns = list[list[jax.Array]]
# Convergence is quadratic, so only rounding errors could keep a matrix from finishing long before.
_MOST_SWEEPS = 12
# A pair counts as decoupled below this many machine epsilons, which rounding alone can cause.
_DECOUPLED = 2


def by_rotations(
    graph: ExpressionGraph, function: Decomposition, matrix: Sequence[Node]
) -> dict[Hashable, Node]:
    """Returns the nodes of all results of a decomposition, by their keys."""
    start, loop, finish = _steps(function, matrix[0].dtype)
    scale, *state = graph.run(start, matrix, is_final=True)
    state = [graph.call(loop, k, state, node.dtype) for k, node in enumerate(state)]
    results = graph.run(finish, [scale, *state], is_final=True)
    return dict(zip(function.keys(), results, strict=True))


@cache
def _steps(function: Decomposition, dtype: np.dtype) -> tuple[Program, CompiledLoop, Program]:
    """Returns the code before the loop over sweeps, that loop, and the code after it."""
    rows, columns, number = function.rows, function.columns, Var((), dtype)

    def on_state(step: Callable[..., Any], leading: int = 0) -> Program:
        """Traces a step that takes `leading` numbers, the matrix, the vectors and the sweeps."""

        def flat(*numbers: jax.Array) -> Any:
            rest = iter(numbers[leading:])
            matrix, vectors = (
                [[next(rest) for _ in range(length)] for _ in range(columns)]
                for length in (rows, columns)
            )
            return step(function.is_symmetric, *numbers[:leading], matrix, vectors, next(rest))

        return trace(flat, *[number] * (leading + (rows + columns) * columns + 1))

    sweep, graph = on_state(_sweep), new_graph()
    inputs, state = (
        [graph.parameter((name, k), dtype) for k in range(len(sweep.inputs))] for name in "is"
    )
    carries = map(Carry, state, inputs, graph.run(sweep, state, is_final=True))
    (condition,) = graph.run(on_state(_goes_on), state, is_final=True)
    loop = CompiledLoop(Recurrence(inputs, [], dict(enumerate(carries)), condition, 0))
    return trace(partial(_start, columns), *[number] * (rows * columns)), loop, on_state(_finish, 1)


def _start(columns: int, *entries: jax.Array) -> Any:
    """Scales the matrix so that no square overflows, and starts the vectors as the identity."""
    largest = reduce(jax.lax.max, map(abs, entries))
    scale = jnp.where(largest == 0, 1, largest)
    matrix = [[entry / scale for entry in entries[k::columns]] for k in range(columns)]
    return scale, matrix, _identity(columns, scale), jnp.zeros_like(scale)


def _identity(size: int, like: jax.Array) -> Columns:
    return [[jnp.full_like(like, i == j) for i in range(size)] for j in range(size)]


def _dot(left: Sequence[jax.Array], right: Sequence[jax.Array]) -> jax.Array:
    return reduce(jax.lax.add, map(jax.lax.mul, left, right))


def _block(is_symmetric: bool, matrix: Columns, p: int, q: int) -> tuple[jax.Array, ...]:
    """Returns the two diagonal entries and the coupling of the 2 by 2 block that is turned."""
    if is_symmetric:
        return matrix[p][p], matrix[q][q], matrix[q][p]
    return _dot(matrix[p], matrix[p]), _dot(matrix[q], matrix[q]), _dot(matrix[p], matrix[q])


def _is_negligible(number: jax.Array) -> jax.Array:
    """Returns whether a number is far below the rounding of the matrix, and unsafe to square."""
    return abs(number) <= jnp.finfo(number.dtype).eps ** 2


def _goes_on(is_symmetric: bool, matrix: Columns, _: Columns, sweeps: jax.Array) -> jax.Array:
    tolerance, is_coupled = _DECOUPLED * jnp.finfo(sweeps.dtype).eps, []
    for p, q in combinations(range(len(matrix)), 2):
        first, second, coupling = _block(is_symmetric, matrix, p, q)
        is_large = coupling * coupling > tolerance**2 * abs(first * second)
        is_coupled.append(is_large & ~_is_negligible(coupling))
    return reduce(jnp.logical_or, is_coupled) & (sweeps < _MOST_SWEEPS)


def _turn(columns: Columns, p: int, q: int, cosine: jax.Array, sine: jax.Array) -> None:
    pairs = list(zip(columns[p], columns[q], strict=True))
    columns[p] = [cosine * a - sine * b for a, b in pairs]
    columns[q] = [sine * a + cosine * b for a, b in pairs]


def _sweep(is_symmetric: bool, matrix: Columns, vectors: Columns, sweeps: jax.Array) -> Any:
    for p, q in combinations(range(len(matrix)), 2):
        first, second, coupling = _block(is_symmetric, matrix, p, q)
        # This is the smaller of the two angles that decouple the pair.
        gap = (second - first) / 2
        root = jnp.sqrt(gap * gap + coupling * coupling)
        tangent = coupling / (gap + jnp.where(gap < 0, -root, root))
        tangent = jnp.where(_is_negligible(coupling), 0, tangent)
        cosine = 1 / jnp.sqrt(1 + tangent * tangent)
        _turn(vectors, p, q, cosine, cosine * tangent)
        _turn(matrix, p, q, cosine, cosine * tangent)
        if is_symmetric:
            matrix[p][p], matrix[q][q] = first - tangent * coupling, second + tangent * coupling
            matrix[p][q] = matrix[q][p] = jnp.zeros_like(coupling)
            for r in set(range(len(matrix))) - {p, q}:
                matrix[r][p], matrix[r][q] = matrix[p][r], matrix[q][r]
    return matrix, vectors, sweeps + 1


def _finish(
    is_symmetric: bool, scale: jax.Array, matrix: Columns, vectors: Columns, _: jax.Array
) -> Any:
    """Returns the values in JAX's order, and then the factors row by row."""
    size = len(matrix)
    keys = [c[k] if is_symmetric else -_dot(c, c) for k, c in enumerate(matrix)]
    items = list(zip(keys, matrix, vectors, strict=True))
    for p, q in combinations(range(size), 2):
        swap = partial(jax.tree.map, partial(jnp.where, items[q][0] < items[p][0]))
        items[p], items[q] = swap(items[q], items[p]), swap(items[p], items[q])
    values, matrix, vectors = map(list, zip(*items, strict=True))
    factors = [vectors]
    if not is_symmetric:
        values, left = _triangularized(matrix)
        factors = [left, vectors]
    return [scale * value for value in values], [list(zip(*f, strict=True)) for f in factors]


def _triangularized(matrix: Columns) -> tuple[list[jax.Array], Columns]:
    """Returns the lengths and the directions of orthogonal columns, by Givens rotations.

    Dividing each column by its length would give no direction for a column of zeros.
    """
    rows = [list(row) for row in zip(*matrix, strict=True)]
    left = _identity(len(rows), rows[0][0])
    for p, q in combinations(range(len(rows)), 2):
        if p < len(matrix):
            a, b = rows[p][p], rows[q][p]
            length = jnp.sqrt(a * a + b * b)
            is_zero = _is_negligible(length)
            cosine, sine = jnp.where(is_zero, 1, a / length), jnp.where(is_zero, 0, -b / length)
            _turn(rows, p, q, cosine, sine)
            _turn(left, p, q, cosine, sine)
    diagonal = [rows[k][k] for k in range(len(matrix))]
    for k, entry in enumerate(diagonal):
        left[k] = [jnp.where(entry < 0, -element, element) for element in left[k]]
    return [*map(abs, diagonal)], left
