"""The error of each method and recovery, against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import sparse_hess_jax as shj

from .measure import table

_N = 1_000_000
_METHODS = ("jvp", "vjp", "complex_step", "centered", "forward")


def _chain(x: jax.Array) -> jax.Array:
    return jnp.sum((x[1:] - x[:-1] ** 2) ** 2) + jnp.sum(jnp.cos(x))


def _exact(x: np.ndarray) -> sp.csr_array:
    diagonal = -np.cos(x)
    diagonal[1:] += 2
    diagonal[:-1] += 12 * x[:-1] ** 2 - 4 * x[1:]
    return sp.diags_array([-4 * x[:-1], diagonal, -4 * x[:-1]], offsets=(-1, 0, 1), format="csr")


def errors() -> str:
    x = np.random.default_rng(0).normal(size=_N).astype(np.float32)
    exact, rows = _exact(x.astype(float)), []
    colorings = {kind: shj.color(exact, kind) for kind in ("star", "acyclic", "triangular")}
    for dtype in (np.float64, np.float32):
        for kind, coloring in colorings.items():
            row = [f"{np.dtype(dtype)}, {kind}"]
            for method in _METHODS:
                hess = shj.sparse_hessian(jax.grad(_chain), coloring, method=method)
                error = abs(hess.to_scipy(hess.values(x.astype(dtype))) - exact).max()
                row.append(f"{error / abs(exact).max():.0e}")
            rows.append(row)
    return table(["", *_METHODS], rows)


TABLES = {"accuracy": errors}
