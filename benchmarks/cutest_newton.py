"""`newton` on the sparse CUTEst problems in `sif2jax`, beside Ipopt and L-BFGS-B."""

import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import sparse_hess_jax as shj

from .cutest_routes import MOST_EVALUATED
from .measure import CACHE, geometric_mean, table

_GTOL, _STEPS = 1e-6, 300
# Its steps are far cheaper.
_LBFGS_STEPS = 10_000
_PEER_SECONDS = 100


class _Problem:
    def __init__(self, source: Any, is_bounded: bool) -> None:
        self.name, self.x0, args = source.name, np.asarray(source.y0, float), source.args
        self.f = lambda x: source.objective(x, args)
        sides = source.bounds if is_bounded else (-np.inf, np.inf)
        self.sides = tuple(np.broadcast_to(np.asarray(s, float), self.x0.shape) for s in sides)
        self.bounds = self.sides if is_bounded else None
        self.evaluate = jax.jit(jax.value_and_grad(self.f))

    def norm(self, x: np.ndarray) -> float:
        """Of the projected gradient: the one test for all."""
        lower, upper = self.sides
        gradient = np.asarray(self.evaluate(x)[1])
        return float(np.linalg.norm(np.clip(gradient, x - upper, x - lower)))


def _sparse_problems(is_bounded: bool) -> Iterator[tuple[_Problem, shj.SparseHessian]]:
    import sif2jax

    listed = sif2jax.unconstrained_minimisation_problems
    if is_bounded:
        listed = (*sif2jax.bounded_minimisation_problems, *sif2jax.bounded_quadratic_problems)
    for source in {source.name: source for source in listed}.values():
        problem = _Problem(source, is_bounded)
        most = min(problem.x0.size**2 // 10, MOST_EVALUATED)
        if most < problem.x0.size:
            continue
        try:
            is_sparse = shj.detect_pattern(problem.f, problem.x0, max_entries=most).nnz <= most
        except shj.PatternError:
            continue
        if is_sparse:
            yield problem, shj.prepare_hessian(problem.f, problem.x0)
        jax.clear_caches()


def _newton(problem: _Problem, hess: shj.SparseHessian, gtol: float | None) -> dict[str, Any]:
    x0, options = jnp.asarray(problem.x0), {"gtol": gtol, "max_steps": _STEPS}
    result = shj.newton(problem.f, x0, bounds=problem.bounds, hessian=hess, **options)
    norm = problem.norm(np.asarray(result.x))
    return {"steps": int(result.steps), "norm": norm, "ending": result.message}


class _Watch:
    """It ends a peer's run at the first iterate that passes the test."""

    def __init__(self, problem: _Problem) -> None:
        self._problem, self._start = problem, time.perf_counter()
        self.outcome: dict[str, Any] = {"steps": -1, "norm": np.inf, "ending": "ended"}

    def goes_on(self, x: np.ndarray) -> bool:
        self.outcome["steps"] += 1
        self.outcome["norm"] = float(np.fmin(self.outcome["norm"], self._problem.norm(x)))
        if time.perf_counter() - self._start > _PEER_SECONDS:
            self.outcome["ending"] = "cut off"
        return self.outcome["norm"] > _GTOL and self.outcome["ending"] != "cut off"


def _ipopt(problem: _Problem, hess: shj.SparseHessian) -> dict[str, Any]:
    import cyipopt

    watch, is_lower, latest = _Watch(problem), hess.rows >= hess.cols, [problem.x0]

    def gradient(x: np.ndarray) -> jax.Array:
        latest[0] = x.copy()
        return problem.evaluate(x)[1]

    callbacks = SimpleNamespace(
        objective=lambda x: problem.evaluate(x)[0],
        gradient=gradient,
        hessianstructure=lambda: (hess.rows[is_lower], hess.cols[is_lower]),
        hessian=lambda x, _, factor: factor * np.asarray(hess.values(x))[is_lower],
        intermediate=lambda *_: watch.goes_on(latest[0]),
    )
    solver = cyipopt.Problem(problem.x0.size, 0, callbacks, *problem.sides)
    # Its own stops are off. QAMD is MUMPS's ordering for patterns with dense rows.
    options = {"tol": 1e-30, "acceptable_iter": 0, "bound_relax_factor": 0.0, "max_iter": _STEPS}
    for name, value in (options | {"mumps_pivot_order": 6, "print_level": 0, "sb": "yes"}).items():
        solver.add_option(name, value)
    solver.solve(problem.x0)
    return watch.outcome


def _lbfgs(problem: _Problem, _: shj.SparseHessian) -> dict[str, Any]:
    watch, x0 = _Watch(problem), np.clip(problem.x0, *problem.sides)

    def after_step(x: np.ndarray) -> None:
        if not watch.goes_on(x):
            raise StopIteration

    if watch.goes_on(x0):
        scipy.optimize.minimize(
            lambda x: tuple(map(np.array, problem.evaluate(x))),
            x0,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(*problem.sides),
            callback=after_step,
            options={"ftol": 0, "gtol": 0, "maxiter": _LBFGS_STEPS, "maxfun": 10**6},
        )
    return watch.outcome


_OURS, _BY_DEFAULT = f"`newton`, `gtol={_GTOL:.0e}`".replace("e-0", "e-"), "`newton`, by default"
_SOLVERS: dict[str, Callable[..., dict[str, Any]]] = {
    _OURS: lambda *given: _newton(*given, _GTOL),
    _BY_DEFAULT: lambda *given: _newton(*given, None),
    "Ipopt": _ipopt,
    "L-BFGS-B": _lbfgs,
}


def measure(is_bounded: bool, solvers: list[str]) -> dict[str, dict[str, Any]]:
    rows = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Hessian is dense")
        for problem, hess in _sparse_problems(is_bounded):
            row = {name: _SOLVERS[name](problem, hess) for name in solvers}
            rows[problem.name] = row | {"start": problem.norm(np.clip(problem.x0, *problem.sides))}
            print(problem.name, json.dumps(rows[problem.name]), file=sys.stderr, flush=True)
    return rows


def summary(rows: dict[str, dict[str, Any]], solvers: list[str]) -> str:
    def listed(names: list[str]) -> str:
        return ", ".join(names) or "none"

    def passes(problem: str, solver: str) -> bool:
        return bool(rows[problem][solver]["norm"] <= _GTOL)

    common = [name for name in rows if all(passes(name, solver) for solver in solvers)]
    lines = []
    for solver in solvers:
        failed = [
            name + " (cut off)" * (row[solver]["ending"] == "cut off")
            for name, row in rows.items()
            if not passes(name, solver)
        ]
        steps = geometric_mean(max(rows[name][solver]["steps"], 1) for name in common)
        lines.append([solver, len(rows) - len(failed), steps, listed(failed)])
    notes = []
    for solver in (_OURS, _BY_DEFAULT):
        claimed = [
            f"{name} ({row[solver]['norm']:.0e}, from {row['start']:.0e})"
            for name, row in rows.items()
            if row[solver]["ending"] == "converged" and not passes(name, solver)
        ]
        notes.append(f"- {solver} says converged where the test fails: {listed(claimed)}.")
    header = ["", f"solved, of {len(rows)}", "steps", "not solved"]
    return "\n".join([table(header, lines), "", *notes])


def _section(is_bounded: bool) -> str:
    solvers = [name for name in _SOLVERS if is_bounded or name != "L-BFGS-B"]
    rows = measure(is_bounded, solvers)
    CACHE.mkdir(exist_ok=True)
    name = "bounded" if is_bounded else "unconstrained"
    (CACHE / f"cutest_{name}.json").write_text(json.dumps(rows, indent=1))
    return summary(rows, solvers)


TABLES = {"cutest newton": lambda: _section(False), "cutest bounded": lambda: _section(True)}
