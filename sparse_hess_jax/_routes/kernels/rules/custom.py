"""Rules for functions with their own derivatives, and for small solves and determinants."""

import math
from collections.abc import Sequence

import numpy as np

from ...._program.control import custom_body, linear_solve_parts, name_in_jax
from ...._program.derivatives import tangent_program, transposed_cotangent_program
from ...._program.program import Op, Var
from ..arrays import Arrays
from ..differentiate import derivatives
from ..graph import TANGENT, Graph, Node, in_order
from ..unroll import Lanes, Pull, Unroller, refusal, rule

# Cramer's rule is short and accurate enough up to this size.
_LARGEST_SOLVE = 3
# Newer versions of JAX differentiate these polynomials through a factorization.
_DETERMINANTS = ("_det_2x2", "_det_3x3")


@rule("custom_jvp_call", "custom_vjp_call")
def custom_call(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    arrays, order = unroller.arrays, unroller.arrays.order[op]
    if var in arrays.tangents:
        # Reverse mode transposes the body of a function that it meets on a tangent.
        if op not in arrays.inlined:
            arrays.inlined[op] = arrays.inline(custom_body(op), op.inputs, op, order)
        return (yield arrays.inlined[op][op.outputs.index(var)], lanes)
    # The last value comes from the function itself, whose rule then serves any third derivative.
    if not order or not var.inexact:
        return unroller.data(var, lanes)
    if name_in_jax(op) in _DETERMINANTS:
        return (yield from _determinant(unroller, op, lanes))
    if op not in arrays.inlined:
        arrays.inlined[op] = _inline_rule(arrays, op)
    results, k = arrays.inlined[op], [v for v in op.outputs if v.inexact].index(var)
    change = yield results[len(results) // 2 + k], lanes
    value = (yield results[k], lanes) if order == 2 else unroller.data(var, lanes)
    return unroller.graph.with_rule(value, change, reverse_only=order == 2)


def _inline_rule(arrays: Arrays, op: Op) -> Sequence[Var]:
    moving = [k for k, var in enumerate(op.inputs) if var in arrays.varying and var.inexact]
    trace_rule = tangent_program if op.name == "custom_jvp_call" else transposed_cotangent_program
    try:
        program = trace_rule(op, moving)
    except Exception:
        # Probing will meet the same error, if it is one for JAX too.
        raise refusal(op, "its rule is not linear, or cannot be traced") from None
    tangents = [arrays.new_tangent(op.inputs[k], op.inputs[k]) for k in moving]
    return arrays.inline(program, [*op.inputs, *tangents], op, arrays.order[op] - 1)


@rule("custom_linear_solve")
def small_solve(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """The matrix is read from its product with unknowns, one small block for each term."""
    arrays, graph = unroller.arrays, unroller.graph
    multiply, solver, (of_matrix, _, rhs) = linear_solve_parts(op, op.inputs)
    if len(op.outputs) != 1 or not solver.uses({"triangular_solve"}) or solver.uses({"while"}):
        raise refusal(op, "its solver may not be exact")
    if op not in arrays.inlined:
        unknowns = arrays.new_tangent(var, None)
        arrays.inlined[op] = arrays.inline(multiply, [*of_matrix, unknowns], op, arrays.order[op])
    (product,) = arrays.inlined[op]

    block = _unknowns_in((yield product, lanes))
    if not 0 < len(block) <= _LARGEST_SOLVE:
        raise refusal(op, f"its matrix is larger than {_LARGEST_SOLVE} by {_LARGEST_SOLVE}")
    places, rows, sides = [unknown.detail[1] for unknown in block], [], []
    for place in places:
        rows.append((yield product, place))
        sides.append((yield rhs[0], place))
    is_own = [place.positions == lanes.positions for place in places]
    is_closed = all(set(_unknowns_in(row)) <= set(block) for row in rows)
    if not is_closed or (np.sum(is_own, axis=0) != 1).any():
        raise refusal(op, "its matrix is not made of small blocks")

    columns = [derivatives(graph, rows, unknown) for unknown in block]
    result = graph.constant(0, var.dtype)
    for k, chosen in enumerate(is_own):
        if chosen.any():
            cofactors = _cofactors(graph, columns, k)
            above, below = _dot(graph, cofactors, sides), _dot(graph, cofactors, columns[k])
            result = graph.where(graph.table(chosen), graph.lax("div", above, below), result)
    return result


def _determinant(unroller: Unroller, op: Op, lanes: Lanes) -> Pull:
    """Under `vmap` the matrix may lie along any axes. The body tells which elements it has."""
    arrays, (matrix,) = unroller.arrays, op.inputs
    if op not in arrays.inlined:
        unknowns = arrays.new_tangent(matrix, None)
        arrays.inlined[op] = arrays.inline(custom_body(op), [unknowns], op, 0)
    places = [unknown.detail[1] for unknown in _unknowns_in((yield arrays.inlined[op][0], lanes))]
    elements = []
    for place in sorted(places, key=lambda place: place.positions[0]):
        elements.append((yield matrix, place))
    size = math.isqrt(len(elements))
    columns = [elements[k::size] for k in range(size)]
    return _dot(unroller.graph, _cofactors(unroller.graph, columns, 0), columns[0])


def _unknowns_in(node: Node) -> list[Node]:
    reached = in_order([node], lambda n: [o for o in n.operands if o.is_tangent])
    return [n for n in reached if n.name == TANGENT and not n.operands]


def _cofactors(graph: Graph, columns: list[list[Node]], k: int) -> list[Node]:
    """Those of column k. A determinant is their product with that column."""
    if len(columns) == 1:
        return [graph.constant(1, columns[0][0].dtype)]
    found = []
    for i in range(len(columns)):
        minor = [column[:i] + column[i + 1 :] for column in columns[:k] + columns[k + 1 :]]
        determinant = _dot(graph, _cofactors(graph, minor, 0), minor[0])
        found.append(graph.lax("neg", determinant) if (i + k) % 2 else determinant)
    return found


def _dot(graph: Graph, left: list[Node], right: list[Node]) -> Node:
    products = (graph.lax("mul", a, b) for a, b in zip(left, right, strict=True))
    return graph.sum(products, left[0].dtype)
