"""The Cholesky factorization in pure JAX. `test_factor.py` runs it beside the other kinds too."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparse_hess_jax as shj
from benchmarks import workloads
from benchmarks.workloads import grid_laplacian
from sparse_hess_jax._base.device import planning_for
from sparse_hess_jax._linalg.analysis import Analysis
from sparse_hess_jax._linalg.by_device import for_accelerator
from sparse_hess_jax._linalg.solver import DirectInJax, Iterative
from sparse_hess_jax._linalg.symbolic import elimination
from sparse_hess_jax._linalg.symbolic.dissection import dissection_by_search
from sparse_hess_jax._pattern.graph import graph_of
from sparse_hess_jax._pattern.structure import Structure
from tests.helpers import assert_close, chain, patterns, point
from tests.linalg.matrices import engine_and_values, random_symmetric
from tests.linalg.test_singular_and_scaled import free_networks, in_other_units


def analysed(matrix):
    return Analysis(Structure(shj.Pattern(matrix), "full"))


@given(patterns(60))
def test_dissection_orders_every_variable_once(pattern):
    assert sorted(dissection_by_search(graph_of(pattern))) == list(range(pattern.n))


@pytest.mark.slow
@settings(max_examples=8)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([1, 2, 9, 130, 600]),
    neighbours=st.sampled_from([0, 2, 5, 400]),
    parts=st.sampled_from([1, 3]),
)
def test_any_structure(seed, n, neighbours, parts):
    dense = random_symmetric(np.random.default_rng(seed), n, neighbours / n, parts)
    dense += np.diag(2 * np.abs(dense).sum(axis=1))
    matrix, inverse = shj.SparseMatrix(dense), np.linalg.inv(dense)

    def results(matrix):
        F = shj.factor(matrix, native=False)
        return F.solve(point(n)), F.logdet(), F.inverse_entries()

    expected = inverse @ point(n), np.linalg.slogdet(dense)[1], inverse[matrix.rows, matrix.cols]
    for found, wanted in zip(jax.jit(results)(matrix), expected, strict=True):
        assert_close(found, wanted)


@pytest.mark.many_cases
@pytest.mark.parametrize("has_metis", [False, True])
@pytest.mark.parametrize(
    "pattern",
    [
        lambda: grid_laplacian(50_000, 1),
        lambda: grid_laplacian(150, 2),
        lambda: workloads.bordered(20_000).pattern,
        lambda: workloads.bundle(100, 10_000).pattern,
    ],
)
def test_the_number_of_batches_follows_the_depth(pattern, has_metis, monkeypatch):
    if not has_metis:
        monkeypatch.setattr(elimination, "pymetis", None)
    analysis = analysed(pattern())
    assert len(analysis.jax_schedule(np.inf).groups) <= 3 * np.log2(analysis.n)


@pytest.mark.slow
@pytest.mark.parametrize(("graph", "dtype"), [("chain", "float32"), ("plane", "float64")])
def test_free_networks_are_singular_until_they_are_held(graph, dtype):
    hess, values = free_networks(graph, dtype, 100)
    held = np.where(hess.rows == hess.cols, values * (1 + 2**-10), values)
    solve = jax.vmap(lambda v: shj.solve(hess, v, point(hess.pattern.n), solver="jax_cholesky"))
    for free, regular in [(values, held), [in_other_units(hess, v)[0] for v in (values, held)]]:
        assert np.isnan(solve(free)).all() and np.isfinite(solve(regular)).all()


@pytest.mark.many_cases
@pytest.mark.parametrize("triangle", ["lower", "full"])
def test_solve_with_a_shift_and_its_derivative(triangle):
    matrix, b = grid_laplacian(7), point(49)
    hess, values = engine_and_values(matrix, triangle)
    # The factor on the host, which this leaves behind for the same array, must not be taken.
    values = jnp.asarray(values)
    expected = shj.solve(hess, values, b, solver="direct")
    assert_close(shj.solve(hess, values, b, solver="jax_cholesky"), expected)

    def solution(shift):
        return shj.solve(hess, values, b, shift=shift, solver="jax_cholesky")

    inverse = np.linalg.inv(matrix.toarray() + np.eye(49))
    assert_close(jax.jacrev(solution)(1.0), -inverse @ inverse @ b)


@pytest.mark.slow
@pytest.mark.parametrize("has_dense_term", [False, True])
def test_newton_finds_the_same_minimum(has_dense_term):
    def f(x):
        rough = jnp.sum(jnp.cos(2 * x) + (x - 1) ** 2) + jnp.sum(jnp.diff(x) ** 4)
        return rough + jnp.sum(x) ** 2 if has_dense_term else rough

    x0 = jnp.linspace(0, 1, 300)
    ours, direct = (shj.newton(f, x0, solver=solver) for solver in ("jax_cholesky", "direct"))
    assert ours.converged and ours.steps == direct.steps
    assert_close(ours.x, direct.x, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["jax_cholesky", "auto"])
def test_newton_and_its_derivative_are_exported_without_a_callback(solver):
    def minimum(scale, x):
        return shj.newton(lambda x, s: chain(x) + s * jnp.sum(x), x, (scale,), solver=solver).x[0]

    run = jax.jit(jax.value_and_grad(minimum))
    text = jax.export.export(run, platforms=["cuda"])(1.0, point(2_000)).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert all(target.startswith("cusolver") for target in targets)
    assert "cusolver" in text or "stablehlo.cholesky" in text


def test_an_accelerator_iterates_only_where_the_factor_fills_in():
    assert for_accelerator(analysed(grid_laplacian(100))) == DirectInJax()
    assert for_accelerator(analysed(workloads.network(30_000, 120_000).pattern)) == Iterative()


@pytest.mark.slow
def test_auto_never_calls_the_host_on_an_accelerator():
    matrix = grid_laplacian(40, 1)
    hess, values = engine_and_values(sp.csr_array(matrix))
    with planning_for("gpu"):
        text = jax.jit(lambda v: shj.solve(hess, v, point(40))).lower(values).as_text()
        found = shj.solve(hess, values, point(40))
    assert not re.search(r"custom_call @(sparse_hess|\w*callback)", text)
    assert_close(matrix @ np.asarray(found), point(40))
