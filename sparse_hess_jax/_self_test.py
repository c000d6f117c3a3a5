"""A program that fails unless native code works. `_native/trial.py` runs it in a child process."""

import jax
import jax.numpy as jnp
import numpy as np

from . import factor, prepare_hessian
from ._native import support

# So many terms are shared among threads.
_TERMS = 100_000
# The error that is allowed, in rounding units. The matrix is well conditioned.
_TOLERANCE = 1_000


def main() -> None:
    support.test_in_this_process()
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype == np.float64):
            _check_kernels_and_factor(jnp.linspace(0, 1, _TERMS, dtype=dtype))


def _check_kernels_and_factor(x: jax.Array) -> None:
    def f(x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.exp(x) - jnp.sin(x)) + jnp.sum(jnp.diff(x) ** 2) / 2

    hess = prepare_hessian(f, x, route="kernels", check=False)
    if not repr(hess).rstrip(")").endswith("native"):
        raise RuntimeError(f"native code was not used: {hess}")
    # A constant vector has no differences, so the Hessian times ones has a closed form.
    solution = jax.jit(lambda x: factor(hess.matrix(x)).solve(jnp.exp(x) + jnp.sin(x)))(x)
    if not np.abs(np.asarray(solution) - 1).max() <= _TOLERANCE * jnp.finfo(x.dtype).eps:
        raise RuntimeError("a wrong result")


if __name__ == "__main__":
    main()
