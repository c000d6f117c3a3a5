"""The back end for accelerators, run on the CPU, and how an engine follows its device."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj
from benchmarks import workloads
from sparse_hess_jax._base.device import or_on_other_device, planning_for, platform
from sparse_hess_jax._kernels.backends import gathers, gpu
from sparse_hess_jax._kernels.graph.summation import DROPPED, FIRST_SUM
from sparse_hess_jax._probing import schedule
from tests.helpers import assert_close, chain, dense_hessian, for_a_gpu, point

SMALL = workloads.SMALL | workloads.SMALL_APPLIED


def compiled_text(function, *args):
    return jax.jit(function).lower(*args).compile().as_text()


def live_operations(function, *args, platform="cuda"):
    """The operations that XLA keeps of a program for `platform`, whose result is checked too."""
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(jax.jit(function), platforms=[platform], disabled_checks=anywhere)
    program = jax.jit(export(*args).call).lower(*args).compile()
    assert_close(program(*args), jax.jit(function)(*args))
    # The names are JAX's, since XLA may turn a scatter into a loop.
    return set(re.findall(r"\w+", " ".join(re.findall(r'op_name="(.*?)"', program.as_text()))))


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), per_table=st.sampled_from([1, 300, 10**6]))
def test_gathers_add_what_a_scatter_would(seed, per_table):
    rng, count, size = np.random.default_rng(seed), 60, 400
    values, expected, parts = rng.integers(-99, 99, size).astype(float), np.zeros(count), []
    for length in rng.integers(1, 300, rng.integers(1, 5)):
        sums = np.minimum(rng.zipf(1.3, length), count - 1).astype(np.int32)
        first, step, is_negated = int(rng.integers(100)), int(rng.integers(2)), rng.random() < 0.3
        parts.append(gathers.Addends(sums, first, step, is_negated))
        np.add.at(expected, sums, (1 - 2 * is_negated) * values[first + step * np.arange(length)])
    expected[DROPPED], sources = 0, rng.integers(count, size=90)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gathers, "_CODES_PER_TABLE", per_table)
        plan = gathers.Gathers.of(parts, size, count, sources)
    np.testing.assert_array_equal(jax.jit(type(plan).__call__)(plan, values), expected[sources])


def test_sums_of_very_unequal_lengths_take_few_tables_and_little_padding():
    lengths = np.append(np.zeros(FIRST_SUM, int), 10**6 // np.arange(1, 10**6))
    tops = np.array(gathers._table_lengths(lengths))
    assert len(tops) <= np.log2(10**6) and tops[-1] == 10**6
    assert tops[np.searchsorted(tops, lengths[lengths > 1])].sum() < 2 * lengths.sum()


@pytest.mark.many_cases
@pytest.mark.parametrize("name", SMALL)
def test_the_workloads(name):
    w = SMALL[name]()
    hess = for_a_gpu(shj.prepare_hessian, w.f, w.x, w.args, route="kernels", check=False)
    assert "for an accelerator" in repr(hess)
    matrix = hess.to_scipy(hess.values(w.x, *w.args))
    direction, unravel = ravel_pytree(w.x)
    direction = point(direction.size)
    product = jax.jit(lambda x, v: jax.jvp(lambda x: jax.grad(w.f)(x, *w.args), [x], [v])[1])
    expected = ravel_pytree(product(w.x, unravel(direction)))[0]
    assert_close(matrix @ np.asarray(direction), expected)
    assert not (matrix != matrix.T).nnz


@pytest.mark.many_cases
@pytest.mark.parametrize(("dtype", "scale"), [("float32", 1e-12), ("float32", 1e12), (float, 1e99)])
def test_batches_and_derivatives_at_any_scale(dtype, scale):
    def f(x):
        return scale * (chain(x) + jnp.sum(jnp.cos(x[1:] * x[0])))

    x, tolerance = point(9).astype(dtype), 1e-5 if dtype == "float32" else 1e-11
    hess = for_a_gpu(shj.prepare_hessian, f, x, route="kernels", check=False)

    def results(entries):
        return jax.jit(lambda x: (jax.vmap(entries)(jnp.stack([x, -x])), jax.jacrev(entries)(x)))(x)

    expected = results(lambda x: jax.hessian(f)(x)[hess.rows, hess.cols])
    for ours, of_jax in zip(results(hess.values), expected, strict=True):
        assert ours.dtype == dtype
        assert_close(ours / scale, of_jax / scale, tolerance)


def test_a_term_that_is_not_finite_spoils_only_its_own_entries():
    hess = for_a_gpu(shj.prepare_hessian, chain, point(30), route="kernels", check=False)
    values = hess.values(point(30).at[0].set(jnp.nan))
    assert np.isnan(values[0]) and np.isfinite(values[hess.rows > 4]).all()


def test_too_many_entries_are_scattered(monkeypatch):
    monkeypatch.setattr(gpu, "_MOST_ADDENDS", 10)
    hess = for_a_gpu(shj.prepare_hessian, chain, point(30), route="kernels", check=False)
    assert not isinstance(hess._route.summation, gpu.GatheredSummation)
    assert_close(hess(point(30)), dense_hessian(chain)(point(30)))


@pytest.mark.many_cases
@pytest.mark.parametrize("native", [True, False])
def test_an_engine_from_a_cpu_gets_the_code_of_a_gpu(native):
    w = SMALL["network"]()
    hess = shj.prepare_hessian(w.f, w.x, w.args, route="kernels", native=native)
    assert "scatter" in live_operations(hess.values, w.x, *w.args, platform="cpu")
    assert "scatter" not in live_operations(hess.values, w.x, *w.args)


@pytest.mark.many_cases
@pytest.mark.parametrize("dynamic_argnums", [(), (1, 2)])
def test_an_engine_from_a_gpu_gets_the_code_of_a_cpu(dynamic_argnums):
    w = SMALL["network"]()
    options = {"route": "kernels", "dynamic_argnums": dynamic_argnums, "check": False}
    with planning_for("gpu"):
        hess = shj.prepare_hessian(w.f, w.x, w.args, **options)
    batch = jax.vmap(lambda x: hess(x, *w.args).todense())
    points = jnp.stack([w.x, 2 * w.x])
    assert "sparse_hess_jax_routine" in compiled_text(batch, points)
    assert_close(jax.jit(batch)(points)[1], dense_hessian(w.f)(2 * w.x, *w.args))


def test_each_device_chooses_its_own_route(monkeypatch):
    w = SMALL["solid"]()
    hess = shj.prepare_hessian(w.f, w.x, w.args, check=False)
    monkeypatch.setattr(gpu.GpuBackend, "rates", gpu.GpuBackend.rates._replace(operation=1e9))
    assert "scatter" in live_operations(hess.values, w.x, *w.args)
    assert hess._static.route_for("gpu").name == "coloring" and "kernels for" in repr(hess)


def test_a_few_parameters_behind_a_tall_matrix_are_not_probed():
    w = workloads.bordered(2_000)
    hess = for_a_gpu(shj.prepare_hessian, w.f, w.x, w.args, check=False)
    assert "for an accelerator" in repr(hess)


def test_each_device_batches_the_probes_in_its_own_way(monkeypatch):
    monkeypatch.setattr(schedule, "_CACHE_BYTES", 0)
    monkeypatch.setattr(schedule, "REUSED_BYTES", 0)
    w = SMALL["network"]()

    def values(x, scale):
        gradient = jax.grad(lambda x: scale * w.f(x, *w.args))
        return shj.sparse_hessian(gradient, w.pattern).values(x)

    assert "while" in live_operations(values, w.x, 2.0, platform="cpu")
    assert "while" not in live_operations(values, w.x, 2.0)
    with planning_for("gpu"):
        from_a_gpu = jax.jit(values).trace(w.x, 2.0)
    expected = 2 * dense_hessian(w.f)(w.x, *w.args)[w.pattern.nonzero()]
    assert_close(from_a_gpu.lower().compile()(w.x, 2.0), expected)


def test_the_other_way_is_batched_like_the_first_and_has_its_derivative():
    def f(x, unused):
        with planning_for("gpu"):
            return or_on_other_device(2 * x, lambda x, _: 3 * x + (platform() != "cpu"), x, unused)

    x = jnp.arange(6.0).reshape(2, 3)
    assert_close(jax.jit(jax.vmap(f, (1, 0), 1))(x, x[0]), 3 * x)
    assert_close(jax.jit(jax.vmap(f, (None, 0), None))(x, x[0]), 3 * x)
    assert jax.jit(jax.value_and_grad(f))(1.0, 0.0) == (3, 2)
    assert jax.linear_transpose(lambda x: f(x, 0.0), 1.0)(1.0) == (2,)
