"""Any summation, however it is cut into chunks, beside NumPy's `add.at`."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparse_hess_jax as shj
from benchmarks import other_fields, workloads
from sparse_hess_jax._kernels.backends.llvm import chunks, plan
from sparse_hess_jax._kernels.backends.llvm.primitive import NativeSummation
from sparse_hess_jax._kernels.graph.summation import (
    DROPPED,
    FIRST_SUM,
    ZERO,
    Summand,
    Summation,
    element,
    everywhere,
    new_graph,
    permuted,
)
from sparse_hess_jax._kernels.locality import ranks_by_locality
from sparse_hess_jax._native import jit
from sparse_hess_jax._pattern.graph import graph_of
from sparse_hess_jax._program.program import Var
from tests.helpers import needs_native, run_python

pytestmark = needs_native


def some_positions(rng, terms, size):
    steps = np.arange(terms)
    kinds = [rng.integers(0, size, terms), steps * size // terms, steps % size, 0 * steps]
    return kinds[rng.integers(4)][:: rng.choice([-1, 1])]


def random_summation(rng, size, count, terms, dtype):
    var, x = Var((size,), np.dtype(dtype)), rng.integers(-9, 9, size).astype(dtype)
    summands, totals = [], np.zeros(FIRST_SUM + count)
    for length in terms:
        graph, reads = new_graph(), [some_positions(rng, length, size) for _ in range(2)]
        a, b = (element(graph, var, everywhere(positions, length)) for positions in reads)
        sums = [DROPPED + some_positions(rng, length, count + 1) for _ in range(2)]
        sums = [*sums, rng.integers(DROPPED, FIRST_SUM + count)]
        for own, values in zip(sums, [x[reads[0]] * x[reads[1]], *x[reads]], strict=True):
            np.add.at(totals, np.broadcast_to(own, length), values)
        places = sums[rng.integers(2)]
        order = np.argsort(places).astype(np.uint32) if rng.integers(3) else None
        *scattered, places = (permuted(own.astype(np.int32), order) for own in (*sums[:2], places))
        sums = [*scattered, np.int32(sums[2])]
        summands.append(Summand([graph.lax("mul", a, b), a, b], sums, places, order))
    sources = np.append(np.arange(totals.size), rng.integers(0, totals.size, count))
    sources = np.where(sources == DROPPED, ZERO, sources).astype(np.int32)
    return Summation([var], summands, totals.size, sources, var.dtype), x, totals[sources]


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 7, 3_000]),
    st.sampled_from([1, 50, 5_000, 100_000]),
    st.lists(st.sampled_from([1, 3, 8, 65, 1_001, 60_000]), max_size=3),
    st.sampled_from(["float32", "float64"]),
)
def test_whole_numbers_add_up_exactly(seed, size, count, terms, dtype):
    summation, x, expected = random_summation(
        np.random.default_rng(seed), size, count, terms, dtype
    )
    both = jax.vmap(NativeSummation(summation))(np.stack([x, 0 * x]))
    np.testing.assert_array_equal(both, [expected, 0 * expected])


@pytest.mark.parametrize("wrong", [-1, 10**6])
@pytest.mark.parametrize("table", ["sources", "sums", "positions", "order"])
def test_machine_code_never_sees_an_index_out_of_range(table, wrong):
    summation, *_ = random_summation(np.random.default_rng(0), 7, 50, [8], "float64")
    (summand,) = summation.summands
    lanes = summand.results[1].detail[1]
    lanes.positions = lanes.positions.copy()
    tables = {"sources": summation.sources, "sums": summand.sums[0], "positions": lanes.positions}
    summand.order = tables["order"] = np.arange(8, dtype=np.uint32)
    tables[table][3] = np.int64(wrong).astype(tables[table].dtype)
    with pytest.raises(IndexError, match="outside its array"):
        NativeSummation(summation).compile()


@pytest.mark.parametrize("wrong", [np.zeros(6), np.zeros((7, 1)), np.zeros(7, "float32")])
def test_nor_an_operand_of_another_type(wrong):
    summation, *_ = random_summation(np.random.default_rng(0), 7, 50, [8], "float64")
    with pytest.raises(TypeError, match=r"made for float64\[7\]"):
        NativeSummation(summation)(wrong)


@pytest.mark.slow
def test_the_result_is_the_same_to_the_bit_for_any_number_of_threads():
    code = """
        import hashlib, jax, numpy as np, sparse_hess_jax as shj
        from benchmarks import workloads
        from sparse_hess_jax._kernels.backends.llvm import plan
        jax.config.update("jax_enable_x64", True)
        w, digests = workloads.poisson(3_000, 200_000), set()
        x = np.random.default_rng(0).normal(size=w.x.size)
        for cores in (1, 2, 5):
            plan.usable_cores = lambda: cores
            hess = shj.prepare_hessian(w.f, x, w.args, route="kernels", check=False)
            # The second point makes terms so small that a processor may flush them to zero.
            for _ in range(10):
                values = [hess.values(at, *w.args) for at in (x, x - 700)]
                digests.add(hashlib.sha256(np.array(values)).hexdigest())
        print(*digests)
    """
    digests = [run_python(code, NPROC=count, PJRT_NPROC=count).split() for count in ("1", "5")]
    assert len(digests[0]) == 1 and digests[0] == digests[1]


def test_a_rebuilt_neighbour_list_reuses_the_machine_code(monkeypatch):
    first, second = (other_fields.molecules(5, count, seed=count) for count in (900, 1_003))
    shj.prepare_hessian(*first)
    monkeypatch.delattr(jit, "MachineCode")
    assert "kernels for 1,003 terms, native" in repr(shj.prepare_hessian(*second))


@pytest.fixture
def cuts(monkeypatch):
    found = []
    monkeypatch.setattr(plan, "cut", lambda *args: found.append(chunks.cut(*args)) or found[-1])
    return found


def test_a_regular_problem_is_written_in_one_pass(cuts):
    w = workloads.band(50_000)
    shj.prepare_hessian(w.f, w.x)
    assert cuts[0].sizes.size > 10 and cuts[0].late.size < 0.01 * w.pattern.nnz


@pytest.mark.slow
def test_a_mesh_that_is_numbered_at_random_is_cut_into_compact_pieces(cuts):
    f, x, args = other_fields.glacier(40_000)
    hess = shj.prepare_hessian(f, x, args)
    hess.check(x, *args)
    ranks = ranks_by_locality(graph_of(hess.pattern))
    np.testing.assert_array_equal(np.sort(ranks), np.arange(x.size))
    assert cuts[0].spilled.size < hess.cols.size / 2


@pytest.mark.parametrize("build", [workloads.surface, lambda n: workloads.network(n * 99, n * 999)])
def test_an_order_that_is_good_or_cannot_be_bettered_stays(build):
    assert ranks_by_locality(graph_of(shj.Pattern(build(200).pattern))) is None
