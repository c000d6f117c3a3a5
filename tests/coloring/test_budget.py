"""The search stays within its budget, by a count that does not rest on its own accounts."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given, settings
from hypothesis import strategies as st

import sparse_hess_jax as shj
from sparse_hess_jax._coloring import greedy, local_search, portfolio
from sparse_hess_jax._pattern.graph import graph_of


def lattice(sides, reach, unknowns, periodic, strays):
    rng, node = np.random.default_rng(0), np.arange(np.prod(sides)).reshape(sides)
    places, rows, cols = np.indices(sides).reshape(len(sides), -1).T, [], []
    for step in product((-1, 0, 1), repeat=len(sides)):
        if np.abs(step).sum() <= reach:
            inside = periodic | ((places >= step) & (places - step < sides)).all(axis=1)
            rows.append(node.ravel()[inside])
            cols.append(np.roll(node, step, range(len(sides))).ravel()[inside])
    for ends in rows, cols:
        ends.append(rng.integers(0, node.size, int(strays * node.size)))
    nodes = shj.Pattern.from_coords(np.concatenate(rows), np.concatenate(cols), node.size)
    return shj.Pattern(sp.kron(nodes.to_scipy(), np.ones((unknowns,) * 2), format="csr"))


def counted_work(pattern, kind, effort):
    """The elements that NumPy sorts or tallies, and the entries that the kernels visit."""
    work = []

    def counting(function, measure):
        def counted(*args, **kwargs):
            result = function(*args, **kwargs)
            work.append(measure(args, result))
            return result

        return counted

    with pytest.MonkeyPatch.context() as patch:
        for name in ("bincount", "sort", "argsort", "unique"):
            patch.setattr(np, name, counting(getattr(np, name), lambda a, _: np.size(a[0])))
        for name, kernel in greedy.KERNELS.items():
            passing = counting(kernel, lambda a, _: a[0].indices.size * a[2])
            patch.setitem(greedy.KERNELS, name, passing)
        for moves in local_search._MOVES.values():
            patch.setattr(moves, "repair", counting(moves.repair, lambda _, steps: steps))
        shj.color(pattern, kind, effort=effort)
    return sum(work)


@pytest.mark.slow
@given(
    st.sampled_from([(3000,), (50, 61), (14, 14, 14), (9, 20, 11), (6, 7, 6, 7)]),
    st.integers(1, 3),
    st.integers(1, 3),
    st.booleans(),
    st.sampled_from([0, 0.01, 0.3]),
    st.sampled_from(["star", "acyclic"]),
    st.sampled_from([0.02, 0.1]),
)
@example((14, 14, 14), 2, 3, True, 0, "star", 1)
@example((22, 22, 22), 2, 3, True, 0, "star", 1)
@settings(max_examples=25)
def test_work_is_the_budget_and_a_few_passes(sides, reach, unknowns, wraps, strays, kind, effort):
    pattern = lattice(sides, reach, unknowns, wraps, strays)
    allowed = portfolio.units_for(graph_of(pattern), effort) + 20 * pattern.nnz
    assert pattern.nnz <= counted_work(pattern, kind, effort) <= allowed
