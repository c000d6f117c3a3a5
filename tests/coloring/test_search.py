import csv
import zlib

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks import workloads
from sparse_hess_jax import Coloring, Pattern, color
from sparse_hess_jax._coloring import portfolio
from tests.helpers import random_pattern, run_python


def nine_point(rows, columns):
    return Pattern(sp.kron(*(Pattern.banded(n, 1).to_scipy() for n in (rows, columns))).tocsr())


@pytest.mark.parametrize("kind", ["star", "acyclic"])
def test_search_beats_every_greedy_ordering(kind):
    pattern = random_pattern(400, 0.03, 1)
    names = ("natural", "largest_first", "smallest_last", "incidence_degree")
    greedy = min(color(pattern, kind, ordering=name).num_colors for name in names)
    assert color(pattern, kind).num_colors < greedy


@pytest.mark.parametrize("shape", [(120, 120), (77, 203), (301, 50)])
def test_a_nine_point_grid_gets_its_periodic_coloring(shape):
    assert color(nine_point(*shape), effort=0).num_colors >= 11
    assert color(nine_point(*shape), effort=0.1).num_colors <= 9


def test_a_grid_is_found_behind_twins_and_dense_rows():
    nodes = sp.kron(nine_point(70, 90).to_scipy(), np.ones((2, 2)), format="csr")
    pattern = Pattern(sp.block_diag([nodes, [[1]]])) | Pattern.block_arrow(nodes.shape[0], 1, 1)
    assert color(pattern, effort=0.3).num_colors <= 2 * 9 + 1


def test_the_search_stops_at_the_bound(monkeypatch):
    monkeypatch.delattr(portfolio, "improvements")
    coloring = color(Pattern.block_arrow(500, 8, 8), effort=1e9)
    assert repr(coloring) == "Coloring(star, 4,008 variables, 16 colors, optimal)"


def test_repr_gives_the_bound_when_it_is_not_met():
    coloring = color(nine_point(20, 20), ordering="natural")
    assert repr(coloring).endswith(f"colors, at least {coloring.lower_bound})")
    assert 4 <= coloring.lower_bound <= 9


@pytest.mark.slow
def test_equal_inputs_give_equal_colors_in_another_process():
    code = """
        import zlib, sparse_hess_jax as shj
        from tests.helpers import random_pattern
        print(zlib.crc32(shj.color(random_pattern(300, 0.03, 2), seed=5).colors))
    """
    colors = color(random_pattern(300, 0.03, 2), seed=5).colors
    assert int(run_python(code)) == zlib.crc32(colors)
    assert (colors != color(random_pattern(300, 0.03, 2), seed=6).colors).any()


def test_an_interrupt_keeps_the_best_of_a_long_search(monkeypatch):
    improvements = portfolio.improvements

    def interrupted(*arguments):
        yield next(improvements(*arguments))
        raise KeyboardInterrupt

    pattern = random_pattern(400, 0.03, 1)
    monkeypatch.setattr(portfolio, "improvements", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        coloring = color(pattern, effort=100)
    assert coloring.num_colors < color(pattern, effort=0).num_colors
    with pytest.raises(KeyboardInterrupt):
        color(pattern)


def test_progress_is_shown_on_request_and_changes_nothing(capsys):
    pattern = random_pattern(200, 0.05, 1)
    quiet = color(pattern)
    assert capsys.readouterr().err == ""
    np.testing.assert_array_equal(color(pattern, progress=True).colors, quiet.colors)
    assert f"{quiet.num_colors} colors" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("pattern", "kind", "cause"),
    [
        (Pattern(np.ones((60, 60))), "star", "dense block"),
        (Pattern.block_arrow(50, 2, 1), "distance_two", r"distance_two, the dense rows \(100\)"),
    ],
)
def test_nearly_n_colors_warn_with_the_cause(pattern, kind, cause):
    with pytest.warns(UserWarning, match=cause):
        color(pattern, kind)


def test_own_colors_are_renumbered_and_read_only():
    coloring = Coloring(Pattern.banded(4, 1), [7, 3.0, 10**12, 7])
    assert coloring.colors.tolist() == [1, 0, 2, 1]
    np.testing.assert_array_equal(coloring.seed_matrix(), np.eye(3)[[1, 0, 2, 1]])
    with pytest.raises(ValueError, match="read-only"):
        coloring.colors[0] = 0
    with pytest.raises(ValueError, match="path through variables 0, 1, 2, 3"):
        Coloring(Pattern.banded(4, 1), [0, 1, 0, 1])


@pytest.mark.slow
def test_works_where_no_cache_can_be_written(tmp_path):
    code = """
        import sparse_hess_jax as shj
        print(shj.color(shj.Pattern.banded(9, 1), effort=0).num_colors)
    """
    # Not even root can make a folder inside a file.
    (blocked := tmp_path / "file").touch()
    assert run_python(code, SPARSE_HESS_JAX_CACHE_DIR=str(blocked)).split() == ["3"]
    assert list(tmp_path.iterdir()) == [blocked]


@pytest.mark.shared
@pytest.mark.parametrize(("kind", "mean_ratio"), [("star", 0.90), ("acyclic", 0.95)])
def test_fewer_colors_than_colpack_on_real_matrices(kind, mean_ratio, shared_data):
    with (shared_data / "peer_colors.csv").open() as file:
        peers = {row["matrix"]: int(row[f"colpack_{kind}_best"]) for row in csv.DictReader(file)}
    read = {name: Pattern.read(shared_data / "matrices" / f"{name}.mtx.gz") for name in peers}
    ratios = [color(read[name], kind).num_colors / peers[name] for name in peers]
    assert len(ratios) == 20
    assert max(ratios) <= 1
    assert np.exp(np.mean(np.log(ratios))) <= mean_ratio


@pytest.mark.many_cases
@pytest.mark.parametrize(
    ("name", "most"), list(zip(workloads.SUITE, [5, 16, 2, 9, 54, 18, 8], strict=True))
)
def test_star_counts_on_the_suite(name, most):
    assert color(workloads.SUITE[name]().pattern).num_colors <= most
