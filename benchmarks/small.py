"""Sizes that a dense `jax.hessian` can hold, and that CasADi can build."""

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi
import jax
import numpy as np

import sparse_hess_jax as shj

from . import workloads
from .measure import program_megabytes, race, table, timed
from .workloads import Workload

# About 2,000 variables each.
MEDIUM: dict[str, Callable[[], Workload]] = {
    "band": partial(workloads.band, 2_000),
    "hierarchical": partial(workloads.hierarchical, 250, 8),
    "poisson": partial(workloads.poisson, 2_000, 20_000),
    "surface": partial(workloads.surface, 45),
    "solid": partial(workloads.solid, 9),
    "network": partial(workloads.network, 2_000, 8_000),
    "bordered": partial(workloads.bordered, 2_000),
}


def dense() -> str:
    columns = []
    for build in MEDIUM.values():
        w = build()
        args, full = (w.x, *w.args), jax.jit(jax.hessian(w.f))
        hess = shj.sparse_hessian(jax.grad(w.f), w.pattern)
        firsts = [timed(function, *args)[1] for function in (full, hess)]
        times = race({"dense": partial(full, *args), "ours": partial(hess, *args)}, 2)
        memory = program_megabytes(full, *args), program_megabytes(hess.values, *args)
        columns.append([w.x.size, *(1e3 * t for t in times.values()), *firsts, *memory])
    units = ("ms", "first call, s", "peak, MB")
    titles = ["variables", *(f"{who}, {u}" for u in units for who in ("`jax.hessian`", "star"))]
    return table(["", *MEDIUM], zip(titles, *columns, strict=True))


def _band(x: Any) -> Any:
    return casadi.sumsqr(x[:-2] * x[1:-1] * x[2:])


def _poisson(x: Any, level: np.ndarray, covariate: np.ndarray, counts: np.ndarray) -> Any:
    eta = x[level.tolist()] + x[-1] * casadi.DM(covariate)
    return casadi.sum1(casadi.exp(eta) - casadi.DM(counts) * eta) / level.size


def _network(x: Any, tail: np.ndarray, head: np.ndarray) -> Any:
    stretch = x[tail.tolist()] - x[head.tolist()]
    return casadi.sum1(casadi.sqrt(1 + stretch**2)) + casadi.sum1(casadi.cosh(x))


_IN_CASADI: dict[str, tuple[Callable[[], Workload], Callable[..., Any]]] = {
    "band": (partial(workloads.band, 100_000), _band),
    "poisson": (partial(workloads.poisson, 5_000, 50_000), _poisson),
    "network": (partial(workloads.network, 10_000, 40_000), _network),
}


def _casadi_hessian(objective: Callable[..., Any], w: Workload, kind: Any) -> Callable[[], Any]:
    """Evaluates into one buffer, so that no conversion is timed."""
    x = kind.sym("x", w.x.size)
    matrix = casadi.hessian(objective(x, *map(np.asarray, w.args)), x)[0]
    buffer, evaluate = casadi.Function("hessian", [x], [matrix]).buffer()
    point, values = np.array(w.x), np.empty(matrix.nnz())
    buffer.set_arg(0, memoryview(point))
    buffer.set_res(0, memoryview(values))

    def run(keep_alive: Any = (buffer, point)) -> np.ndarray:
        evaluate()
        return values

    return run


def beside_casadi() -> str:
    rows = []
    for name, (build, objective) in _IN_CASADI.items():
        w = build()
        hess, seconds = timed(shj.prepare_hessian, w.f, w.x, w.args)
        calls = {"ours": partial(hess.values, w.x, *w.args)}
        expected, first = timed(calls["ours"])
        set_up = [seconds + first]
        for kind in (casadi.SX, casadi.MX):
            calls[kind.__name__], seconds = timed(_casadi_hessian, objective, w, kind)
            np.testing.assert_allclose(calls[kind.__name__](), expected, rtol=1e-9, atol=1e-12)
            set_up.append(seconds)
        rows.append([name, w.x.size, *(1e3 * t for t in race(calls).values()), *set_up])
    who = ("prepared", "CasADi SX", "CasADi MX")
    return table(["", "variables", *(f"{w}, {u}" for u in ("ms", "set-up, s") for w in who)], rows)


TABLES = {"dense": dense, "casadi": beside_casadi}
