"""Checks a coloring against the definition of its kind, in linear time.

A group is the set of entries in one row whose columns share a color. As `color_groups` returns
them, `first[p]` names the group of entry p by its first entry. `mirror_entry[p]` is the position
of the entry's mirror image across the diagonal.
"""

import numpy as np

from .._base.checks import list_some
from .._loops.host_loop import host_loop
from .._pattern.graph import AdjacencyGraph, mirror
from .groups import color_groups


def verify(graph: AdjacencyGraph, colors: np.ndarray, kind: str) -> None:
    """Raises a ValueError that names the variables at fault if `colors` is invalid for `kind`."""
    fault = _find_fault(graph, colors, kind)
    if fault:
        raise ValueError(
            f"These colors are not a valid {kind} coloring of the pattern: {fault}. "
            "Check the kind, or let color(pattern, kind) find a coloring."
        )


def _find_fault(graph: AdjacencyGraph, colors: np.ndarray, kind: str) -> str | None:
    """Returns a description of one violation of the rules of `kind`, or None if there is none."""
    first, alone = color_groups(graph, colors)
    if alone.all():
        return None
    cols, mirror_entry = graph.indices, mirror(graph)

    def companion(p: int) -> int:
        """Returns another column in the group of entry p."""
        return int(next(cols[q] for q in np.flatnonzero(first == first[p]) if q != p))

    # An entry cannot be read directly if neither it nor its mirror image is alone in its group.
    unreadable = np.flatnonzero(~(alone | alone[mirror_entry]))
    for p in unreadable[mirror_entry[unreadable] == unreadable][:1]:
        return f"variables {cols[p]} and {companion(p)} interact but share a color"

    if kind == "star":
        for p in unreadable[:1]:
            path = companion(p), cols[mirror_entry[p]], cols[p], companion(mirror_entry[p])
            return f"the path through variables {list_some(path)} has only two colors"
    elif kind == "acyclic":
        p = _edge_closing_a_cycle(
            first, mirror_entry, unreadable, np.arange(cols.size, dtype=np.int32)
        )
        if p >= 0:
            return (
                f"variables {cols[mirror_entry[p]]} and {cols[p]} lie on a cycle of only two colors"
            )
    elif kind == "triangular":
        stuck = _rows_that_never_clear(graph, first, mirror_entry)
        if stuck.size:
            return f"no order of variables {list_some(stuck)} keeps the colors in each row apart"
    else:
        shared = ~alone
        if kind == "restricted_star":
            shared &= colors[cols] < colors[cols[mirror_entry]]
        for p in np.flatnonzero(shared)[:1]:
            return (
                f"variables {cols[p]} and {companion(p)} have one color and both interact with "
                f"variable {cols[mirror_entry[p]]}"
            )
    return None


@host_loop
def _edge_closing_a_cycle(
    first: np.ndarray, mirror_entry: np.ndarray, entries: np.ndarray, parent: np.ndarray
) -> int:
    """Returns one of the `entries` that closes a cycle of two colors, or -1.

    Each entry joins its own group to its mirror image's group, in the disjoint sets `parent`.
    """

    def root(group: int) -> int:
        while parent[group] != group:
            parent[group] = parent[parent[group]]
            group = parent[group]
        return group

    for p in entries:
        if p < mirror_entry[p]:
            here, there = root(first[p]), root(first[mirror_entry[p]])
            if here == there:
                return p
            parent[there] = here
    return -1


def _rows_that_never_clear(
    graph: AdjacencyGraph, first: np.ndarray, mirror_entry: np.ndarray
) -> np.ndarray:
    """Returns the rows that no order can place, which is none for a valid triangular coloring.

    A row is clear if it has no repeated color, and can then come last. Clear rows are removed with
    their columns, which may clear other rows, until no clear row is left.
    """
    sizes = np.bincount(first, minlength=first.size).astype(np.int32)
    repeats = np.add.reduceat(np.maximum(sizes - 1, 0), graph.indptr[:-1]).astype(np.int32)
    clear = np.flatnonzero(repeats == 0)
    queue = np.empty(graph.n, np.int32)
    queue[: clear.size] = clear
    _clear_rows(*graph, first[mirror_entry], sizes, repeats, queue, clear.size)
    return np.flatnonzero(repeats)


@host_loop
def _clear_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    mirror_group: np.ndarray,
    sizes: np.ndarray,
    repeats: np.ndarray,
    queue: np.ndarray,
    queued: int,
) -> None:
    """Removes each row in `queue` with its column, and queues the rows that become clear.

    `sizes` counts the entries left in each group, and `repeats` the entries in each row that repeat
    a color. `mirror_group[p]` is the group of the mirror image of entry p.
    """
    done = 0
    while done < queued:
        v = queue[done]
        done += 1
        for p in range(indptr[v], indptr[v + 1]):
            sizes[mirror_group[p]] -= 1
            if sizes[mirror_group[p]] > 0:
                repeats[indices[p]] -= 1
                if repeats[indices[p]] == 0:
                    queue[queued] = indices[p]
                    queued += 1
