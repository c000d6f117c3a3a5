"""The inner loop of the local search for acyclic colorings.

In an acyclic coloring, the vertices of any two colors induce a forest. Each such forest is stored
as parent pointers, so a cycle is found by walking towards the roots.
"""

import numpy as np

from .._loops.host_loop import host_loop

# The fields of `table[v, c]`, for the forest of color c and the color of v: the parent of v, the
# last trial of a color that walked through v, and the lightest vertex which that walk had met.
_PARENT, _TRIAL, _LIGHTEST = range(3)
# The fields of the table's extra last row: the count and the total weight of the current vertex's
# neighbours of color c.
_COUNT, _WEIGHT = range(2)


def empty_table(n: int, num_colors: int) -> np.ndarray:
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
    max_work: int,
) -> int:
    """Colors queued vertices until none is left or `max_work` is done. Returns the work done.

    A vertex takes its color from `preferred_colors`, once, if that is not -1. Those colors must
    have no conflicts among themselves, and come first in the queue. Any other vertex takes
    the color whose conflicts have the least `weight`. The lightest vertex of each conflict is
    uncolored and queued.

    `queue` is a ring buffer. `state` holds its head, its tail and the state of the random number
    generator, so that another call can resume the search.
    """
    num_colors = table.shape[1]
    head, tail, rng_state = state[0], state[1], state[2]
    ring_mask = queue.size - 1
    tally_row = colors.size

    work = 0
    while head < tail and work < max_work:
        v = queue[head & ring_mask]
        head += 1
        start, stop = indptr[v], indptr[v + 1]
        chosen_color = preferred_colors[v]
        preferred_colors[v] = -1
        if chosen_color < 0:
            for color in range(num_colors):
                table[tally_row, color, _COUNT] = table[tally_row, color, _WEIGHT] = 0
            for p in range(start, stop):
                if colors[indices[p]] >= 0:
                    table[tally_row, colors[indices[p]], _COUNT] += 1
                    table[tally_row, colors[indices[p]], _WEIGHT] += weight[indices[p]]

            # A linear congruential generator picks the color to start from, which breaks ties.
            rng_state = (rng_state * 1103515245 + 12345) & 0x7FFFFFFF
            color = rng_state * num_colors >> 31
            least_cost = 1 << 62
            for _ in range(num_colors):
                color = color + 1 if color + 1 < num_colors else 0
                trial = (head * num_colors + color) & 0x7FFFFFFF
                cost, p = table[tally_row, color, _WEIGHT], start
                while p < stop and cost < least_cost:
                    u = lightest = indices[p]
                    p += 1
                    if (
                        colors[u] < 0
                        or colors[u] == color
                        or table[tally_row, colors[u], _COUNT] < 2
                    ):
                        continue
                    # Two walks towards the root that meet show a cycle through v.
                    color_sum, other_color = color + colors[u], color
                    while u >= 0 and table[u, other_color, _TRIAL] != trial:
                        lightest = u if weight[u] < weight[lightest] else lightest
                        table[u, other_color, _TRIAL] = trial
                        table[u, other_color, _LIGHTEST] = lightest
                        u, other_color = table[u, other_color, _PARENT], color_sum - other_color
                        work += 1
                    if u >= 0:
                        cost += min(weight[lightest], weight[table[u, other_color, _LIGHTEST]])
                work += p - start + 2
                if cost < least_cost:
                    chosen_color, least_cost = color, cost
            weight[v] += 1

        # Hang each neighbour's tree under v. A neighbour that is already in the tree of v would
        # close a cycle, so the lightest vertex on its path to v is uncolored first.
        colors[v] = chosen_color
        for p in range(start, stop):
            w = indices[p]
            if w == v or colors[w] < 0:
                continue
            color_sum, victim = chosen_color + colors[w], w
            u, other_color = w, chosen_color
            while colors[w] != chosen_color and u >= 0 and u != v:
                victim = u if weight[u] < weight[victim] else victim
                u, other_color = table[u, other_color, _PARENT], color_sum - other_color
                work += 2
            if u >= 0:
                for q in range(indptr[victim], indptr[victim + 1]):
                    if table[indices[q], colors[victim], _PARENT] == victim:
                        table[indices[q], colors[victim], _PARENT] = -1
                for color in range(num_colors):
                    table[victim, color, _PARENT] = -1
                work += indptr[victim + 1] - indptr[victim] + num_colors
                colors[victim] = -1
                queue[tail & ring_mask] = victim
                tail += 1
            # Reversing the path from w to its root makes w the root, with v as its parent.
            u, other_color, child = w if colors[w] >= 0 else -1, chosen_color, v
            while u >= 0:
                parent = table[u, other_color, _PARENT]
                table[u, other_color, _PARENT] = child
                child, u, other_color = u, parent, color_sum - other_color
        work += stop - start
    state[0], state[1], state[2] = head, tail, rng_state
    return work
