"""Unrolling rules for small linear solves and determinants.

A rule returns the scalar code for the result `var` at `lanes`, which hold one position for each
term. It yields an operand and lanes, and is sent the graph node for those elements.
"""

import math

import numpy as np

from ...._program.control import custom_body, linear_solve_parts
from ...._program.program import Op, Var
from ...graph.differentiate import derivatives, is_multiplier
from ...graph.elimination import dot, solve
from ...graph.nodes import ExpressionGraph, Lanes, Node, topological_order
from ..unroller import Pull, Unroller, refusal, rule

# The largest matrix of a general solve. The code of an elimination grows with the cube of the size,
# and its Hessian faster still.
_LARGEST_SOLVE = 3
# JAX's own functions for small determinants. They are polynomials, but newer versions of JAX
# differentiate them through a factorization.
DETERMINANTS = ("_det_2x2", "_det_3x3")
# The largest triangular matrix. Substitution is accurate at any size, but its code grows with the
# square of the size.
_LARGEST_TRIANGLE = 8


@rule("triangular_solve")
def substitution(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls a triangular solve by forward or back substitution."""
    (matrix, rhs), params, graph = op.inputs, op.params, unroller.graph
    size, axis = matrix.shape[-1], -2 if params["left_side"] else -1
    if size > _LARGEST_TRIANGLE:
        raise refusal(op, f"its matrix is larger than {_LARGEST_TRIANGLE} by {_LARGEST_TRIANGLE}")
    # Solving from the right is solving with the transpose from the left.
    is_transposed = params["transpose_a"] == params["left_side"]
    stride = var.shape[-1] if params["left_side"] else 1
    wanted_row = lanes.positions // stride % var.shape[axis]
    matrix_start = lanes.positions // math.prod(var.shape[-2:]) * size**2

    def element(i: int, j: int) -> tuple[Var, Lanes]:
        offset = j * size + i if is_transposed else i * size + j
        return matrix, unroller.lanes(matrix_start + offset, lanes.present)

    solved: dict[int, Node] = {}
    result = graph.constant(0, var.dtype)
    for i in range(size)[:: 1 if params["lower"] != is_transposed else -1]:
        row_positions = lanes.positions + (i - wanted_row) * stride
        value = yield rhs, unroller.lanes(row_positions, lanes.present)
        for j, known in solved.items():
            value = graph.lax("sub", value, graph.lax("mul", (yield element(i, j)), known))
        if not params["unit_diagonal"]:
            (value,) = solve(graph, [[(yield element(i, i))]], [value])
        solved[i] = value
        result = graph.where(graph.table(wanted_row == i), solved[i], result)
    return result


@rule("custom_linear_solve")
def small_solve(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls a linear solve whose matrix has one small diagonal block for each term.

    The operation gives only a matrix-vector product. So the product is unrolled on symbolic
    unknowns, and their coefficients are the entries of the block.
    """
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
    block_lanes, rows, sides = [unknown.lanes for unknown in block], [], []
    for row_lanes in block_lanes:
        rows.append((yield product, row_lanes))
        sides.append((yield rhs[0], row_lanes))
    is_wanted = [row_lanes.positions == lanes.positions for row_lanes in block_lanes]
    is_closed = all(set(_unknowns_in(row)) <= set(block) for row in rows)
    if not is_closed or (np.sum(is_wanted, axis=0) != 1).any():
        raise refusal(op, "its matrix is not made of small blocks")

    columns = [derivatives(graph, rows, unknown) for unknown in block]
    solution = solve(graph, [list(row) for row in zip(*columns, strict=True)], sides)
    result = graph.constant(0, var.dtype)
    for element, chosen in zip(solution, is_wanted, strict=True):
        result = graph.where(graph.table(chosen), element, result)
    return result


def determinant(unroller: Unroller, op: Op, lanes: Lanes) -> Pull:
    """Unrolls a small determinant by cofactor expansion.

    Under `vmap` the matrix may lie along any axes. So the function's body is unrolled on symbolic
    unknowns, to find which elements belong to each matrix.
    """
    arrays, (matrix,) = unroller.arrays, op.inputs
    if op not in arrays.inlined:
        unknowns = arrays.new_tangent(matrix, None)
        arrays.inlined[op] = arrays.inline(custom_body(op), [unknowns], op, 0)
    matrix_lanes = [unknown.lanes for unknown in _unknowns_in((yield arrays.inlined[op][0], lanes))]
    elements = []
    for entry_lanes in sorted(matrix_lanes, key=lambda entry_lanes: entry_lanes.positions[0]):
        elements.append((yield matrix, entry_lanes))
    size = math.isqrt(len(elements))
    columns = [elements[k::size] for k in range(size)]
    return dot(unroller.graph, _cofactors(unroller.graph, columns, 0), columns[0])


def _unknowns_in(node: Node) -> list[Node]:
    """Returns the symbolic unknowns that `node` depends on."""
    reached = topological_order([node], lambda n: [o for o in n.operands if o.is_tangent])
    return [n for n in reached if is_multiplier(n)]


def _cofactors(graph: ExpressionGraph, columns: list[list[Node]], k: int) -> list[Node]:
    """Returns the cofactors of column `k`, whose dot product with it is the determinant."""
    if len(columns) == 1:
        return [graph.constant(1, columns[0][0].dtype)]
    cofactors = []
    for i in range(len(columns)):
        minor = [column[:i] + column[i + 1 :] for column in columns[:k] + columns[k + 1 :]]
        value = dot(graph, _cofactors(graph, minor, 0), minor[0])
        cofactors.append(graph.lax("neg", value) if (i + k) % 2 else value)
    return cofactors
