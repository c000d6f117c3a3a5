import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from benchmarks import workloads
from tests.helpers import KINDS, assert_close, chain, point, run_python


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's size from /proc")
def test_sizes_past_the_limits_are_refused_before_allocating(tmp_path):
    header = "%%MatrixMarket matrix coordinate real general\n"
    (tmp_path / "rows.mtx").write_text(f"{header}{10**12} {10**12} 1\n1 1 1\n")
    (tmp_path / "entries.mtx").write_text(f"{header}100000 100000 {10**10}\n1 1 1\n")
    code = """
        import resource, sys, numpy as np, scipy.sparse as sp, jax.numpy as jnp
        import sparse_hess_jax as shj
        from sparse_hess_jax import Pattern
        arrow = Pattern.block_arrow(10**5, 1, 1)
        shj.detect_pattern(lambda x: x @ x, jnp.ones(2))
        held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (held + 2**29,) * 2)
        for attempt in [
            lambda: Pattern.read(sys.argv[1] + "/rows.mtx"),
            lambda: Pattern.read(sys.argv[1] + "/entries.mtx"),
            lambda: Pattern(sp.coo_array((10**12, 10**12))),
            lambda: Pattern.from_coords([2**31], [0], 2**31 + 1),
            lambda: Pattern.banded(1e12, 1),
            lambda: Pattern.banded(np.int32(10**8), np.int32(20)),
            lambda: Pattern.block_diagonal(2, 2**16),
            lambda: Pattern.block_arrow(10**7, 2, 200),
            lambda: Pattern.from_elements([np.arange(10**5)], 10**5),
            lambda: shj.color(arrow, "distance_two"),
            lambda: shj.Coloring(arrow, np.arange(arrow.n)),
            lambda: shj.detect_pattern(lambda x: x.sum() ** 2, np.ones(10**6)),
        ]:
            try:
                attempt()
            except ValueError as error:
                print(error)
    """
    messages = run_python(code, tmp_path).splitlines()
    assert len(messages) == 12
    assert all("past the limit of" in message for message in messages[:-1])
    assert "too dense" in messages[-1]


def test_indices_whose_product_passes_int32_without_64_bit_mode():
    code = """
        import jax, jax.numpy as jnp, numpy as np, sparse_hess_jax as shj
        n = 100_000
        def f(x):
            return jnp.sum(jnp.diff(x) ** 2) + 3 * x[-1] * x[-50]
        x = jnp.zeros(n)
        engines = [shj.prepare_hessian(f, x, route=route) for route in ("coloring", "terms")]
        engines.append(shj.sparse_hessian(jax.grad(f), engines[0].pattern, coloring="acyclic"))
        for hess in engines:
            hess.check(x)
            matrix = hess.to_scipy(hess.values(x))
            print(matrix[n - 1, n - 50], matrix[n - 2, n - 1], matrix.sum())
    """
    assert run_python(code).splitlines() == ["3.0 -2.0 6.0"] * 3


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


def singular_at_zero(x):
    return jnp.sum(x**1.5) + jnp.sum(jnp.diff(x) ** 2)


def not_finite(hess, x):
    values = np.asarray(hess.values(x))
    good = np.isfinite(values)
    exact = np.diag(np.append(0, 0.75 / np.sqrt(x[1:]))) + jax.hessian(
        lambda x: jnp.sum(jnp.diff(x) ** 2)
    )(x)
    assert_close(values[good], exact[hess.rows[good], hess.cols[good]])
    return {(int(i), int(j)) for i, j in zip(hess.rows[~good], hess.cols[~good], strict=True)}


@pytest.mark.parametrize("kind", [*KINDS, "terms"])
@pytest.mark.parametrize("n", [4, 41])
def test_how_far_an_infinite_entry_spreads(kind, n):
    x = jnp.arange(float(n))
    if kind == "terms":
        hess, reach = shj.prepare_hessian(singular_at_zero, x, route=kind), 0
    else:
        hess = shj.sparse_hessian(
            jax.grad(singular_at_zero), shj.Pattern.banded(n, 1), coloring=kind
        )
        # Its own row and column; under substitution, on to the centre of its tree.
        reach = n // 2 if kind in ("acyclic", "triangular") else 1
    allowed = {(0, 0)} | {entry for k in range(reach) for entry in ((k, k + 1), (k + 1, k))}
    assert {(0, 0)} <= not_finite(hess, x) <= allowed
