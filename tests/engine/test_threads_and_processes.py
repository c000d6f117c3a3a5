import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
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
