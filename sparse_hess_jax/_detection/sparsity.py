"""Computes the Hessian or Jacobian pattern of a tape, and names the cause if it is too dense.

The tape is a program's dependency graph, and a node's "set" holds the variables that the node
depends on. A Jacobian's rows are the sets of the results. A Hessian's pattern is a union of blocks:
a "curved" node, a general nonlinear function, adds its set times itself, and a product adds the
set of its left factor times the set of its right factor. A "label" is the tape's number for a node,
or is negative for an element that depends on no variable.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._base.errors import PatternError
from .._pattern import Pattern
from .._pattern.convert import boolean_matrix
from .._pattern.structure import Entries
from .blocks import union_of_blocks
from .closure import SMALL_SET, UNKNOWN_SET, Closure
from .tape import CURVED, PRODUCT, Tape

# Large sets are formed in samples. Each sample is this many times as large as the last, so that all
# samples together cost about one pass.
_SAMPLE_GROWTH = 8
# The most variables that the sets of the first sample can hold together: 16 MB.
_FIRST_SAMPLE_ROOM = 2**22
# The most nodes that are traced back to find a cause. A message is not worth a walk down a whole
# recurrence.
_STEPS_TRACED_BACK = 200


class TooDense(PatternError):
    """The pattern would pass the limit on entries."""


# A function that returns a phrase naming the operation that adds the most entries.
Cause = Callable[[], str]


def hessian_pattern(
    tape: Tape, result: np.ndarray, limit: int, expected: Pattern | None = None
) -> tuple[Pattern, Cause]:
    """Returns the Hessian pattern of the sum of the labels in `result`, and its main cause.

    Raises `TooDense` if the pattern has more than `limit` entries. Naming the cause can take
    longer than finding the pattern, so it is left out if the caller `expected` a certain pattern.
    """
    graph = Closure(tape)
    curved, products = _nonlinear_nodes(graph, np.concatenate([result.ravel(), *tape.roots]))
    factors = graph.operands[graph.indptr[products] + np.arange(2)[:, None]]
    graph.form_small_sets(np.concatenate([curved, factors.ravel()]))
    products, factors = _merge_large_factors(graph, products, factors)
    # Block k comes from the node `owners[k]`, and is the set of `left[k]` times that of `right[k]`.
    owners = np.concatenate([curved, products])
    left, right = np.concatenate([np.tile(curved, (2, 1)), factors], axis=1)

    def refusal(k: int) -> TooDense:
        if expected is not None:
            return TooDense("The Hessian is too dense.")
        return TooDense(
            f"The Hessian is too dense, with more than {limit:,} entries: "
            f"{_cause(graph, owners[k], left[k], right[k])}. Rewrite that term, say by making "
            "the shared value a variable of its own, or raise max_entries. newton and laplace take "
            "a few such sums as they are, if they prepare the Hessian themselves."
        )

    # Large sets are formed in ever denser samples, so that a dense Hessian is refused early.
    unformed = np.flatnonzero((graph.set_of[left] < 0) | (graph.set_of[right] < 0))
    sample_size = 0
    while sample_size < unformed.size:
        sample_size = max(
            _SAMPLE_GROWTH * sample_size, min(2 * limit, _FIRST_SAMPLE_ROOM) // graph.n, 1
        )
        sample = unformed[:: -max(1, unformed.size // sample_size)]
        sample_size = max(sample_size, sample.size)
        nodes = np.append(left[sample], right[sample])
        if sample_size < unformed.size:
            nodes = graph.with_shared_operands(nodes, np.append(left[unformed], right[unformed]))
        stopped_at = graph.form_sets(nodes, limit, math.isqrt(limit))
        if stopped_at is not None:
            later = np.maximum(left, right)
            raise refusal(int(np.where(later >= stopped_at, later, later.max() + 1).argmin()))
        if sample_size < unformed.size:
            sizes = graph.least_sizes()
            if _least_entries(graph, left[unformed], right[unformed], sizes) > limit:
                raise refusal(int(sample[(sizes[left[sample]] * sizes[right[sample]]).argmax()]))

    a, b = graph.set_of[left], graph.set_of[right]
    block_sizes = graph.sizes(a) * graph.sizes(b)

    def worst() -> int:
        """Returns the largest block of the operation whose blocks hold the most entries."""
        distinct = np.unique(a.astype(np.int64) << 32 | b, return_index=True)[1]
        runs = graph.runs_of(owners[distinct])
        in_worst_run = distinct[runs == np.bincount(runs, block_sizes[distinct]).argmax()]
        return int(in_worst_run[block_sizes[in_worst_run].argmax()])

    if block_sizes.max(initial=0) > limit:
        raise refusal(int(block_sizes.argmax()))
    union = union_of_blocks(graph.matrix(), a, b, limit)
    if union is None:
        raise refusal(worst())
    return union, lambda: _cause(graph, *(nodes[worst()] for nodes in (owners, left, right)))


def jacobian_pattern(tape: Tape, labels: np.ndarray, limit: int) -> sp.csr_array | None:
    """Returns a pattern with a row for each of the flat `labels`, or None past `limit` entries."""
    return _rows_of(Closure(tape), labels, limit)


def jacobian_entries(
    tape: Tape, result: np.ndarray, limit: int, expected: Entries | None = None
) -> tuple[Entries, Cause]:
    """Returns the Jacobian's entries and their main cause. It raises as `hessian_pattern` does."""
    graph = Closure(tape)
    nodes = graph.nodes_of(result)
    if expected is not None and nodes.size:
        # One pass over the graph finds the variables of one row, which usually shows any growth.
        count = np.count_nonzero(graph.reader_counts(nodes[[nodes.size // 2]])[: graph.n])
        if count > np.diff(expected.indptr).max():
            raise TooDense("The Jacobian is too dense.")
    matrix = _rows_of(graph, result, limit)

    def main_cause() -> str:
        widths = graph.least_sizes()[nodes]
        # A few rows may be dense at no cost, so the cause lies behind the typical entry.
        order = np.argsort(widths, kind="stable")
        running_entries = np.cumsum(widths[order])
        typical_row = order[np.searchsorted(running_entries, running_entries[-1] / 2)]
        node, count = _meeting_point(graph, nodes[typical_row])
        return (
            f"{_described(graph, node)} brings {_count_in_words(count)} together, for many results"
        )

    if matrix is None and expected is not None:
        raise TooDense("The Jacobian is too dense.")
    if matrix is None:
        raise TooDense(
            f"The Jacobian is too dense, with more than {limit:,} entries: {main_cause()}. Rewrite "
            "that, say by making the shared value a variable of its own, or raise max_entries."
        )
    return Entries.of(matrix), main_cause


def _rows_of(graph: Closure, labels: np.ndarray, limit: int) -> sp.csr_array | None:
    """Returns a matrix whose rows are the sets of `labels`, or None past `limit` entries."""
    nodes = graph.nodes_of(labels)
    graph.form_small_sets(nodes)
    # Long rows are formed in ever denser samples. Each sample bounds the lengths of the other rows
    # from below, so that a dense Jacobian is refused early.
    unformed = nodes[graph.set_of[nodes] == UNKNOWN_SET]
    stride = unformed.size if unformed.size * graph.n > limit else min(unformed.size, 1)
    while stride:
        stride = max(1, stride // _SAMPLE_GROWTH)
        sample = graph.with_shared_operands(unformed[::stride], nodes) if stride > 1 else unformed
        # The sets of shared sums take room too, beside those of the rows.
        if graph.form_sets(sample, 2 * limit + graph.n, graph.n, nodes) is not None:
            return None
        if graph.least_sizes()[nodes].sum() > limit:
            return None
        stride = 0 if stride == 1 else stride
    sets, matrix = graph.set_of[nodes], graph.matrix()
    if graph.sizes(sets).sum() > limit:
        return None
    return (
        boolean_matrix(np.flatnonzero(labels >= 0), sets, (labels.size, matrix.shape[0])) @ matrix
    )


def _nonlinear_nodes(graph: Closure, results: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the curved nodes and the products that reach a result and add their own entries."""
    results = graph.nodes_of(results)
    live = graph.reader_counts(results) > 0
    live[results] = True
    # A curved node already couples everything that leads to it.
    live &= graph.reader_counts(np.flatnonzero(live & (graph.kinds == CURVED))) == 0
    curved, products = (np.flatnonzero(live & (graph.kinds == kind)) for kind in (CURVED, PRODUCT))
    return curved, products


def _merge_large_factors(
    graph: Closure, products: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merges the products that multiply the same set by factors with large sets.

    An example is `x[0] * (x - mean(x))`. The large factors become one node, so only their union is
    formed. Returns the remaining products and their factors.
    """
    large = graph.set_of[factors] == UNKNOWN_SET
    merged = large.any(axis=0)
    if not merged.any():
        return products, factors
    partner, big = np.where(large[1], factors, factors[::-1])[:, merged]
    key = np.where(graph.set_of[partner] == UNKNOWN_SET, ~partner, graph.set_of[partner])
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    pairs = np.stack([partner[first], graph.add_unions(group, big, first.size)])
    return (
        np.concatenate([products[~merged], products[merged][first]]),
        np.concatenate([factors[:, ~merged], pairs], axis=1),
    )


def _least_entries(graph: Closure, left: np.ndarray, right: np.ndarray, sizes: np.ndarray) -> int:
    """Returns a lower bound on the number of entries in the union of the blocks.

    Each row is at least as long as the widest block that crosses it. `sizes` bounds the size of
    each node's set from below. A block counts once the set of its smaller side has been formed.
    """
    smaller = graph.set_of[np.where(sizes[left] < sizes[right], left, right)]
    is_formed = smaller != UNKNOWN_SET
    distinct, set_index = np.unique(smaller[is_formed], return_inverse=True)
    widths, lengths = np.zeros(distinct.size, np.int32), np.zeros(graph.n, np.int32)
    np.maximum.at(
        widths, set_index, np.maximum(sizes[left], sizes[right])[is_formed].astype(np.int32)
    )
    set_rows = graph.matrix()[distinct]
    np.maximum.at(lengths, set_rows.indices, np.repeat(widths, np.diff(set_rows.indptr)))
    return int(lengths.sum(dtype=np.int64))


def _cause(graph: Closure, owner: int, left: int, right: int) -> str:
    """Returns a phrase that names the operations behind the block of the node `owner`."""
    node, count = _meeting_point(graph, left, right)
    coupler, gatherer = _described(graph, owner), _described(graph, node)
    if count <= 2 or gatherer == coupler:
        return f"{coupler} couples the variables"
    return f"{gatherer} brings {_count_in_words(count)} together, and {coupler} couples them"


def _meeting_point(graph: Closure, *nodes: int) -> tuple[int, float]:
    """Returns the node at which the largest set among `nodes` came together, and its size.

    The size is infinite if the set is large and has not been formed.
    """

    def size(node: int) -> float:
        node_set = graph.set_of[node]
        return math.inf if node_set == UNKNOWN_SET else int(graph.sizes(node_set))

    graph.form_small_sets(np.array(nodes), least_readers=1)
    node = max(nodes, key=size)
    count = size(node)
    for _ in range(_STEPS_TRACED_BACK):
        operands = graph.operands_of(node)[:SMALL_SET].tolist()
        widest = max(operands, key=size, default=None)
        if widest is None or size(widest) < min(count, SMALL_SET + 1) or widest < graph.n:
            break
        node = widest
    return node, count


def _described(graph: Closure, node: int) -> str:
    op = graph.op_of(node)
    return "the function" if op is None else f"{op.name} at {op.location}"


def _count_in_words(count: float) -> str:
    return "many variables" if count == math.inf else f"{count:,} variables"
