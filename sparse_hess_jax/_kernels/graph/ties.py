"""The last derivative through eigenvalues and singular values, with its limit where they tie.

When two vectors of a decomposition turn in their plane, they do so at a speed that is divided by
the gap between their values (see `spectral.py`). A smooth function of the matrix responds to that
turn in proportion to the gap. So the quotient has a limit, which by l'Hôpital's rule is the
derivative of the response by the gap.

The limit is used wherever it agrees with the quotient to within the quotient's rounding error. That
needs no threshold for the gap, and a function that is not smooth at a tie still gives inf or NaN.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial, reduce

import numpy as np

from .builder import ExpressionGraph
from .differentiate import push_forward
from .nodes import CALL, Node
from .products import dot, vector
from .spectral import Decomposition, Motion
from .stages import calls_among

# The rounding error of a response, in units of the machine epsilon times the size of its parts.
_ROUNDING = 8


def has_limit(node: Node) -> bool:
    """Returns whether `node` is a result of a decomposition that takes limits at ties."""
    function = node.function if node.name == CALL else None
    return isinstance(function, Decomposition) and function.takes_limits


def spectral_calls(nodes: Iterable[Node]) -> list[Node]:
    """Returns one result of each decomposition among `nodes`, in the order of `nodes`."""
    return [calls[0] for calls in calls_among(filter(has_limit, nodes))]


def matrices_of(calls: Sequence[Node]) -> list[Node]:
    """Returns the entries of all the decomposed matrices."""
    return [entry for call in calls for entry in call.function.matrix(call)]


def add_spectral_parts(
    graph: ExpressionGraph, calls: Sequence[Node], slopes: Mapping[Node, dict[Node, Node]]
) -> None:
    """Adds to `slopes` what the decompositions contribute.

    `slopes[leaf][root]` is a derivative that was taken with all decompositions held fixed. The
    roots must include `matrices_of(calls)`.
    """
    roots = list(dict.fromkeys(root for by_root in slopes.values() for root in by_root))
    for call in calls:
        motions, matrix = call.function.motions(graph, call.operands), call.function.matrix(call)
        responses = [_responses(graph, roots, motion.changes, call) for motion in motions]
        values = {
            value: response
            for motion, response in zip(motions, responses, strict=True)
            if motion.gap is None
            for value in motion.changes
        }
        effects = [
            _over_gap(graph, roots, motion, response, values, call) if motion.gap else response
            for motion, response in zip(motions, responses, strict=True)
        ]
        by_root = {
            root: vector(graph, effect) for root, *effect in zip(roots, *effects, strict=True)
        }
        weights = [vector(graph, motion.weights) for motion in motions]
        for of_roots in slopes.values():
            change = vector(graph, [graph.convert(of_roots[entry], call.dtype) for entry in matrix])
            amounts = vector(graph, [dot(graph, weight, change) for weight in weights])
            for root, slope in of_roots.items():
                part = graph.convert(dot(graph, by_root[root], amounts), root.dtype)
                of_roots[root] = graph.lax("add", graph.convert(slope, root.dtype), part)


def _responses(
    graph: ExpressionGraph, roots: Sequence[Node], changes: Mapping[Node, Node], call: Node
) -> list[Node]:
    """Returns the tangents of the `roots` if only the results in `changes` move."""

    def moves(node: Node) -> bool:
        return node in changes or not has_limit(node)

    moving = [root if moves(root) else graph.constant(0, root.dtype) for root in roots]
    tangents = push_forward(graph, moving, changes, False, moves)
    return [graph.convert(tangent, call.dtype) for tangent in tangents]


def _over_gap(
    graph: ExpressionGraph,
    roots: Sequence[Node],
    motion: Motion,
    responses: Sequence[Node],
    values: Mapping[Node, Sequence[Node]],
    call: Node,
) -> list[Node]:
    """Returns the `responses` to a motion divided by its gap, or the limits of those quotients.

    `values` holds the responses of the roots to each value. All roots take the same choice, since
    one alone can be too small to show the size of its rounding error.
    """
    lax, gap, dtype = graph.lax, motion.gap, call.dtype
    assert gap is not None
    limits = _responses(graph, responses, motion.widening, call)
    moved = [k for k, response in enumerate(responses) if not response.is_zero]

    def norm(numbers: Sequence[Node] | Mapping[int, Node]) -> Node:
        return graph.sum((lax("abs", numbers[k]) for k in moved), dtype)

    largest = reduce(partial(lax, "max"), (lax("abs", value) for value in values))
    slope = graph.sum(map(norm, (limits, *values.values())), dtype)
    size = lax(
        "add", norm({k: graph.convert(roots[k], dtype) for k in moved}), lax("mul", largest, slope)
    )
    noise = lax("mul", size, graph.constant(_ROUNDING * np.finfo(dtype).eps, dtype))
    mismatch = norm({k: lax("sub", responses[k], lax("mul", gap, limits[k])) for k in moved})
    is_tied = lax("bitwise_and", lax("le", mismatch, noise), lax("is_finite", noise))
    inverse = lax(
        "div", graph.constant(1, dtype), graph.where(is_tied, graph.constant(1, dtype), gap)
    )
    pairs = zip(limits, responses, strict=True)
    return [graph.where(is_tied, limit, lax("mul", response, inverse)) for limit, response in pairs]
