"""The inner loop of the local search for acyclic colorings.

In an acyclic coloring, the vertices of any two colors induce a forest. Each such forest is stored
as parent pointers, so a cycle is found by walking towards the roots.
"""

import numpy as np

from .._base.host_loop import host_loop

# The fields of `table[v, c]`, for the forest of color c and the color of v: the parent of v, the
# last trial of a color that walked through v, and the lightest vertex which that walk had met.
_PARENT, _TRIAL, _LIGHTEST = range(3)


def empty_table(n: int, num_colors: int) -> np.ndarray:
    # The extra row holds the count and the total weight of the current vertex's neighbours, by
    # color.
    return np.full((n + 1, num_colors, 3), -1, np.int32)


@host_loop
def repair(
    indptr: np.ndarray,
    indices: np.ndarray,
    colors: np.ndarray,
    preferred_colors: np.ndarray,
    weight: np.ndarray,
    table: np.ndarray,
    queue: np.ndarray,
    state: np.ndarray,
    allowed: int,
) -> int:
    """Colors queued vertices until none is left or `allowed` work is done. Returns the work done.

    A vertex takes its color from `preferred_colors`, once, if that is not -1. Otherwise it takes
    the color whose conflicts have the least `weight`. The lightest vertex of each conflict is
    uncolored and queued.

    `queue` is a ring buffer. `state` holds its head, its tail and the state of the random number
    generator, so that another call can resume the search.
    """
    num_colors = table.shape[1]
    head, tail, rng_state = state[0], state[1], state[2]
    mask = queue.size - 1
    tally = colors.size

    work = 0
    while head < tail and work < allowed:
        v = queue[head & mask]
        head += 1
        start, stop = indptr[v], indptr[v + 1]
        chosen = preferred_colors[v]
        preferred_colors[v] = -1
        if chosen < 0:
            for color in range(num_colors):
                table[tally, color, 0] = table[tally, color, 1] = 0
            for p in range(start, stop):
                if colors[indices[p]] >= 0:
                    table[tally, colors[indices[p]], 0] += 1
                    table[tally, colors[indices[p]], 1] += weight[indices[p]]

            rng_state = (rng_state * 1103515245 + 12345) & 0x7FFFFFFF
            color = rng_state * num_colors >> 31
            least = 1 << 62
            for _ in range(num_colors):
                color = color + 1 if color + 1 < num_colors else 0
                trial = (head * num_colors + color) & 0x7FFFFFFF
                cost, p = np.int64(table[tally, color, 1]), start
                while p < stop and cost < least:
                    u = lightest = indices[p]
                    p += 1
                    if colors[u] < 0 or colors[u] == color or table[tally, colors[u], 0] < 2:
                        continue
                    # Two walks towards the root that meet show a cycle through v.
                    pair, other = color + colors[u], color
                    while u >= 0 and table[u, other, _TRIAL] != trial:
                        lightest = u if weight[u] < weight[lightest] else lightest
                        table[u, other, _TRIAL], table[u, other, _LIGHTEST] = trial, lightest
                        u, other = table[u, other, _PARENT], pair - other
                        work += 1
                    if u >= 0:
                        cost += min(weight[lightest], weight[table[u, other, _LIGHTEST]])
                work += p - start + 2
                if cost < least:
                    chosen, least = color, int(cost)
            weight[v] += 1

        # Hang each neighbour's tree under v. A neighbour that is already in the tree of v would
        # close a cycle, so the lightest vertex on its path to v is uncolored first.
        colors[v] = chosen
        for p in range(start, stop):
            w = indices[p]
            if w == v or colors[w] < 0:
                continue
            pair, victim = chosen + colors[w], w
            u, other = w, chosen
            while colors[w] != chosen and u >= 0 and u != v:
                victim = u if weight[u] < weight[victim] else victim
                u, other = table[u, other, _PARENT], pair - other
                work += 2
            if u >= 0:
                for q in range(indptr[victim], indptr[victim + 1]):
                    if table[indices[q], colors[victim], _PARENT] == victim:
                        table[indices[q], colors[victim], _PARENT] = -1
                for color in range(num_colors):
                    table[victim, color, _PARENT] = -1
                work += indptr[victim + 1] - indptr[victim] + num_colors
                colors[victim] = -1
                queue[tail & mask] = victim
                tail += 1
            # Reversing the path from w to its root makes w the root, with v as its parent.
            u, other, child = w if colors[w] >= 0 else -1, chosen, v
            while u >= 0:
                parent = table[u, other, _PARENT]
                table[u, other, _PARENT] = child
                child, u, other = u, parent, pair - other
        work += stop - start
    state[0], state[1], state[2] = head, tail, rng_state
    return work
