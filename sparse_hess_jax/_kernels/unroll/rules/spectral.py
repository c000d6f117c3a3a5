"""The unrolling rule for the eigenvalues and singular values of small matrices."""

import numpy as np

from ...._program.program import Op, Var
from ...graph.builder import ExpressionGraph
from ...graph.nodes import Lanes, Node
from ...graph.products import NodeMatrix, transposed
from ...graph.spectral import LEFT, RIGHT, VALUE, Decomposition
from ..refusal import refusal
from ..unroller import Pull, Unroller, rule
from .blocks import block_at, check_symmetric, matrix_at, own_element

_SIZES = (2, 3)
_REMEDY = "decompose at most 3 by 3 real numbers, outside loops, with full_matrices=False"


@rule("eigh", "svd")
def decomposition(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls an element of a decomposition as a result of a `Decomposition`.

    If only the values are used, the kernel computes them. Vectors have arbitrary signs, so if they
    are used, the kernel reads all results from JAX, and thus agrees with the rest of the program.
    """
    arrays, graph, (operand,) = unroller.arrays, unroller.graph, op.inputs
    is_symmetric, shape = op.name == "eigh", operand.shape[-2:]
    values, *vectors = op.outputs[::-1] if is_symmetric else op.outputs
    if not set(shape) <= set(_SIZES) or operand.dtype not in (np.float32, np.float64):
        raise refusal(op, "its matrix is not real, with 2 or 3 rows and columns", _REMEDY)
    is_whole = values.shape[-1] == min(shape) and op.params.get("sort_eigenvalues", True)
    is_economic = all(array.size <= operand.size for array in vectors)
    if not (is_whole and is_economic and arrays.order[op]) or var in arrays.in_loops:
        raise refusal(op, "it has no scalar form here", _REMEDY)
    uses_vectors = var is not values or any(set(vectors) & set(o.inputs) for o in arrays.ops)

    batch = block_at(unroller, op, var, lanes)
    matrix = yield from matrix_at(unroller, operand, batch)
    if is_symmetric:
        check_symmetric(op, matrix)
    is_wide = shape[0] < shape[1]
    operands = [entry for row in (transposed(matrix) if is_wide else matrix) for entry in row]
    takes_limits = not uses_vectors or arrays.order[op] < 2
    if uses_vectors:
        given = [_read(unroller, array, batch, operand) for array in (values, *vectors)]
        (numbers,), left, *right = given
        if right:
            left, right[0] = (
                (transposed(right[0]), left) if is_wide else (left, transposed(right[0]))
            )
        operands += numbers if takes_limits else _held_apart(graph, numbers, is_symmetric)
        operands += [entry for row in _completed(graph, left) for entry in row]
        operands += [entry for factor in right for row in factor for entry in row]
    function = Decomposition(max(shape), min(shape), is_symmetric, uses_vectors, takes_limits)

    def element(k: int) -> Node:
        i, j = divmod(k, var.shape[-1])
        if var is values:
            key: tuple = VALUE, j
        elif var is vectors[0]:
            key = RIGHT if is_wide else LEFT, i, j
        else:
            key = LEFT if is_wide else RIGHT, j, i
        return function.result(graph, operands, key)

    return own_element(unroller, op, var, lanes, element)


def _read(unroller: Unroller, result: Var, batch: Lanes, operand: Var) -> NodeMatrix:
    """Returns one result of JAX's own decomposition as data, with the values as a single row."""
    shape = result.shape[len(operand.shape) - 2 :]
    offsets = np.arange(np.prod(shape)).reshape(-1, shape[-1])
    first = unroller.lanes(batch.positions * offsets.size, batch.present)
    return [[unroller.data(result, unroller.shifted(first, k)) for k in row] for row in offsets]


def _completed(graph: ExpressionGraph, rows: NodeMatrix) -> NodeMatrix:
    """Returns a square matrix as it is, and gives a 3 by 2 one the cross product as a column."""
    if len(rows) == len(rows[0]):
        return rows
    pairs = zip(rows[1:] + rows[:1], rows[2:] + rows[:2], strict=True)
    products = ((graph.lax("mul", a, d), graph.lax("mul", b, c)) for (a, b), (c, d) in pairs)
    return [[*row, graph.lax("sub", *pair)] for row, pair in zip(rows, products, strict=True)]


def _held_apart(graph: ExpressionGraph, values: list[Node], is_ascending: bool) -> list[Node]:
    """Returns sorted values, of which those that nearly tie are moved a little apart.

    A second derivative through the vectors has a rounding error of epsilon over the square of the
    gap. The cube root of epsilon balances that against the error of moving the values.
    """
    lax, dtype = graph.lax, values[0].dtype
    least_gap = graph.constant(np.cbrt(np.finfo(dtype).eps), dtype)
    first, *others = values if is_ascending else values[::-1]
    apart = [first]
    for value in others:
        least = lax("add", apart[-1], lax("mul", least_gap, lax("abs", value)))
        shift = lax("max", lax("sub", least, value), graph.constant(0, dtype))
        apart.append(lax("add", value, lax("stop_gradient", shift)))
    return apart if is_ascending else apart[::-1]
