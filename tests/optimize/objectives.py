import functools

import jax.numpy as jnp

import sparse_hess_jax as shj


def rosenbrock(x):
    return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def tether(x, pull):
    return jnp.sum(jnp.cosh(jnp.diff(x))) + jnp.sum(jnp.exp(x) - pull * x)


def bowl(x, centre=1.0):
    return jnp.sum(jnp.cosh(x - centre)) + jnp.sum(jnp.diff(x) ** 2)


def minimizer(f, x, *args, **options):
    """`newton` on one engine, so that it compiles once."""
    return functools.partial(shj.newton, f, hessian=shj.prepare_hessian(f, x, args), **options)
