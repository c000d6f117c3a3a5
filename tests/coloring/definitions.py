"""Each kind of coloring by brute force from its definition."""

from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components


def adjacency(pattern):
    return pattern.to_scipy().toarray() & ~np.eye(pattern.n, dtype=bool)


def paths(adjacent, length):
    found = [(v,) for v in range(len(adjacent))]
    for _ in range(length - 1):
        found = [(*p, w) for p in found for w in np.flatnonzero(adjacent[p[-1]]) if w not in p]
    return found


def is_valid(adjacent, colors, kind):
    colors = np.asarray(colors)
    if (adjacent & (colors[:, None] == colors)).any():
        return False
    if kind == "star":
        return all(len(set(colors[list(path)])) > 2 for path in paths(adjacent, 4))
    if kind == "distance_two":
        return all(colors[u] != colors[w] for u, _, w in paths(adjacent, 3))
    if kind == "restricted_star":
        return all(
            colors[u] != colors[w] or colors[v] < colors[u] for u, v, w in paths(adjacent, 3)
        )
    if kind == "acyclic":
        pairs = (np.isin(colors, pair) for pair in combinations(set(colors), 2))
        return all(_is_forest(adjacent[both][:, both]) for both in pairs)
    return _has_triangular_order(adjacent, colors, frozenset(range(len(colors))), {})


def _is_forest(adjacent):
    return adjacent.sum() // 2 == len(adjacent) - connected_components(adjacent)[0]


def _has_triangular_order(adjacent, colors, left, known):
    def can_be_last(v):
        row = [colors[w] for w in left if adjacent[v, w]]
        return len(set(row)) == len(row) and _has_triangular_order(
            adjacent, colors, left - {v}, known
        )

    if left not in known:
        known[left] = not left or any(map(can_be_last, left))
    return known[left]


def optimum(adjacent, kind):
    def extends(colors, count):
        done = len(colors)
        if not is_valid(adjacent[:done, :done], colors, kind):
            return False
        # Only a restricted star coloring depends on the order of its colors.
        tried = count if kind == "restricted_star" else min(count, max(colors, default=-1) + 2)
        return done == len(adjacent) or any(extends([*colors, c], count) for c in range(tried))

    return next(count for count in range(1, len(adjacent) + 1) if extends([], count))
