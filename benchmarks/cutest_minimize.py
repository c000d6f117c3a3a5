"""`minimize` beside Ipopt, on the constrained CUTEst problems in `sif2jax`."""

import json
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj

from .constrained import Problem
from .cutest_routes import listing
from .measure import CACHE, geometric_mean, table
from .nonlinear_program import Program, minimized

# Larger problems, and those written as long Python loops over scalars, take minutes each.
_MOST_UNKNOWNS, _MOST_OPERATIONS, _MOST_ENTRIES = 15_000, 5_000, 300_000
_MOST_STEPS = 500
# A problem also counts as too large if Ipopt ends at this limit on its time, with this code.
_MOST_SECONDS, _OUT_OF_TIME = 15.0, -4
# The independent test's limits on the violation, on stationarity and on complementarity.
_LIMITS = 1e-6, 1e-5, 1e-5
# Ipopt's codes for a solution, and for one of "acceptable" accuracy.
_IPOPT_SOLVED = 0, 1


@cache
def sources() -> dict[str, Any]:
    import sif2jax

    listed = *sif2jax.constrained_minimisation_problems, *sif2jax.constrained_quadratic_problems
    return {problem.name: problem for problem in listed}


def problem_of(source: Any) -> Problem | None:
    """Returns None for a problem that is too large. An inequality of `sif2jax` is at least zero."""
    x0, args = jnp.asarray(source.y0, float), source.args
    if x0.size > _MOST_UNKNOWNS:
        return None

    def f(x: jax.Array) -> jax.Array:
        return jnp.asarray(source.objective(x, args), float)

    def c(x: jax.Array) -> Any:
        return jax.tree.map(lambda a: jnp.asarray(a, float), tuple(source.constraint(x)))

    traced, (_, shapes) = jax.make_jaxpr(lambda x: (f(x), c(x)), return_shape=True)(x0)
    sizes = [sum(leaf.size for leaf in jax.tree.leaves(part)) for part in shapes]
    if x0.size + sum(sizes) > _MOST_UNKNOWNS or len(traced.eqns) > _MOST_OPERATIONS:
        return None
    most = tuple(
        jax.tree.map(lambda leaf, value=value: np.full(leaf.shape, value), part)
        for part, value in zip(shapes, (0, np.inf), strict=True)
    )
    bounds = (-np.inf, np.inf) if source.bounds is None else tuple(source.bounds)
    return Problem(f, x0, (), bounds, c, (0.0, most), np.nan)


def ours(problem: Problem, program: Program) -> dict[str, Any]:
    result = minimized(problem, max_steps=_MOST_STEPS)
    errors = program.errors(result.x, result.multipliers, result.bound_multipliers)
    facts = {"ending": result.message.split(":")[0], "steps": int(result.steps), "errors": errors}
    return facts | {"value": float(result.value), "solved": bool(result.converged)}


def ipopt(program: Program) -> dict[str, Any]:
    import cyipopt

    x, report = program.by_peer(cyipopt, max_iter=_MOST_STEPS, max_cpu_time=_MOST_SECONDS)
    errors = program.errors(x, report["mult_g"], report["mult_x_U"] - report["mult_x_L"])
    facts = {"ending": int(report["status"]), "steps": report["steps"], "errors": errors}
    return facts | {"value": float(report["obj_val"]), "solved": report["status"] in _IPOPT_SOLVED}


def _measure(name: str) -> dict[str, Any]:
    jax.clear_caches()
    if (problem := problem_of(sources()[name])) is None:
        return {"name": name, "is_large": True}
    program = Program(problem)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if program.jac.cols.size + program.hess.cols.size > _MOST_ENTRIES:
                return {"name": name, "is_large": True}
        except shj.PatternError:
            return {"name": name, "is_large": True}
        if (peer := ipopt(program))["ending"] == _OUT_OF_TIME:
            return {"name": name, "is_large": True}
        row = {"name": name, "ours": ours(problem, program), "ipopt": peer}
    print(json.dumps(row), file=sys.stderr, flush=True)
    return row


def summary(everything: list[dict[str, Any]]) -> str:
    rows = [row for row in everything if "ours" in row]
    common = [row for row in rows if row["ours"]["solved"] and row["ipopt"]["solved"]]
    lines = []
    for title, own, other in (("`minimize`", "ours", "ipopt"), ("Ipopt", "ipopt", "ours")):
        solved = [row for row in rows if row[own]["solved"]]
        confirmed = sum(np.less_equal(row[own]["errors"], _LIMITS).all() for row in solved)
        alone = [{"name": row["name"], "alone": not row[other]["solved"]} for row in solved]
        steps = geometric_mean(max(row[own]["steps"], 1) for row in common)
        lines.append([title, len(solved), int(confirmed), steps, listing(alone, "alone", True)])
    header = ["", f"solved, of {len(rows)}", "confirmed", "steps", "solved by it alone"]
    return f"{table(header, lines)}\n\nA further {len(everything) - len(rows)} are too large."


def run() -> str:
    # Nothing is timed, so every core can work.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        rows = list(pool.map(_measure, sources()))
    CACHE.mkdir(exist_ok=True)
    (CACHE / "cutest_minimize.json").write_text(json.dumps(rows, indent=1))
    return summary(rows)


TABLES = {"cutest minimize": run}
