"""Orders scalar code so that the nodes which a back end computes together stand together."""

from collections.abc import Callable, Hashable, Iterable

from .nodes import CALL, DOT, Node
from .products import length_of


def group_of(node: Node) -> Hashable:
    """Returns a key that is equal for nodes that are computed together, or None for a lone node.

    Dot products of one length form one loop, and the results of one call need only one run of it.
    """
    if node.name == DOT:
        return DOT, length_of(node), node.dtype
    return (node.function, node.operands) if node.name == CALL else None


def calls_among(nodes: Iterable[Node]) -> list[list[Node]]:
    """Returns the `CALL` nodes, grouped by the run of a function that computes them."""
    groups: dict[Hashable, list[Node]] = {}
    for node in nodes:
        if node.name == CALL:
            groups.setdefault(group_of(node), []).append(node)
    return list(groups.values())


def in_stages(
    nodes: Iterable[Node], key_of: Callable[[Node], Hashable] = group_of
) -> list[list[Node]]:
    """Returns the operations among `nodes` as groups, in an order in which they can run.

    `nodes` must list operands first. The nodes of a group have equal keys, and none depends on
    another. A node whose key is None is a group of its own.
    """
    # A node's depth is the most nodes with a key on any path that leads to it, itself included.
    depths: dict[Node, int] = {}
    groups: dict[tuple[int, bool, Hashable], list[Node]] = {}
    for node in nodes:
        if node.operands:
            key = key_of(node)
            depth = max(depths.get(operand, 0) for operand in node.operands) + (key is not None)
            depths[node] = depth
            groups.setdefault((depth, key is None, node if key is None else key), []).append(node)
    return [groups[place] for place in sorted(groups, key=lambda place: place[:2])]
