"""Unrolling rules for small linear solves, factorizations and determinants.

A rule returns the scalar code for the result `var` at `lanes`, which hold one position for each
term. It yields an operand and lanes, and is sent the graph node for those elements.
"""

import math
from collections.abc import Generator

import numpy as np

from ...._program.control import custom_body, linear_solve_parts
from ...._program.program import Op, Program, Var
from ...graph.builder import ExpressionGraph
from ...graph.differentiate import derivatives, is_multiplier
from ...graph.elimination import dot, solve
from ...graph.factorization import Lu, cholesky
from ...graph.nodes import Lanes, Node, topological_order
from ...graph.products import NodeMatrix, transposed
from ..refusal import SMALL_SOLVE, refusal
from ..unroller import Pull, Unroller, rule
from .blocks import block_at, check_symmetric, matrix_at, own_element

# The largest matrix, since the code of a factorization grows with the cube of the size.
_LARGEST = 8
# Up to this size, differentiating the elimination itself gives the shortest code.
_LARGEST_ELIMINATION = 3
_TOO_LARGE = f"its matrix is larger than {_LARGEST} by {_LARGEST}"
# JAX's own functions for small determinants. They are polynomials, but newer versions of JAX
# differentiate them through a factorization.
DETERMINANTS = ("_det_2x2", "_det_3x3")
# JAX's own functions for any determinant, and for its sign and logarithm.
BY_FACTORIZATION = ("_det", "_slogdet_lu")


@rule("triangular_solve")
def substitution(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls a triangular solve by forward or back substitution."""
    (matrix, rhs), params, graph = op.inputs, op.params, unroller.graph
    size, axis = matrix.shape[-1], -2 if params["left_side"] else -1
    if size > _LARGEST:
        raise refusal(op, _TOO_LARGE, SMALL_SOLVE)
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
        raise refusal(op, "its solver may not be exact", SMALL_SOLVE)
    if op not in arrays.inlined:
        unknowns = arrays.new_tangent(var, None)
        arrays.inlined[op] = arrays.inline(multiply, [*of_matrix, unknowns], op, arrays.order[op])
    (product,) = arrays.inlined[op]

    # A row lacks the unknowns whose coefficients are known to be zero, so the block is grown.
    row_of, waiting = dict[Node, Node](), _unknowns_in((yield product, lanes))
    while waiting:
        if (unknown := waiting.pop()) not in row_of:
            if len(row_of) == _LARGEST:
                raise refusal(op, _TOO_LARGE, SMALL_SOLVE)
            row_of[unknown] = yield product, unknown.lanes
            waiting += _unknowns_in(row_of[unknown])
    block, sides = sorted(row_of, key=lambda unknown: unknown.lanes.positions[0]), []
    for unknown in block:
        sides.append((yield rhs[0], unknown.lanes))
    rows = [row_of[unknown] for unknown in block]
    is_wanted = [unknown.lanes.positions == lanes.positions for unknown in block]
    if np.any(np.sum(is_wanted, axis=0) != 1):
        raise refusal(op, "its matrix is not made of small blocks", SMALL_SOLVE)

    if (key := (op, *block)) not in graph.notes:
        matrix = transposed([derivatives(graph, rows, unknown) for unknown in block])
        if len(block) <= _LARGEST_ELIMINATION:
            graph.notes[key] = solve(graph, matrix, sides)
        else:
            graph.notes[key] = Lu.of(graph, matrix).solve(sides, arrays.order[op])
    solution = graph.notes[key]
    result = graph.constant(0, var.dtype)
    for element, chosen in zip(solution, is_wanted, strict=True):
        result = graph.where(graph.table(chosen), element, result)
    return result


@rule("lu", "cholesky")
def factor(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls an element of a factor, or of an LU factorization's pivots or permutation."""
    graph, batch = unroller.graph, block_at(unroller, op, var, lanes)
    matrix = yield from _square_matrix(unroller, op, op.inputs[0], batch)
    if op.name == "cholesky":
        check_symmetric(op, matrix)
        if (op, batch) not in graph.notes:
            graph.notes[op, batch] = cholesky(graph, matrix)
        rows = graph.notes[op, batch]
    else:
        lu = Lu.of(graph, matrix)
        rows = (lu.factors, [lu.pivots], [lu.permutation])[op.outputs.index(var)]
    return own_element(unroller, op, var, lanes, [e for row in rows for e in row].__getitem__)


def determinant_by_factors(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls a determinant, or its sign or logarithm, from the matrix that its body factors."""
    arrays = unroller.arrays
    if op not in arrays.inlined:
        front = _factored_matrices(op)
        if [operand.shape[:-2] for operand in front.outputs] != [var.shape]:
            raise refusal(op, "it has no scalar form")
        arrays.inlined[op] = arrays.inline(front, op.inputs, op, arrays.order[op])
    matrix = yield from _square_matrix(unroller, op, arrays.inlined[op][0], lanes)
    lu = Lu.of(unroller.graph, matrix)
    if len(op.outputs) == 1:
        return lu.determinant(arrays.order[op])
    return lu.sign() if var is op.outputs[0] else lu.log_determinant(arrays.order[op])


def _factored_matrices(op: Op) -> Program:
    """Returns the program from the operands of a determinant to the matrices that it factors."""
    body = custom_body(op)
    ops, matrices = list(body.ops), []
    for inner in body.ops:
        if inner.name == "lu":
            matrices.append(inner.inputs[0])
        elif inner.name == "custom_jvp_call":
            front = _factored_matrices(inner).applied_to(inner.inputs)
            ops, matrices = ops + front.ops, matrices + front.outputs
    return Program(body.inputs, ops, []).between(body.inputs, matrices)


def _square_matrix(
    unroller: Unroller, op: Op, operand: Var, batch: Lanes
) -> Generator[tuple[Var, Lanes], Node, NodeMatrix]:
    rows, columns = operand.shape[-2:]
    if not 0 < rows == columns <= _LARGEST:
        raise refusal(
            op, _TOO_LARGE if rows == columns else "its matrix is not square", SMALL_SOLVE
        )
    return (yield from matrix_at(unroller, operand, batch))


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
