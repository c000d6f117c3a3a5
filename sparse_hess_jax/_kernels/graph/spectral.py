"""The eigenvalues and singular values of a small matrix as nodes, with their derivatives.

Both are treated as `M = U diag(s) Vᵀ`, in which a symmetric matrix has `U = V`. A small change in M
moves the factors in a few independent ways, called motions: each value grows, and each pair of
vectors turns in its plane. A pair turns at a speed that is divided by the gap between two values,
which is why derivatives are not finite where values tie. `ties.py` takes the limit there.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .builder import ExpressionGraph, Function
from .nodes import Node

# The keys of the results. A value has one index. An element of a vector has two: its row, and the
# number of the vector.
VALUE, LEFT, RIGHT = "value", "left", "right"
# The rough size and time of the rotations that decompose a matrix.
_OPERATIONS_COMPILED, _OPERATIONS_RUN = 300, 1_500


class Motion(NamedTuple):
    """One way in which the factors move when the matrix changes."""

    # The change in each result for a unit of motion.
    changes: dict[Node, Node]
    # The amount of motion is the dot product of `weights` with the matrix's change, over `gap`.
    weights: list[Node]
    gap: Node | None = None
    # The change in the values that widens the gap by one.
    widening: dict[Node, Node] = {}  # noqa: RUF012


@dataclass(frozen=True)
class Decomposition(Function):
    """The decomposition of a matrix with no more columns than rows.

    The first operands are the matrix's entries, row by row. If `is_given`, the results follow as
    further operands, in the order of `keys`. They are then read from JAX's own decomposition.
    """

    rows: int
    columns: int
    is_symmetric: bool
    is_given: bool = False
    # Whether the outer derivative takes the limit where values tie.
    takes_limits: bool = True

    def keys(self) -> list[tuple]:
        """Returns the keys of all results. The left vectors span the whole space."""
        keys: list[tuple] = [(VALUE, k) for k in range(self.columns)]
        keys += [(LEFT, *index) for index in np.ndindex(self.rows, self.rows)]
        right = () if self.is_symmetric else np.ndindex(self.columns, self.columns)
        return keys + [(RIGHT, *index) for index in right]

    def matrix(self, call: Node) -> Sequence[Node]:
        return call.operands[: self.rows * self.columns]

    def result(self, graph: ExpressionGraph, operands: Sequence[Node], key: Hashable) -> Node:
        return graph.call(self, key, operands, operands[0].dtype)

    def copy(self, graph: ExpressionGraph, call: Node, operands: Sequence[Node]) -> Node:
        if self.is_given:
            return operands[self.rows * self.columns + self.keys().index(call.key)]
        return super().copy(graph, call, operands)

    def active(self, call: Node) -> list[int]:
        return list(range(self.rows * self.columns))

    def work(self, keys: Sequence[Hashable]) -> tuple[int, float]:
        return (0, 0) if self.is_given else (_OPERATIONS_COMPILED, _OPERATIONS_RUN)

    def derivative(self, graph: ExpressionGraph, call: Node, k: int) -> Node:
        parts = []
        for motion in self.motions(graph, call.operands):
            if call in motion.changes:
                speed = motion.weights[k]
                speed = graph.lax("div", speed, motion.gap) if motion.gap else speed
                parts.append(graph.lax("mul", motion.changes[call], speed))
        return graph.sum(parts, call.dtype)

    def motions(self, graph: ExpressionGraph, operands: tuple[Node, ...]) -> list[Motion]:
        if (self, operands) not in graph.notes:
            graph.notes[self, operands] = list(self._motions(graph, operands))
        return graph.notes[self, operands]

    def _motions(self, graph: ExpressionGraph, operands: Sequence[Node]) -> Iterator[Motion]:
        result, lax = partial(self.result, graph, operands), graph.lax
        one, half = (graph.constant(value, operands[0].dtype) for value in (1, 0.5))
        values = [result((VALUE, k)) for k in range(self.columns)]
        left = [[result((LEFT, i, k)) for i in range(self.rows)] for k in range(self.rows)]
        right = left
        if not self.is_symmetric:
            size = range(self.columns)
            right = [[result((RIGHT, i, k)) for i in size] for k in size]

        def outer(i: int, j: int) -> list[Node]:
            return [lax("mul", a, b) for a in left[i] for b in right[j]]

        def turn(source: Sequence[Node], target: Sequence[Node]) -> dict[Node, Node]:
            back = (lax("neg", element) for element in target)
            return dict(zip((*target, *source), (*source, *back), strict=True))

        def halved(name: str, i: int, j: int) -> list[Node]:
            pairs = zip(outer(i, j), outer(j, i), strict=True)
            return [lax("mul", half, lax(name, a, b)) for a, b in pairs]

        for k, value in enumerate(values):
            yield Motion({value: one}, outer(k, k))
        for i, j in combinations(range(self.columns), 2):
            first, second, of_left = values[i], values[j], turn(left[i], left[j])
            apart = {first: lax("neg", half), second: half}
            together = of_left | turn(right[i], right[j])
            yield Motion(together, halved("add", i, j), lax("sub", second, first), apart)
            if not self.is_symmetric:
                opposite, up = of_left | turn(right[j], right[i]), {first: half, second: half}
                yield Motion(opposite, halved("sub", i, j), lax("add", first, second), up)
        # A tall matrix can also tilt each left vector out of the span of its columns.
        for j in range(self.columns, self.rows):
            for i, value in enumerate(values):
                yield Motion(turn(left[j], left[i]), outer(j, i), value, {value: one})

    def in_jax(self, keys: Sequence[tuple], *operands: jax.Array) -> list[jax.Array]:
        """Returns the results for these `keys`, for all terms at once."""
        flat = jnp.stack(jnp.broadcast_arrays(*operands), axis=-1)
        matrix = flat.reshape(*flat.shape[:-1], self.rows, self.columns)
        if self.is_symmetric:
            values, left = jnp.linalg.eigh(matrix)
            factors = {VALUE: values, LEFT: left}
        else:
            left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
            factors = {VALUE: values, LEFT: completed(left), RIGHT: right.mT}
        return [factors[name][(..., *index)] for name, *index in keys]


def completed(columns: jax.Array) -> jax.Array:
    """Returns the orthonormal columns of a 3 by 2 matrix with a third, or a square one as it is."""
    if columns.shape[-1] == columns.shape[-2]:
        return columns
    normal = jnp.cross(columns[..., 0], columns[..., 1])
    return jnp.concatenate([columns, normal[..., None]], axis=-1)
