"""Users of machine code notice nothing but speed."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import sparse_hess_jax as shj
from sparse_hess_jax._kernels.backends.llvm import backend, plan
from sparse_hess_jax._native.bridge import TARGET
from tests.helpers import assert_close, chain, needs_native, point, run_python

pytestmark = needs_native

N, RNG = 9, np.random.default_rng(0)
X, PAIRS, COUNTS = point(N), RNG.integers(0, N, (14, 2)), RNG.poisson(2.0, 14)
WEIGHTS = jnp.asarray(RNG.uniform(0.5, 1, 14))


def f(x, weights):
    gap = x[PAIRS[:, 0]] - weights * x[PAIRS[:, 1]]
    # The last function has no instruction, so XLA computes it.
    fit = stats.norm.logpdf(COUNTS, gap, jnp.exp(x[0])) + jax.lax.erf_inv(jnp.tanh(gap) / 2)
    return weights @ (fit + jnp.logaddexp(gap, 0)) + x @ x


@pytest.fixture(scope="module")
def hess():
    engine = shj.prepare_hessian(f, X, (WEIGHTS,), route="kernels")
    assert repr(engine).endswith("terms, native)")
    return engine


def truth(hess):
    return lambda *args: jax.hessian(f)(*args)[hess.rows, hess.cols]


def stacked(array, *shape):
    return array * RNG.uniform(0.5, 1, (*shape, 1))


def summed(values):
    return lambda *args: jnp.sin(values(*args)).sum()


TRANSFORMS = {
    "vmap over x": (lambda v: jax.vmap(v, (0, None)), stacked(X, 700), WEIGHTS),
    "vmap over data": (lambda v: jax.vmap(v, (None, 1)), X, stacked(WEIGHTS, 3).T),
    "nested vmap": (
        lambda v: jax.vmap(jax.vmap(v, (0, None)), (None, 0)),
        *(stacked(X, 2), stacked(WEIGHTS, 3)),
    ),
    "forward": (lambda v: jax.jacfwd(v, (0, 1)), X, WEIGHTS),
    "reverse": (lambda v: jax.jacrev(v, (0, 1)), X, WEIGHTS),
    "reverse of vmap": (
        lambda v: jax.grad(summed(jax.vmap(v, (0, None))), (0, 1)),
        *(stacked(X, 3), WEIGHTS),
    ),
    "forward of reverse": (lambda v: jax.hessian(summed(v)), X, WEIGHTS),
    "reverse of reverse": (lambda v: jax.grad(summed(jax.grad(summed(v))), 1), X, WEIGHTS),
    "checkpoint": (lambda v: jax.grad(summed(jax.checkpoint(v))), X, WEIGHTS),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRANSFORMS)
def test_transformations_are_right_and_stay_native(hess, name):
    transform, *args = TRANSFORMS[name]
    lowered = jax.jit(transform(hess.values)).lower(*args)
    expected = jax.jit(transform(truth(hess)))(*args)
    chex.assert_trees_all_close(lowered.compile()(*args), expected, rtol=1e-8, atol=1e-9)
    assert TARGET in lowered.as_text() and "stablehlo.while" not in lowered.as_text()


def test_an_empty_batch(hess):
    assert jax.vmap(hess.values, (0, None))(stacked(X, 0), WEIGHTS).shape == (0, hess.rows.size)


@pytest.mark.slow
def test_without_jit(hess):
    with jax.disable_jit():
        assert_close(hess.values(X, WEIGHTS), hess.values(np.array(X), WEIGHTS))
        found = hess.values(X, WEIGHTS)
    assert_close(found, jax.jit(truth(hess))(X, WEIGHTS), 1e-9)


def test_an_export_needs_no_machine_code(hess):
    exported = jax.export.export(jax.jit(hess.values), platforms=["cpu"])(X, WEIGHTS)
    assert TARGET not in exported.mlir_module()
    assert_close(exported.call(X, WEIGHTS), hess.values(X, WEIGHTS), 1e-9)


def test_a_pickle_keeps_its_emitter():
    for native, how in [(True, "native"), (False, "in JAX as native=False")]:
        engine = shj.prepare_hessian(chain, X, route="kernels", native=native)
        copy = pickle.loads(pickle.dumps(engine))
        assert repr(copy).endswith(f"terms, {how})")
        np.testing.assert_array_equal(copy.values(X), engine.values(X))


@pytest.mark.slow
def test_an_objective_may_hold_a_hessian():
    inner = shj.prepare_hessian(chain, X, route="kernels")

    def outer(values):
        return lambda x: jnp.sin(values(x)).sum()

    expected = jax.jit(jax.hessian(outer(lambda x: jax.hessian(chain)(x)[inner.rows, inner.cols])))
    assert_close(shj.prepare_hessian(outer(inner.values), X)(X), expected(X), 1e-10)


def test_jax_kernels_run_on_any_doubt(monkeypatch):
    expected = jax.jit(jax.hessian(chain))(X)
    monkeypatch.delattr(plan, "machine_code")
    with pytest.raises(NameError):
        shj.prepare_hessian(chain, X, route="kernels")
    monkeypatch.delenv("SPARSE_HESS_JAX_STRICT")
    engine = shj.prepare_hessian(chain, X, route="kernels")
    assert "in JAX as generating native code failed with NameError" in repr(engine)
    assert_close(engine(X), expected)
    monkeypatch.setattr(backend, "obstacle", lambda: "there is some doubt")
    assert "in JAX as there is some doubt" in repr(shj.prepare_hessian(chain, X, route="kernels"))


@pytest.mark.slow
def test_threads_call_one_engine_at_once():
    xs = [point(30_000, seed) for seed in range(4)]
    engine = shj.prepare_hessian(chain, xs[0], route="kernels")
    expected = [np.asarray(engine.values(x)) for x in xs]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda x: np.asarray(engine.values(x)), xs * 25))
    np.testing.assert_array_equal(found, expected * 25)


@pytest.mark.slow
def test_a_program_from_the_persistent_cache_runs_on_this_processs_own_plan(tmp_path):
    code = """
        import sys, jax, jax.numpy as jnp, numpy as np, sparse_hess_jax as shj
        jax.config.update("jax_compilation_cache_dir", sys.argv[1])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        events = []
        jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
        x = np.linspace(0, 1, 20, dtype="float32")
        for seed in sys.argv[2:]:
            pairs = np.random.default_rng(int(seed)).permutation(20).reshape(2, -1)
            f = lambda x: jnp.cosh(x[pairs[0]] * x[pairs[1]]).sum()
            hess = shj.prepare_hessian(f, x, route="kernels", check=False)
            events.clear()
            values = hess.values(x)
            print("/jax/compilation_cache/cache_hits" in events, repr(hess).split()[-1])
            np.testing.assert_allclose(hess.to_scipy(values).toarray(), jax.hessian(f)(x), 1e-5)
    """
    assert run_python(code, tmp_path, 0).split() == ["False", "native)"]
    assert run_python(code, tmp_path, 1, 0).split() == ["False", "native)", "True", "native)"]


@pytest.mark.slow
def test_under_a_users_own_sharding():
    run_python("""
        import jax
        jax.config.update("jax_num_cpu_devices", 2)
        import numpy as np, sparse_hess_jax as shj
        from tests.helpers import assert_close, chain
        xs = np.random.default_rng(0).normal(size=(4, 10)).astype("float32")
        hess = shj.prepare_hessian(chain, xs[0], route="kernels")
        expected = jax.jit(jax.vmap(jax.hessian(chain)))(xs)[:, hess.rows, hess.cols]
        batched, split = jax.vmap(hess.values), jax.P("a")
        for mesh in (jax.sharding.Mesh(jax.devices(), "a"), jax.make_mesh((2,), ("a",))):
            with jax.set_mesh(mesh):
                ones = jax.device_put(xs, split)
                mapped = jax.shard_map(batched, in_specs=split, out_specs=split)
                for run in (mapped, batched):
                    assert_close(jax.jit(run)(ones), expected, 1e-5)
                    slope = jax.jit(jax.grad(lambda xs: run(xs).sum()))(ones)
                    assert_close(slope, jax.grad(lambda xs: batched(xs).sum())(xs), 1e-5)
                assert_close(hess.values(jax.device_put(xs[1], split)), expected[1], 1e-5)
    """)


def test_machine_code_computes_what_xla_would_write_as_a_long_array():
    def logit(x, signs):
        return jax.nn.log_sigmoid((2 * signs - 1) * (x[PAIRS[:, 0]] - x[PAIRS[:, 1]])).sum()

    engine = shj.prepare_hessian(logit, X, (WEIGHTS,), route="kernels")
    program = jax.jit(engine.values).lower(X, WEIGHTS).compile()
    assert " fusion(" not in program.as_text()
    assert_close(engine.to_scipy(program(X, WEIGHTS)), jax.jit(jax.hessian(logit))(X, WEIGHTS))
