"""Terms that cannot be unrolled: each holds a small FFT, and reads one of a few hub variables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj

from .measure import race, table

_TERMS, _VARIABLES, _HUBS = 60_000, 30_000, 5


def _spectra(x: jax.Array, members: jax.Array) -> jax.Array:
    waves = jnp.fft.rfft(x[members])
    return jnp.log1p(waves.real**2 + waves.imag**2)


def _energy(x: jax.Array, members: jax.Array) -> jax.Array:
    return _spectra(x, members).sum()


def _forces(x: jax.Array, members: jax.Array) -> jax.Array:
    return jnp.zeros_like(x).at[members].add(jnp.fft.irfft(_spectra(x, members)))


def _in_products(prepare: Callable[..., Any], f: Callable[..., Any], width: int) -> list[float]:
    rng = np.random.default_rng(0)
    others = rng.integers(_HUBS, _VARIABLES, (_TERMS, width - 1))
    members = jnp.asarray(np.column_stack([rng.integers(0, _HUBS, _TERMS), others]))
    x, direction = jnp.asarray(rng.normal(size=(2, _VARIABLES)))
    vector = jax.grad(f) if prepare is shj.prepare_hessian else f
    product = jax.jit(lambda x, v, members: jax.jvp(lambda x: vector(x, members), (x,), (v,))[1])
    calls = {"product": partial(product, x, direction, members)}
    for route in ("auto", "coloring"):
        calls[route] = partial(prepare(f, x, (members,), route=route).values, x, members)
    times = race(calls)
    return [times[route] / times["product"] for route in ("auto", "coloring")]


def small_transforms() -> str:
    problems = {
        "Hessian": (shj.prepare_hessian, _energy),
        "Jacobian, a row for each result": (shj.prepare_jacobian, _spectra),
        "Jacobian, added into nodes": (shj.prepare_jacobian, _forces),
    }
    rows = [
        [name, *(ratio for width in (4, 8) for ratio in _in_products(*problem, width))]
        for name, problem in problems.items()
    ]
    return table(["", "4 variables a term", "by coloring", "8 variables", "by coloring"], rows)


TABLES = {"fallback": small_transforms}
