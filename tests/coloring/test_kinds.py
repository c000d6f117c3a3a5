import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparse_hess_jax import Coloring, Pattern, color
from sparse_hess_jax._coloring import orderings
from sparse_hess_jax._pattern.graph import graph_of
from tests.coloring.definitions import adjacency, is_valid, optimum
from tests.helpers import KINDS, ORDERINGS, patterns, random_pattern


def permuted(pattern, order):
    return Pattern(pattern.to_scipy()[order][:, order])


@pytest.mark.parametrize("kind", KINDS)
@given(pattern=patterns(11), ordering=st.sampled_from(ORDERINGS))
@settings(max_examples=100)
def test_colorings_meet_their_definition(kind, pattern, ordering):
    assert is_valid(adjacency(pattern), color(pattern, kind, ordering=ordering).colors, kind)


@pytest.mark.parametrize("kind", KINDS)
@given(pattern=patterns(8), seed=st.integers(0, 1000))
@settings(max_examples=150)
def test_own_colors_are_accepted_exactly_when_valid(kind, pattern, seed):
    rng, adjacent = np.random.default_rng(seed), adjacency(pattern)
    # Mostly proper colorings, so that the finer conditions decide.
    colors = np.full(pattern.n, -1)
    for v in rng.permutation(pattern.n):
        free = np.setdiff1d(np.arange(pattern.n + 1), colors[adjacent[v]] if seed % 9 else [])
        colors[v] = free[int(rng.random() < 0.3)]
    if is_valid(adjacent, colors, kind):
        assert Coloring(pattern, colors, kind).num_colors == len(set(colors))
    else:
        with pytest.raises(ValueError, match=r"not a valid.*variables \d"):
            Coloring(pattern, colors, kind)


@pytest.mark.parametrize("kind", ["star", "acyclic", "distance_two"])
@given(pattern=patterns(10))
def test_a_named_ordering_is_plain_greedy(kind, pattern):
    adjacent, colors = adjacency(pattern), []
    for v in range(pattern.n):
        # Distance two also looks through vertices that are not colored yet.
        later = list(range(100, 100 + pattern.n - v - 1)) if kind == "distance_two" else []
        seen = adjacent[: v + 1 + len(later), : v + 1 + len(later)]
        colors.append(next(c for c in range(v + 1) if is_valid(seen, [*colors, c, *later], kind)))
    assert color(pattern, kind, ordering="natural").colors.tolist() == colors


@pytest.mark.parametrize("kind", KINDS)
@given(pattern=patterns(6))
@settings(max_examples=25)
def test_the_bound_is_below_the_optimum(kind, pattern):
    coloring = color(pattern, kind, ordering="random")
    assert coloring.lower_bound <= optimum(adjacency(pattern), kind) <= coloring.num_colors


@pytest.mark.parametrize("kind", ["star", "acyclic"])
@pytest.mark.parametrize("seed", range(6))
def test_tiny_graphs_are_solved_and_proven(kind, seed):
    pattern = random_pattern(8, 0.5, seed)
    coloring = color(pattern, kind)
    assert coloring.lower_bound == optimum(adjacency(pattern), kind) == coloring.num_colors


@pytest.mark.parametrize("width", [1, 2, 3, 7, 40])
def test_a_band_takes_the_published_counts(width):
    pattern = Pattern.banded(400, width)
    counts = [color(pattern, kind, effort=0.1).num_colors for kind in KINDS]
    assert counts == [2 * width + 1] * 3 + [width + 1] * 2


@pytest.mark.parametrize("kind", ["acyclic", "triangular"])
def test_the_five_by_five_example_takes_two_probes(kind):
    pattern = Pattern.from_coords([3, 4, 5], [1, 2, 3], 5, index_base=1)
    assert color(pattern, kind).num_colors == 2


@pytest.mark.parametrize("kind", ["star", "acyclic", "triangular"])
@pytest.mark.parametrize("blocks", [6, 50, 1000])
@pytest.mark.parametrize("layout", ["last", "first", "middle", "by covariate", "shuffled"])
def test_block_arrow_colors_do_not_grow(kind, blocks, layout):
    n = 2 * blocks + 2
    order = {
        "last": np.arange(n),
        "first": np.roll(np.arange(n), 2),
        "middle": np.roll(np.arange(n), blocks),
        "by covariate": np.arange(n).reshape(-1, 2).T.ravel(),
        "shuffled": np.random.default_rng(0).permutation(n),
    }[layout]
    assert color(permuted(Pattern.block_arrow(blocks, 2, 2), order), kind).num_colors == 4


@pytest.mark.parametrize("kind", ["star", "acyclic", "triangular"])
@pytest.mark.parametrize("ordering", ORDERINGS)
def test_dense_rows_that_do_not_interact_trap_no_ordering(kind, ordering):
    n = 20_000
    pattern = Pattern.from_coords(np.repeat([0, 1], n - 2), np.tile(np.arange(2, n), 2), n)
    assert color(pattern, kind, ordering=ordering).num_colors <= 4


@pytest.mark.parametrize("kind", KINDS)
def test_more_colors_than_one_word_of_bits(kind):
    assert color(Pattern.block_diagonal(3, 150), kind, effort=0).num_colors == 150


@given(patterns(15))
def test_orderings_meet_their_definition(pattern):
    graph, adjacent = graph_of(pattern), adjacency(pattern)
    assert (np.diff(adjacent.sum(axis=1)[orderings.largest_first(graph)]) <= 0).all()
    last, incident = orderings.smallest_last(graph), orderings.incidence_degree(graph)
    assert sorted(last) == sorted(incident) == list(range(pattern.n))
    for k in range(pattern.n):
        degrees = adjacent[last[: k + 1]][:, last[: k + 1]].sum(axis=1)
        assert degrees[-1] == degrees.min()
        placed = adjacent[incident[k:]][:, incident[:k]].sum(axis=1)
        assert placed[0] == placed.max()


def test_a_permutation_is_followed():
    coloring = color(Pattern(np.ones((4, 4))), ordering=[2, 0, 3, 1])
    assert coloring.colors.tolist() == [1, 3, 0, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "stars"}, "Unknown coloring.*'acyclic'.*Did you mean 'star'"),
        ({"ordering": "best"}, "Unknown ordering.*'smallest_last'"),
        ({"ordering": None}, "Unknown ordering"),
        ({"ordering": [0, 1, 1]}, "permutation.*lacks 2"),
        ({"ordering": [0, 1]}, "permutation.*shape"),
        ({"effort": -1}, "effort"),
        ({"effort": float("inf")}, "effort"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        color(Pattern.banded(3, 1), **options)
