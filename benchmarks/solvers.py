"""Time to one gradient norm, beside SciPy and dense Newton."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.optimize

import sparse_hess_jax as shj

from .measure import isolated, table, timed
from .small import MEDIUM
from .workloads import SUITE, Workload

_GTOL = 1e-6
# A peer is stopped after this long, or after twice our time if that is more.
_PATIENCE = 15.0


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


def _contest(name: str, full_size: bool) -> list[Any]:
    w = (SUITE if full_size else MEDIUM)[name]()
    hess, x0 = shj.prepare_hessian(w.f, w.x, w.args), np.array(w.x)
    run = partial(shj.newton, w.f, w.x, w.args, hessian=hess, gtol=_GTOL)
    first = timed(run)[1]
    result, seconds = timed(run)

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
    return table(_HEADER, [isolated(_contest, name, True) for name in SUITE])


def medium_size() -> str:
    return table([*_HEADER, "dense Newton, s"], [_contest(name, False) for name in MEDIUM])


TABLES = {"newton": full_size, "medium newton": medium_size}
