import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from tests.helpers import KINDS, assert_close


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


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS, "terms", "kernels"])
@pytest.mark.parametrize("n", [4, 41])
def test_how_far_an_infinite_entry_spreads(kind, n):
    x = jnp.arange(float(n))
    if kind in ("terms", "kernels"):
        hess, reach = shj.prepare_hessian(singular_at_zero, x, route=kind), 0
    else:
        hess = shj.sparse_hessian(
            jax.grad(singular_at_zero), shj.Pattern.banded(n, 1), coloring=kind
        )
        # Its own row and column; under substitution, on to the centre of its tree.
        reach = n // 2 if kind in ("acyclic", "triangular") else 1
    allowed = {(0, 0)} | {entry for k in range(reach) for entry in ((k, k + 1), (k + 1, k))}
    assert {(0, 0)} <= not_finite(hess, x) <= allowed
