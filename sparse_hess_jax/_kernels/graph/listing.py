"""Formats a kernel's scalar code as text, for the log.

A kernel is the code that many terms share. Its leaves hold a position or a value for each term.
"""

from collections.abc import Sequence

import numpy as np

from .nodes import CALL, CONSTANT, DATA, TABLE, VARIABLE, Lanes, Node

# A leaf shows its positions or values for this many terms.
_TERMS_SHOWN = 3


def listing(nodes: Sequence[Node], entries: Sequence[tuple[Lanes, Lanes, Node]]) -> str:
    """Returns text with one line for each node, and one for each (row, column, node) entry.

    Each of the `nodes` must come after its operands.
    """
    names = {node: f"v{k}" for k, node in enumerate(nodes)}
    lines = [f"{names[node]} = {_expression(node, names)}" for node in nodes]
    for row, col, node in entries:
        lines.append(
            f"entry[{_first_few(row.positions)}; {_first_few(col.positions)}] += {names[node]}"
        )
    return "\n".join(lines)


def _expression(node: Node, names: dict[Node, str]) -> str:
    """Returns the right-hand side of the node's line."""
    if node.name == CONSTANT:
        return str(node.detail)
    if node.name == VARIABLE:
        return f"x[{_first_few(node.lanes.positions)}]"
    if node.name == DATA:
        source, lanes = node.detail
        return f"data{list(source.shape)}[{_first_few(lanes.positions)}]"
    if node.name == TABLE:
        return f"table({_first_few(node.detail)})"
    operands = [names[operand] for operand in node.operands if operand in names]
    if node.name == CALL:
        return f"{type(node.function).__name__.lower()}({', '.join(operands)})[{node.key}]"
    settings = getattr(node.detail, "settings", {})
    return f"{node.name}({', '.join(operands + [f'{k}={v}' for k, v in settings.items()])})"


def _first_few(by_term: np.ndarray) -> str:
    """Formats the values of the first few terms."""
    return ", ".join(map(str, by_term[:_TERMS_SHOWN])) + ", ..." * (by_term.size > _TERMS_SHOWN)
