"""Every unconstrained CUTEst problem in `sif2jax`: its route, and whether that is right."""

import multiprocessing
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj

from .measure import table

# Past this many entries, a pattern of long rows needs tens of thousands of colors.
MOST_EVALUATED = 50_000_000
_RIGHT = 1e-9
# How each warning of the built-in check starts.
CHECK_WARNINGS = "The prepared|On the route|The index"


@cache
def problems() -> dict[str, Any]:
    import sif2jax

    # The package lists some problems twice.
    return {problem.name: problem for problem in sif2jax.unconstrained_minimisation_problems}


def _product_error(hess: shj.SparseHessian, product: Callable[..., Any], x0: jax.Array) -> float:
    """The worst relative error of H @ v, over random points where the true product is finite."""
    rng, errors = np.random.default_rng(0), []
    for spread in (0.3, 0.1, 0.01):
        x = x0 + spread * rng.normal(size=x0.shape) * np.where(x0 == 0, 1, abs(x0))
        v = rng.normal(size=x0.shape)
        expected, matrix = np.asarray(product(x, v)), hess.to_scipy(hess.values(x))
        if np.isfinite(expected).all():
            scale = max((abs(matrix) @ abs(v)).max(), np.finfo(float).tiny)
            errors.append(abs(matrix @ v - expected).max() / scale)
    return float(np.max(errors)) if errors else np.nan


def _covers_some_columns(pattern: shj.Pattern, product: Callable[..., Any], x0: jax.Array) -> bool:
    rng, matrix = np.random.default_rng(0), pattern.to_scipy()
    x = x0 + 0.1 * rng.normal(size=x0.shape)
    return all(
        np.isin(np.flatnonzero(product(x, np.eye(1, x.size, j)[0])), matrix[[j]].indices).all()
        for j in rng.choice(x.size, 100)
    )


def _measure(name: str) -> dict[str, Any]:
    problem = problems()[name]
    x0, args = jnp.asarray(problem.y0, float), problem.args

    def f(x: jax.Array) -> jax.Array:
        return problem.objective(x, args)

    jax.clear_caches()
    row: dict[str, Any] = {"name": name}
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(f), (x,), (v,))[1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", CHECK_WARNINGS)
        try:
            pattern = shj.detect_pattern(f, x0)
        except shj.PatternError:
            return row | {"refused": True}
        if pattern.nnz > MOST_EVALUATED:
            return row | {"covers": _covers_some_columns(pattern, product, x0)}
        engines = [shj.prepare_hessian(f, x0)]
        row["route"] = engines[0]._route.name
        if row["route"] != "kernels":
            engines.append(shj.prepare_hessian(f, x0, route="kernels"))
    row["wholly"], row["warned"] = "the rest" not in repr(engines[-1]), bool(caught)
    row["same"] = all(hess.pattern == pattern for hess in engines)
    row["right"] = all(_product_error(hess, product, x0) <= _RIGHT for hess in engines)
    print(row, engines[-1], *(own.message for own in caught), file=sys.stderr, flush=True)
    return row


def run() -> str:
    # Nothing is timed, so every core can work.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return summary(list(pool.map(_measure, problems())))


def names_with(rows: list[dict[str, Any]], key: str, value: object) -> list[str]:
    return [row["name"] for row in rows if row.get(key) == value]


def listing(rows: list[dict[str, Any]], key: str, value: object) -> str:
    found = names_with(rows, key, value)
    return f"{len(found)}: {', '.join(found)}" if found else "0"


def summary(rows: list[dict[str, Any]]) -> str:
    names, listed = partial(names_with, rows), partial(listing, rows)
    facts = {
        "Problems": len(rows),
        "Refused as dense": listed("refused", True),
        "Too large to evaluate, but the pattern covers 100 true columns": listed("covers", True),
        "`H @ v` right to 1e-9, by `auto` and by `kernels`": len(names("right", True)),
        "`H @ v` not so": listed("right", False),
        "Another structure than `detect_pattern` gives": listed("same", False),
        "Warned of by the check": listed("warned", True),
        "Can go wholly through kernels": len(names("wholly", True)),
    }
    facts |= {f"`auto` takes `{r}`": len(names("route", r)) for r in ("kernels", "coloring")}
    return table(["", ""], facts.items())


TABLES = {"cutest routes": run}
