import sys

import pytest

from tests.helpers import run_python


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's size from /proc")
def test_sizes_past_the_limits_are_refused_before_allocating(tmp_path):
    header = "%%MatrixMarket matrix coordinate real general\n"
    (tmp_path / "rows.mtx").write_text(f"{header}{10**12} {10**12} 1\n1 1 1\n")
    (tmp_path / "entries.mtx").write_text(f"{header}100000 100000 {10**10}\n1 1 1\n")
    code = """
        import resource, sys, numpy as np, scipy.sparse as sp, jax.numpy as jnp
        import sparse_hess_jax as shj
        from sparse_hess_jax import Pattern
        huge = np.broadcast_to(np.float32(0), 2**31)
        arrow = Pattern.block_arrow(10**5, 1, 1)
        shj.detect_pattern(lambda x: x @ x, jnp.ones(2))
        held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        attempts = [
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
            lambda: shj.prepare_hessian(jnp.sum, huge),
            lambda: shj.detect_pattern(jnp.sum, {"a": huge[: 2**28], "b": 1.0}),
            lambda: shj.prepare_jacobian(jnp.sin, huge),
            lambda: shj.prepare_jacobian(lambda x: jnp.tile(x, 2**28), np.ones(2)),
            lambda: shj.newton(jnp.sum, huge, bounds=(0, 1)),
            lambda: shj.laplace(lambda u, t: u.sum() * t, huge, 1.0),
            lambda: shj.detect_pattern(lambda x: x.sum() ** 2, np.ones(10**6)),
            lambda: shj.detect_pattern(lambda x: jnp.sum(jnp.cumsum(x) ** 2), np.ones(10**6)),
            lambda: shj.detect_pattern(lambda x: x @ jnp.cumsum(x[::-1]), np.ones(10**6)),
            lambda: shj.detect_pattern(lambda x: jnp.cumsum(x) @ jnp.cumsum(x + 1), np.ones(10**6)),
            lambda: shj.prepare_jacobian(lambda x: jnp.cumsum(x) * jnp.sin(x), np.ones(10**6)),
        ]
        for k, attempt in enumerate(attempts):
            # The graphs of a million running sums take a few hundred megabytes themselves.
            room = 2**29 if k < len(attempts) - 4 else 2**30
            resource.setrlimit(resource.RLIMIT_AS, (held + room, held + 2**30))
            try:
                attempt()
            except ValueError as error:
                print(error)
    """
    messages = run_python(code, tmp_path).splitlines()
    assert len(messages) == 22
    assert all("past the limit of" in message for message in messages[:-5])
    assert all("too dense" in message for message in messages[-5:])


@pytest.mark.slow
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
