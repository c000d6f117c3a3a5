import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from benchmarks import workloads
from tests.helpers import assert_close, chain, point, run_python


def test_one_engine_serves_many_threads():
    w = workloads.SMALL["network"]()
    hess, dense = shj.prepare_hessian(w.f, w.x, w.args), jax.jit(jax.hessian(w.f))

    def newton_step(seed):
        x = point(200, seed)
        return x, shj.solve(hess, hess.values(x, *w.args), x, solver="direct").block_until_ready()

    with ThreadPoolExecutor(8) as pool:
        for x, step in pool.map(newton_step, range(32)):
            assert_close(dense(x, *w.args) @ step, x, 1e-10)


@pytest.mark.slow
def test_engines_pickle_into_a_spawned_process(tmp_path):
    w = workloads.SMALL["network"]()
    engines = [
        shj.sparse_hessian(jax.grad(w.f), w.pattern, coloring="acyclic", triangle="lower"),
        shj.sparse_hessian(jax.jit(jax.grad(w.f)), w.pattern, method="forward", step=1e-7),
        shj.prepare_hessian(w.f, w.x, w.args),
        shj.prepare_hessian(w.f, w.x, w.args, pattern=w.pattern),
    ]
    expected = [hess.values(w.x, *w.args) for hess in engines]
    shj.logdet(engines[0], expected[0])
    (tmp_path / "job").write_bytes(pickle.dumps((engines, w.x, w.args)))
    code = """
        import multiprocessing, operator, pathlib, pickle, sys
        path = pathlib.Path(sys.argv[1])
        engines, x, args = pickle.loads(path.read_bytes())
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            results = pool.starmap(operator.call, [(hess.values, x, *args) for hess in engines])
        path.write_bytes(pickle.dumps((results, list(map(repr, engines)))))
    """
    run_python(code, tmp_path / "job", JAX_ENABLE_X64="1")
    results, descriptions = pickle.loads((tmp_path / "job").read_bytes())
    assert descriptions == list(map(repr, engines))
    for result, values in zip(results, expected, strict=True):
        np.testing.assert_array_equal(result, values)


def test_an_engine_with_a_mesh_says_why_it_does_not_pickle():
    mesh = jax.sharding.Mesh(jax.devices(), "probes")
    with pytest.raises(TypeError, match=r"Pickle hess.coloring"):
        pickle.dumps(shj.sparse_hessian(jax.grad(chain), np.eye(2), mesh=mesh))


def pair_energy(x, pairs, weights):
    return jnp.sum(weights * jnp.prod(x[pairs], axis=1) ** 2)


def pair_sample():
    return np.linspace(1, 2, 10), np.c_[np.arange(9), np.arange(1, 10)], np.ones(9)


PREPARATIONS = {
    "hessian": lambda x, *args: shj.prepare_hessian(pair_energy, x, args),
    "jacobian": lambda x, *args: shj.prepare_jacobian(jax.grad(pair_energy), x, args),
    "pattern": lambda x, *args: shj.prepare_hessian(
        pair_energy, x, args, pattern=shj.Pattern.banded(10, 1), method="centered", typical_x=x
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PREPARATIONS)
def test_an_engine_keeps_none_of_the_samples_arrays(name):
    expected = jax.jit(jax.hessian(pair_energy))(*pair_sample())
    on_host, on_device = pair_sample(), list(map(jnp.asarray, pair_sample()))
    engines = [PREPARATIONS[name](*sample) for sample in (on_host, on_device)]
    references = list(map(weakref.ref, on_device))
    for array in on_host:
        array[:] = 0
    while on_device:
        on_device.pop().delete()
    gc.collect()
    assert not any(reference() is not None for reference in references)
    for engine in engines:
        assert_close(pickle.loads(pickle.dumps(engine))(*pair_sample()), expected, 1e-8)


def test_a_pattern_that_is_overwritten_does_not_reach_a_pickle():
    x, *args = pair_sample()
    band = shj.Pattern.banded(10, 1).to_scipy().toarray()
    hess = shj.prepare_hessian(pair_energy, x, args, pattern=band)
    jac = shj.prepare_jacobian(jax.grad(pair_energy), x, args, pattern=band)
    band[:] = 1
    for engine in (hess, jac):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(engine)).cols, engine.cols)


def test_a_laplace_model_outlives_its_donated_arrays():
    arrays = jnp.zeros(3), jnp.ones(1), jnp.arange(3.0)
    model = shj.laplace(lambda u, t, y: jnp.sum((u - y) ** 2 + t * u**2), *arrays[:2], arrays[2:])
    for array in arrays:
        array.delete()
    expected = 5 / 2 + 1.5 * np.log(4 / (2 * np.pi))
    assert_close(pickle.loads(pickle.dumps(model))(np.ones(1)), expected)


@jax.tree_util.register_dataclass
@dataclass
class Weights:
    array: jax.Array

    def __post_init__(self):
        self.array = jnp.asarray(self.array)


def test_a_pytree_that_insists_on_arrays_can_be_a_sample():
    x, weights = point(5), Weights(point(5, 1))
    hess = shj.prepare_hessian(lambda x, w: jnp.sum(w.array * x**2), x, (weights,))
    assert_close(pickle.loads(pickle.dumps(hess)).values(x, weights), 2 * weights.array)
