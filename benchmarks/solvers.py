"""Time to one gradient norm, beside SciPy and dense Newton."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj

from .measure import isolated, race, table, timed
from .small import MEDIUM
from .workloads import APPLIED, SUITE, Workload

_GTOL = 1e-6
# A peer is stopped after this long, or after twice our time if that is more.
_PATIENCE = 15.0
# Control has no minimum.
_FULL_SIZE = SUITE | {name: APPLIED[name] for name in ("cloth", "bundle", "crossed")}


class _Finished(Exception):
    pass


class _Watched:
    """The compiled value and gradient. It ends a peer's run by the one rule that all share."""

    def __init__(self, w: Workload, seconds: float) -> None:
        self._function, self._args = jax.jit(jax.value_and_grad(w.f)), w.args
        jax.block_until_ready(self._function(np.array(w.x), *w.args))
        self._seconds, self.least_norm = seconds, np.inf

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.array, self._function(x, *self._args))
        self.least_norm = np.fmin(self.least_norm, np.sqrt(np.sum(gradient**2)))
        if self.least_norm <= _GTOL:
            raise _Finished
        self.check_clock()
        return float(value) if np.isfinite(value) else np.inf, gradient

    def check_clock(self) -> None:
        if time.perf_counter() - self._start > self._seconds:
            raise _Finished

    def time(self, minimize: Callable[["_Watched"], Any]) -> float | str:
        self._start, ending = time.perf_counter(), "stalls"
        try:
            minimize(self)
        except _Finished:
            ending = "cut off"
        seconds = time.perf_counter() - self._start
        if self.least_norm <= _GTOL:
            return seconds
        return f"{ending} at {self.least_norm:.0e} after {seconds:.2g}"


def _lbfgs(x0: np.ndarray, watched: _Watched) -> None:
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    scipy.optimize.minimize(watched, x0, jac=True, method="L-BFGS-B", options=options)


def _trust_region(x0: np.ndarray, hessian: Callable[..., Any], watched: _Watched) -> None:
    options = {"gtol": 0, "xtol": 1e-14, "maxiter": 10**6}
    scipy.optimize.minimize(
        watched, x0, jac=True, hess=hessian, method="trust-constr", options=options
    )


def _dense_newton(x: np.ndarray, hessian: Callable[..., Any], watched: _Watched) -> None:
    value, gradient = watched(x)
    while True:
        matrix, shift = np.asarray(hessian(x)), 0.0
        while True:
            try:
                factor = scipy.linalg.cho_factor(matrix + shift * np.eye(x.size))
                break
            except scipy.linalg.LinAlgError:
                watched.check_clock()
                shift = max(10 * shift, 1e-3 * np.abs(matrix.diagonal()).mean())
        step = -scipy.linalg.cho_solve(factor, gradient)
        while (trial := watched(x + step))[0] > value + 1e-4 * gradient @ step + 1e-13 * abs(value):
            step /= 2
        x, (value, gradient) = x + step, trial


def _on_a_vector(w: Workload) -> Workload:
    x, unravel = ravel_pytree(w.x)
    return w._replace(f=lambda x, *args: w.f(unravel(x), *args), x=x)


def _contest(name: str, full_size: bool) -> list[Any]:
    w = _on_a_vector((_FULL_SIZE if full_size else MEDIUM)[name]())
    hess, x0 = shj.prepare_hessian(w.f, w.x, w.args), np.array(w.x)
    run = partial(shj.newton, w.f, w.x, w.args, hessian=hess, gtol=_GTOL)
    first = timed(run)[1]
    result, seconds = run(), race({"newton": run}, 3)["newton"]

    def sparse(x: np.ndarray) -> Any:
        return hess.to_scipy(hess.values(x, *w.args))

    sparse(x0)
    peers = [partial(_lbfgs, x0), partial(_trust_region, x0, sparse)]
    if not full_size:
        dense = jax.jit(jax.hessian(w.f))
        dense(x0, *w.args)
        peers.append(partial(_dense_newton, x0, lambda x: dense(x, *w.args)))
    patience = max(_PATIENCE, 2 * seconds) if full_size else _PATIENCE / 3
    ours = seconds if result.converged else result.message
    return [name, int(result.steps), first, ours, *(_Watched(w, patience).time(p) for p in peers)]


_HEADER = ["", "steps", "first call, s", "`newton`, s", "L-BFGS-B, s", "trust-constr, s"]


def full_size() -> str:
    return table(_HEADER, [isolated(_contest, name, True) for name in _FULL_SIZE])


def medium_size() -> str:
    return table([*_HEADER, "dense Newton, s"], [_contest(name, False) for name in MEDIUM])


def _smoother(x: jax.Array, counts: jax.Array) -> jax.Array:
    return jnp.sum(jnp.exp(x) - counts * x) + jnp.sum(jnp.diff(x) ** 2)


def _dense_fit(x: jax.Array, counts: jax.Array) -> jax.Array:
    """Whole steps and no safeguard, as a user would write it."""
    gradient = partial(jax.grad(_smoother), counts=counts)

    def step(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x = state[0] - jnp.linalg.solve(jax.jacfwd(gradient)(state[0]), state[1])
        return x, gradient(x)

    return jax.lax.while_loop(lambda s: jnp.linalg.norm(s[1]) > _GTOL, step, (x, gradient(x)))[0]


def _many_fits(n: int) -> list[Any]:
    counts, x0 = jnp.asarray(np.random.default_rng(0).poisson(3, (1_000, n)), float), jnp.ones(n)
    hess = shj.prepare_hessian(_smoother, x0, (counts[0],))

    def fits(gtol: float | None) -> Callable[[jax.Array], jax.Array]:
        run = partial(shj.newton, _smoother, x0, hessian=hess, gtol=gtol)
        return jax.jit(jax.vmap(lambda counts: run((counts,)).x))

    ours, dense = fits(None), jax.jit(jax.vmap(partial(_dense_fit, x0)))
    np.testing.assert_allclose(ours(counts), dense(counts), atol=_GTOL)
    runs = [(dense, counts), (fits(_GTOL), counts), (ours, counts)]
    runs.append((ours, counts.at[0].set(jnp.nan)))
    times = race({str(k): partial(*run) for k, run in enumerate(runs)})
    return [n, *(1e3 * seconds for seconds in times.values())]


def many_fits() -> str:
    header = [
        "variables",
        "dense Newton, ms",
        "`newton`",
        "with the default stop",
        "and one NaN member",
    ]
    return table(header, [_many_fits(n) for n in (3, 10, 30)])


TABLES = {"newton": full_size, "medium newton": medium_size, "many fits": many_fits}
