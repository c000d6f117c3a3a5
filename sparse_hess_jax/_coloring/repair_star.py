"""The inner loop of the local search for star colorings.

In a star coloring, neighbours differ in color and no path of four vertices has only two colors.
"""

import numpy as np

from .._loops.host_loop import host_loop

# The fields of `table[v, c]`: how many neighbours of v have color c, and the XOR of their indices.
# If there is one such neighbour, the XOR is its index. If there are two, either gives the other.
_COUNT, _XOR = range(2)


def empty_table(n: int, num_colors: int) -> np.ndarray:
    return np.zeros((n, num_colors, 2), np.int32)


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

    A vertex's weight grows each time that the search chooses its color. `queue` is a ring buffer,
    whose size is a power of two. `state` holds its head, its tail and the state of the random
    number generator. These arrays are updated in place, so that another call can resume.
    """
    num_colors = table.shape[1]
    head, tail, rng_state = state[0], state[1], state[2]
    ring_mask = queue.size - 1

    def victim_at(v: int, w: int, color: int) -> int:
        """Returns the lightest vertex to uncolor so that v can take `color` next to w.

        Returns -1 if the edge from v to w causes no conflict.
        """
        other_color = colors[w]
        victim = w if other_color == color else -1
        if other_color >= 0 and other_color != color and table[w, color, _COUNT] > 0:
            # w has a neighbour x in v's new color. The path v-w-x is a conflict if it goes on in
            # w's color at either end, as y-v-w-x or v-w-x-y. `path_end` is the end to look at.
            # If w has several such x, they are already leaves of w's star, so only v's end can go
            # on. Uncoloring x or y resolves the conflict only if it is the one vertex in that role.
            single = table[w, color, _COUNT] == 1
            x = table[w, color, _XOR]
            path_end = v if table[v, other_color, _COUNT] > 1 or not single else x
            if table[path_end, other_color, _COUNT] > 1:
                victim = x if single and weight[x] < weight[w] else w
                if table[path_end, other_color, _COUNT] == 2:
                    y = table[path_end, other_color, _XOR] ^ w
                    victim = y if weight[y] < weight[victim] else victim
        return victim

    def tell_neighbours(v: int, change: int) -> int:
        """Adds v to its neighbours' tables (`change` 1) or removes it (-1). Returns the work."""
        for q in range(indptr[v], indptr[v + 1]):
            table[indices[q], colors[v], _COUNT] += change
            table[indices[q], colors[v], _XOR] ^= v
        return indptr[v + 1] - indptr[v]

    work = 0
    while head < tail and work < max_work:
        v = queue[head & ring_mask]
        head += 1
        start, stop = indptr[v], indptr[v + 1]
        chosen_color = preferred_colors[v]
        preferred_colors[v] = -1
        if chosen_color < 0:
            # A linear congruential generator picks the color to start from, which breaks ties.
            rng_state = (rng_state * 1103515245 + 12345) & 0x7FFFFFFF
            color = rng_state * num_colors >> 31
            least_cost = 1 << 62
            for _ in range(num_colors):
                color = color + 1 if color + 1 < num_colors else 0
                cost, p = 0, start
                while p < stop and cost < least_cost:
                    victim = victim_at(v, indices[p], color)
                    cost += weight[victim] if victim >= 0 else 0
                    p += 1
                work += p - start + 2
                if cost < least_cost:
                    chosen_color, least_cost = color, cost
            weight[v] += 1

            p = start
            while p < stop and least_cost > 0:
                victim = victim_at(v, indices[p], chosen_color)
                if victim < 0:
                    p += 1
                    continue
                work += tell_neighbours(victim, -1)
                colors[victim] = -1
                queue[tail & ring_mask] = victim
                tail += 1
        colors[v] = chosen_color
        work += tell_neighbours(v, 1)
    state[0], state[1], state[2] = head, tail, rng_state
    return work
