"""The constraints of every CUTEst problem in `sif2jax` that has some: is their Jacobian right?"""

import dataclasses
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
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj

from .cutest_routes import CHECK_WARNINGS, listing, names_with
from .measure import table

_RIGHT = 1e-9
# A few are written as a Python loop over scalars, which XLA had not compiled after ten minutes.
_MOST_OPERATIONS = 20_000
# By the field that sets a problem's size.
_SMALL_SIZES = {"n": 101, "P": 10}


@cache
def problems() -> dict[str, Any]:
    import sif2jax

    listed = (
        *sif2jax.constrained_minimisation_problems,
        *sif2jax.constrained_quadratic_problems,
        *sif2jax.nonlinear_equations_problems,
    )
    return {problem.name: problem for problem in listed}


def _product_error(jac: shj.SparseJacobian, product: Callable[..., Any], x0: jax.Array) -> float:
    """The worst relative error of J @ v, over random points and the rows that are finite there."""
    rng, errors = np.random.default_rng(0), []
    for spread in (0.3, 0.1, 0.01):
        x = x0 + spread * rng.normal(size=x0.shape) * np.where(x0 == 0, 1, abs(x0))
        v = rng.normal(size=x0.shape)
        expected, matrix = np.asarray(product(x, v)), jac.to_scipy(jac.values(x))
        if (finite := np.isfinite(expected)).any():
            scale = max((abs(matrix) @ abs(v))[finite].max(), np.finfo(float).tiny)
            errors.append(abs(matrix @ v - expected)[finite].max() / scale)
    return float(np.max(errors)) if errors else np.nan


def _measure(name: str) -> dict[str, Any]:
    problem = problems()[name]
    jax.clear_caches()
    row: dict[str, Any] = {"name": name}
    if len(jax.make_jaxpr(problem.constraint)(problem.y0).eqns) > _MOST_OPERATIONS:
        size = {k: small for k, small in _SMALL_SIZES.items() if k in vars(problem)}
        problem, row["shrunk"] = dataclasses.replace(problem, **size), True
    x0, f = jnp.asarray(problem.y0, float), problem.constraint
    product = jax.jit(lambda x, v: ravel_pytree(jax.jvp(f, (x,), (v,))[1])[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", CHECK_WARNINGS)
        try:
            engines = [shj.prepare_jacobian(f, x0)]
        except shj.PatternError:
            return row | {"refused": True}
        row["route"] = engines[0]._route.name
        other = "coloring" if row["route"] == "kernels" else "kernels"
        engines.append(shj.prepare_jacobian(f, x0, route=other, check=False))
    row["wholly"] = not any("the rest" in repr(jac) for jac in engines)
    row["right"] = all(_product_error(jac, product, x0) <= _RIGHT for jac in engines)
    row["warned"] = bool(caught)
    print(row, *engines, *(own.message for own in caught), file=sys.stderr, flush=True)
    return row


def run() -> str:
    # Nothing is timed, so every core can work.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return summary(list(pool.map(_measure, problems())))


def summary(rows: list[dict[str, Any]]) -> str:
    names, listed = partial(names_with, rows), partial(listing, rows)
    facts = {
        "Problems": len(rows),
        "Too long for XLA, and so run with about 100 variables": listed("shrunk", True),
        "Refused as dense": listed("refused", True),
        "`J @ v` right to 1e-9, by kernels and by coloring": len(names("right", True)),
        "`J @ v` not so": listed("right", False),
        "Warned of by the check": listed("warned", True),
        "Can go wholly through kernels": len(names("wholly", True)),
        "`auto` takes `kernels`": len(names("route", "kernels")),
    }
    return table(["", ""], facts.items())


TABLES = {"cutest constraints": run}
