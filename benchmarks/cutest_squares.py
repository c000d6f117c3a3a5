"""`least_squares` beside SciPy's, on the sparse systems of equations of CUTEst in `sif2jax`."""

import json
import sys
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse as sp
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj

from .measure import deadline, table

# A point solves a problem if no residual is larger than the first of these. It also does if the
# cosine between the residuals and each free column of the Jacobian is at most the second.
_RESIDUAL, _COSINE = 1e-6, 1e-4
_MOST_ENTRIES = 2_000_000
# Our time includes preparing and compiling.
_OUR_SECONDS, _PEER_SECONDS = 60, 10
# A few problems are written as Python loops over thousands of elements, which take minutes in JAX.
_TRACING_SECONDS, _MOST_OPERATIONS = 2, 2_000


class _Problem:
    def __init__(self, source: Any) -> None:
        self.r = lambda x: ravel_pytree(source.constraint(x)[0])[0]
        x0, self.bounds = np.asarray(source.y0, float), source.bounds
        sides = (-np.inf, np.inf) if self.bounds is None else self.bounds
        self.lower, self.upper = (np.broadcast_to(np.asarray(s, float), x0.shape) for s in sides)
        self.x0, self.most = (
            np.clip(x0, self.lower, self.upper),
            min(x0.size**2 // 10, _MOST_ENTRIES),
        )

    def prepare(self) -> bool:
        """Prepares the Jacobian, and returns whether `JᵀJ` is at most a tenth full."""
        try:
            with deadline(_TRACING_SECONDS):
                if len(jax.make_jaxpr(self.r)(self.x0).eqns) > _MOST_OPERATIONS:
                    return False
            self._jac = shj.prepare_jacobian(self.r, self.x0, max_entries=self.most, check=False)
        except (shj.PatternError, TimeoutError):
            return False
        self.residuals = jax.jit(self.r)
        if np.diff(self._jac.indptr).max() ** 2 > self.most:
            return False
        marks = self._jac.to_scipy(np.ones(self._jac.cols.size))
        return bool((marks.T @ marks).nnz <= self.most)

    def jacobian(self, x: np.ndarray) -> sp.csr_array:
        return self._jac.to_scipy(self._jac.values(x))

    def judged(self, x: np.ndarray) -> dict[str, Any]:
        r, jacobian = np.asarray(self.residuals(x)), self.jacobian(x)
        norms, gradient = sp.linalg.norm(jacobian, axis=0), jacobian.T @ r
        squares = norms * norms
        # A slope counts only as far as a step along it stays within the bounds.
        gradient = np.clip(gradient, squares * (x - self.upper), squares * (x - self.lower))
        # A column that vanishes at the minimum, as that of `x**2 + 1` does, has no direction.
        counts = norms > np.finfo(float).eps * norms.max()
        cosine = np.max(abs(gradient[counts]) / norms[counts], initial=0) / np.linalg.norm(r)
        passes = bool(abs(r).max() <= _RESIDUAL or cosine <= _COSINE)
        return {"passes": passes, "cost": float(r @ r / 2), "cosine": float(cosine)}


def _ours(problem: _Problem) -> dict[str, Any]:
    try:
        with deadline(_OUR_SECONDS):
            result = shj.least_squares(problem.r, jnp.asarray(problem.x0), bounds=problem.bounds)
    except TimeoutError:
        return {"passes": False, "claims": False, "cut off": True}
    outcome = {"claims": bool(result.converged), "steps": int(result.steps)}
    return problem.judged(np.asarray(result.x)) | outcome


def _scipy(problem: _Problem) -> dict[str, Any]:
    """SciPy refuses variables that equal bounds fix, so they are left out."""
    is_free, end = problem.lower < problem.upper, time.perf_counter() + _PEER_SECONDS
    latest = [problem.x0]

    def whole(free: np.ndarray) -> np.ndarray:
        x = problem.x0.copy()
        x[is_free] = free
        return x

    def jacobian(free: np.ndarray) -> sp.csr_array:
        latest[0] = whole(free)
        if time.perf_counter() > end:
            raise TimeoutError
        return problem.jacobian(latest[0])[:, is_free]

    try:
        result = scipy.optimize.least_squares(
            lambda free: np.array(problem.residuals(whole(free))),
            problem.x0[is_free],
            jacobian,
            (problem.lower[is_free], problem.upper[is_free]),
        )
    except TimeoutError:
        return problem.judged(latest[0]) | {"claims": False, "cut off": True}
    return problem.judged(whole(result.x)) | {"claims": bool(result.success)}


_SOLVERS = {"`least_squares`": _ours, "SciPy": _scipy}


def measure() -> dict[str, dict[str, Any]]:
    import sif2jax

    rows = {}
    for name, source in {p.name: p for p in sif2jax.nonlinear_equations_problems}.items():
        with warnings.catch_warnings(action="ignore"):
            problem = _Problem(source)
            if problem.most >= problem.x0.size and problem.prepare():
                rows[name] = {solver: run(problem) for solver, run in _SOLVERS.items()}
                print(name, problem.x0.size, json.dumps(rows[name]), file=sys.stderr, flush=True)
                jax.clear_caches()
    return rows


def summary(rows: dict[str, dict[str, Any]]) -> str:
    lines = []
    for solver in _SOLVERS:
        failed = {name: row[solver] for name, row in rows.items() if not row[solver]["passes"]}
        claimed = [name for name, outcome in failed.items() if outcome["claims"]]
        others = [n + "*" * ("cut off" in o) for n, o in failed.items() if n not in claimed]
        lists = (", ".join(names).replace("*", "\\*") or "none" for names in (claimed, others))
        lines.append([solver, len(rows) - len(failed), *lists])
    return table(["", f"solved, of {len(rows)}", "not solved, but claimed", "not solved"], lines)


TABLES = {"cutest squares": lambda: summary(measure())}
