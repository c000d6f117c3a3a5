"""Builds the tangent and the transpose of a summation, which are summations too.

A summation runs scalar code for many terms, and adds the results into sums (see `summation.py`).
Element i of its result is the sum numbered `sources[i]`. The sum `ZERO` is never added to, and the
sum `DROPPED` is never read. A summand is a group of terms that share their code. The code reads its
inputs through `DATA` nodes, whose `lanes` hold each term's position in the node's `array`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..._program.program import Var
from .differentiate import pull_back, push_forward, reached
from .nodes import DATA, CannotUnroll, Node
from .summation import (
    DROPPED,
    FIRST_SUM,
    ZERO,
    Summand,
    Summation,
    copied,
    element,
    everywhere,
    new_graph,
    permuted,
    scalar_if_uniform,
    summand_of_array,
)


def differentiable(summation: Summation) -> list[int]:
    """Returns the indices of the inputs that the result has a derivative with respect to."""
    nodes = (node for summand in summation.summands for node in reached(summand.results, False))
    read = {node.array for node in nodes if node.name == DATA}
    return [k for k, var in enumerate(summation.inputs) if var in read]


def tangent(summation: Summation, moving: Sequence[int]) -> Summation:
    """Returns the summation that computes the tangent of the result.

    Its inputs are the original inputs, followed by tangents for those whose indices are in
    `moving`.
    """
    changes = {var: Var(var.shape, var.dtype) for var in (summation.inputs[k] for k in moving)}
    summands = []
    for summand in summation.summands:
        graph = new_graph()
        copies = copied(summand.nodes, graph)
        seeds = {
            leaf: element(graph, changes[leaf.array], leaf.lanes)
            for leaf in copies.values()
            if leaf.name == DATA and leaf.array in changes
        }
        tangents = push_forward(graph, [copies[node] for node in summand.results], seeds, True)
        summands += _unless_empty(zip(tangents, summand.sums, strict=True), summand)
    return replace(summation, inputs=[*summation.inputs, *changes.values()], summands=summands)


def transpose(summation: Summation, linear: Sequence[int]) -> tuple[Summation, Summation]:
    """Returns the transpose with respect to the inputs at the indices `linear`, as two summations.

    It takes two, since a summation both adds into sums and reads its result from them. The first
    maps the result's cotangent to the cotangent of the sums. The second takes the inputs that are
    not in `linear`, followed by the result of the first. It gives the cotangents of the `linear`
    inputs, joined in one flat array.
    """
    dtype, count = summation.dtype, summation.count
    weights, linear_inputs = Var((count,), dtype), [summation.inputs[k] for k in linear]
    ends = FIRST_SUM + np.cumsum([0, *(var.size for var in linear_inputs)])
    starts = dict(zip(linear_inputs, ends.tolist(), strict=False))
    # The cotangents share one array, whose dtype must lose the digits of none.
    widest = max((var.dtype for var in linear_inputs), key=lambda candidate: candidate.itemsize)
    widest = widest if widest.itemsize > dtype.itemsize else dtype

    def is_linear_input(node: Node) -> bool:
        return node.name == DATA and node.array in starts

    summands = []
    for summand in map(Summand.without_repeats, summation.summands):
        graph = new_graph()
        copies = copied(summand.nodes, graph)
        weighted = [
            (copies[node], element(graph, weights, everywhere(sums, summand.terms)))
            for node, sums in zip(summand.results, summand.sums_by_term(), strict=True)
        ]
        slopes = pull_back(graph, weighted, is_linear_input)
        pairs = [
            (graph.convert(slope, widest), _cotangent_sums(starts[leaf.array], leaf, summand))
            for leaf, slope in slopes.items()
        ]
        summands += _unless_empty(pairs, summand)
    if any(is_linear_input(node) for summand in summands for node in summand.nodes):
        raise CannotUnroll("a summation that is not linear cannot be transposed")
    inputs = [*(var for var in summation.inputs if var not in starts), weights]
    sources = np.arange(FIRST_SUM, ends[-1], dtype=np.int32)
    return _to_sums(summation), Summation(inputs, summands, int(ends[-1]), sources, widest)


def _to_sums(summation: Summation) -> Summation:
    """Returns the summation that maps the result's cotangent to the cotangent of the sums."""
    sources, dtype = summation.sources, summation.dtype
    # An element of the result that is always zero passes its cotangent to no sum.
    cotangent, sums = Var(sources.shape, dtype), np.where(sources == ZERO, DROPPED, sources)
    copy = summand_of_array(cotangent, sums, np.arange(sources.size), dtype)
    # Dropped values never reach the result, so their cotangent is zero.
    cotangent_sources = np.arange(summation.count, dtype=np.int32)
    cotangent_sources[DROPPED] = ZERO
    return Summation([cotangent], [copy], summation.count, cotangent_sources, dtype)


def _cotangent_sums(start: int, leaf: Node, summand: Summand) -> np.ndarray:
    """Returns, for each term, the number of the sum to which it adds its cotangent of `leaf`.

    The array that `leaf` reads has one sum for each element, numbered from `start`. The terms are
    listed in the summand's sorted order, and a single number stands for all if they are equal.
    """
    return scalar_if_uniform(
        permuted((start + leaf.lanes.positions).astype(np.int32), summand.order)
    )


def _unless_empty(pairs: Iterable[tuple[Node, np.ndarray]], like: Summand) -> list[Summand]:
    """Returns a copy of `like` with the nonzero (result, sums) `pairs`, or [] if there are none."""
    kept = [(node, sums) for node, sums in pairs if not node.is_zero]
    results, sums = [node for node, _ in kept], [targets for _, targets in kept]
    return [replace(like, results=results, sums=sums)] if kept else []
