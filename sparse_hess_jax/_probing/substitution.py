"""Recovery by substitution, in a logarithmic number of parallel steps.

For each pair of colors the entries form trees. A node is a sum in the compressed matrix and an
edge is an entry, so the edge above a node is that node's sum less the edges below it. Tree
contraction (Miller and Reif 1985) turns this into rounds of independent updates
`sums[target] += sign * sums[source]`. No update joins two trees, so neither does rounding error
or NaN. Afterwards each node holds the edge above it, and recovery ends as the direct one does.

The compressed matrix has one row for each color: the product of the Hessian with that color's
indicator vector. Direct recovery reads each entry from one position in it.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._base.xla import Array, take
from .._coloring import BY_SUBSTITUTION, Coloring
from .._coloring.groups import color_groups
from .._loops.host_loop import host_loop
from .._pattern.graph import AdjacencyGraph, graph_of, mirror
from .direct import direct_sources

# Each round is cut into steps of a quarter of the mean round's size, so that padding adds at most a
# quarter to the work.
_STEPS_PER_ROUND = 4


class Substitution(NamedTuple):
    """The updates `sums[target] += sign * sums[source]`, with one row for each step.

    Rows have one width, so a single compiled loop body runs them all.
    """

    target: Array
    source: Array
    sign: Array


def plan_sources(coloring: Coloring) -> tuple[Substitution | None, np.ndarray]:
    """Returns the substitution steps, if any, and the sum to read afterwards for each entry."""
    graph, colors = graph_of(coloring.pattern), coloring._colors
    if coloring.kind not in BY_SUBSTITUTION:
        return None, direct_sources(graph, colors)
    return _plan(graph, colors, coloring.num_colors)


def substitute(sums: jax.Array, steps: Substitution | None) -> jax.Array:
    """Applies the steps to `sums`, the flat compressed matrix, and returns the result."""
    if steps is None:
        return sums

    def apply(sums: jax.Array, step: Substitution) -> tuple[jax.Array, None]:
        update = take(sums, step.source) * step.sign.astype(sums.dtype)
        return sums.at[step.target].add(update, mode="drop", wrap_negative_indices=False), None

    return jax.lax.scan(apply, sums, steps)[0]


def _plan(
    graph: AdjacencyGraph, colors: np.ndarray, num_colors: int
) -> tuple[Substitution | None, np.ndarray]:
    """Roots and contracts the trees of a coloring. Returns the same as `plan_sources`."""
    # A node is the sum of one row's entries of one color, and is named by the first such entry.
    node, _ = color_groups(graph, colors)
    mirror_entry = mirror(graph)
    parent = np.zeros(node.size, np.int32)
    order = np.empty(node.size, np.int32)
    degree = np.zeros(node.size, np.int32)
    order = order[: _root_trees(node, mirror_entry, degree, parent, order)]

    position = _group_positions(graph, colors)
    mirror_node = node[mirror_entry]
    sources = position[np.where(parent[node] == mirror_node, node, mirror_node)]

    # The sum at a root is never needed, which makes each of its children a root in turn.
    order = order[parent[parent[order]] >= 0]
    if not order.size:
        return None, sources
    needs_update = np.zeros(node.size, bool)
    needs_update[order] = True
    parent[~needs_update] = -1
    workspace = np.zeros((node.size, 4), np.int32)
    workspace[:, _SIGN] = -1
    updates = np.empty((2 * order.size, 4), np.int32)
    updates = updates[: _contract(order, parent, workspace, updates)]
    # The targets and sources change from nodes to positions in the compressed matrix.
    updates[:, :2] = position[updates[:, :2]]
    return _pack(updates, graph.n * num_colors), sources


def _group_positions(graph: AdjacencyGraph, colors: np.ndarray) -> np.ndarray:
    """Returns, for each entry, the position in the compressed matrix of the sum that holds it."""
    positions = (colors * np.int32(graph.n))[graph.indices]
    positions += graph.rows
    return positions


@host_loop
def _root_trees(
    node: np.ndarray,
    mirror_entry: np.ndarray,
    degree: np.ndarray,
    parent: np.ndarray,
    order: np.ndarray,
) -> int:
    """Roots each tree at its centre by stripping leaves, and fills `parent`, with -1 for a root.

    Entry p is a term of the sum `node[p]`, and `mirror_entry[p]` is its transposed entry. `order`
    receives the nodes that have a parent, children before their parents. Returns the number of
    those nodes.
    """
    for p in range(node.size):
        if mirror_entry[p] != p:
            degree[node[p]] += 1
            # The XOR of a node's neighbours names the last one that is left.
            parent[node[p]] ^= node[mirror_entry[p]]
    queued = 0
    for u in range(node.size):
        if degree[u] == 1:
            order[queued] = u
            queued += 1
        elif degree[u] == 0:
            parent[u] = -1
    done = kept = 0
    while done < queued:
        u = order[done]
        done += 1
        if degree[u] == 0:
            parent[u] = -1
            continue
        order[kept] = u
        kept += 1
        above = parent[u]
        parent[above] ^= u
        degree[above] -= 1
        if degree[above] == 1:
            order[queued] = above
            queued += 1
    return kept


# The columns of the workspace. For each node they hold the number of its children, the XOR of its
# children, the sign with which its edge enters its parent's edge, and the last round in which the
# node was written to.
_CHILDREN, _CHILD, _SIGN, _WRITTEN = range(4)
# The columns of `updates`. The first three are the fields of `Substitution`, in the same order.
_TARGET, _SOURCE, _UPDATE_SIGN, _ROUND = range(4)


@host_loop
def _contract(
    active: np.ndarray, parent: np.ndarray, workspace: np.ndarray, updates: np.ndarray
) -> int:
    """Contracts the trees of the `active` nodes, fills `updates`, and returns their number.

    Each update is a row (target, source, sign, round). A round removes leaves, and splices out
    nodes that have one child. Round -r undoes the splices of round r, which completes the spliced
    nodes.
    """
    for u in active:
        workspace[parent[u], _CHILDREN] += 1
        workspace[parent[u], _CHILD] ^= u
    num_active, count, round_number = active.size, 0, 0
    while num_active:
        round_number += 1
        kept = 0
        for k in range(num_active):
            u = active[k]
            if workspace[u, _WRITTEN] == round_number or workspace[u, _CHILDREN] > 1:
                active[kept] = u
                kept += 1
                continue
            above = parent[u]
            updates[count, _TARGET], updates[count, _SOURCE] = above, u
            updates[count, _UPDATE_SIGN], updates[count, _ROUND] = workspace[u, _SIGN], round_number
            count += 1
            workspace[above, _WRITTEN] = round_number
            workspace[above, _CHILD] ^= u
            if workspace[u, _CHILDREN] == 0:
                workspace[above, _CHILDREN] -= 1
                continue
            child = workspace[u, _CHILD]
            updates[count, _TARGET], updates[count, _SOURCE] = u, child
            updates[count, _UPDATE_SIGN] = workspace[child, _SIGN]
            updates[count, _ROUND] = -round_number
            count += 1
            parent[child] = above
            workspace[above, _CHILD] ^= child
            workspace[child, _SIGN] *= workspace[u, _SIGN]
        num_active = kept
    return count


def _pack(updates: np.ndarray, nowhere: int) -> Substitution:
    """Cuts the rounds into steps of one width. Padding writes to `nowhere` and is dropped."""
    rounds = updates[:, _ROUND]
    # The rounds that undo splices come last, in reverse order.
    rounds = np.where(rounds > 0, rounds, 2 * rounds.max() + 1 + rounds).astype(np.int16)
    sizes = np.bincount(rounds)
    width = -(-rounds.size // (_STEPS_PER_ROUND * np.count_nonzero(sizes)))
    padded = -(-sizes // width) * width
    shift = (np.cumsum(padded) - padded) - (np.cumsum(sizes) - sizes)
    by_round = np.argsort(rounds, kind="stable")
    slots = np.arange(rounds.size) + np.repeat(shift, sizes)
    steps = Substitution(
        np.full(padded.sum(), nowhere, np.int32),
        np.zeros(padded.sum(), np.int32),
        np.zeros(padded.sum(), np.int8),
    )
    for column, array in enumerate(steps):
        array[slots] = updates[by_round, column]
    return Substitution(*(array.reshape(-1, width) for array in steps))
