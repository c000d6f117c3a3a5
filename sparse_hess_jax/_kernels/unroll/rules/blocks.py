"""What the rules for linear algebra share: reading each term's matrix, and picking its result.

The operands and results of these operations have the same leading axes, which are called the batch.
"""

import math
from collections.abc import Callable, Generator

import numpy as np

from ...._program.program import Op, Var
from ...graph.nodes import Lanes, Node
from ...graph.products import NodeMatrix, transposed
from ..refusal import refusal
from ..unroller import Unroller


def _block_size(op: Op, var: Var) -> int:
    return math.prod(var.shape[len(op.inputs[0].shape) - 2 :])


def block_at(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Lanes:
    """Returns each term's position in the batch, given its position in the result `var`."""
    return unroller.lanes(lanes.positions // _block_size(op, var), lanes.present)


def matrix_at(
    unroller: Unroller, operand: Var, batch: Lanes
) -> Generator[tuple[Var, Lanes], Node, NodeMatrix]:
    """Returns the nodes of each term's matrix, row by row."""
    rows, columns = operand.shape[-2:]
    first = unroller.lanes(batch.positions * (rows * columns), batch.present)
    entries = yield from unroller.elements(operand, first, range(rows * columns))
    return [entries[start : start + columns] for start in range(0, len(entries), columns)]


def own_element(
    unroller: Unroller, op: Op, var: Var, lanes: Lanes, element: Callable[[int], Node]
) -> Node:
    """Returns the element that each term wants, given the node for each flat index in a block."""
    graph, wanted = unroller.graph, lanes.positions % _block_size(op, var)
    first, *others = np.flatnonzero(np.bincount(wanted)).tolist()
    result = element(first)
    for k in others:
        result = graph.where(graph.table(wanted == k), element(k), result)
    return result


def check_symmetric(op: Op, matrix: NodeMatrix) -> None:
    """Refuses a matrix whose triangles differ, for which JAX's value and derivative disagree."""
    if matrix != transposed(matrix):
        raise refusal(op, "its matrix is not symmetrized", "keep symmetrize_input=True")
