"""On JAX 0.10, batched LAPACK calls that run side by side can deadlock."""

import pytest

from tests.helpers import run_python


@pytest.mark.slow
def test_many_small_factorizations_are_checked_and_probed_on_two_cores():
    run_python("""
        import os
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
        import jax, jax.numpy as jnp, numpy as np, sparse_hess_jax as shj
        from jax.scipy.linalg import cho_solve
        from tests.helpers import assert_close

        def term(v):
            root = jnp.linalg.cholesky(jnp.outer(v, v) + jnp.diag(2 + v**2))
            return jnp.sum(jnp.log(jnp.diag(root))) + v @ cho_solve((root, True), jnp.sin(v))

        x = np.random.default_rng(0).normal(size=(20_000, 5)).astype("float32")
        hess = shj.prepare_hessian(lambda x: jax.vmap(term)(x).sum(), x, batch_size=2)
        for k in range(3):
            assert_close(hess.values(x).reshape(-1, 5, 5)[k], jax.hessian(term)(x[k]), 1e-4)
    """)
