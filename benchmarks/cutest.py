"""Every unconstrained CUTEst problem in `sif2jax`: detection beside asdex."""

import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import asdex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import sparse_hess_jax as shj

from .cutest_routes import problems
from .measure import CACHE, deadline, geometric_mean, table, timed

_ASDEX_SECONDS = 12
_LARGE = 1_000


def _cold(detect: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    jax.clear_caches()
    return timed(detect, *args)


def _measure(problem: Any) -> dict[str, Any]:
    x0, args = jnp.asarray(problem.y0, float), problem.args

    def f(x: jax.Array) -> jax.Array:
        return problem.objective(x, args)

    row: dict[str, Any] = {"name": problem.name, "n": x0.size}
    try:
        pattern, row["seconds"] = _cold(shj.detect_pattern, f, x0)
    except shj.PatternError as error:
        return row | {"refused": str(error)}
    row["nnz"] = pattern.nnz
    try:
        with deadline(_ASDEX_SECONDS):
            theirs, row["asdex_seconds"] = _cold(asdex.hessian_sparsity, f, x0)
        marks = sp.coo_array((np.ones(len(theirs.rows)), (theirs.rows, theirs.cols)), theirs.shape)
        row["asdex_nnz"] = shj.Pattern(marks).nnz
    except Exception as error:
        row["asdex_failed"] = type(error).__name__
    return row


def run(names: list[str] | None = None) -> str:
    shj.detect_pattern(lambda x: jnp.sum(x**2), np.ones(2))
    rows = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Hessian is dense")
        for problem in problems().values():
            if not names or problem.name in names:
                row, seconds = timed(_measure, problem)
                print(row, f"{seconds:.1f} s", file=sys.stderr, flush=True)
                rows.append(row)
    CACHE.mkdir(exist_ok=True)
    (CACHE / "cutest.json").write_text(json.dumps(rows, indent=1))
    return _summary(rows)


def _summary(rows: list[dict[str, Any]]) -> str:
    def having(key: str) -> list[dict[str, Any]]:
        return [row for row in rows if key in row]

    def listed(chosen: list[dict[str, Any]]) -> str:
        return f"{len(chosen)}" + (": " + ", ".join(r["name"] for r in chosen) if chosen else "")

    def spread(ratios: list[float]) -> str:
        mean = geometric_mean(ratios)
        return (
            f"{mean:.1f} times over {len(ratios)} problems ({min(ratios):.1f} to {max(ratios):.0f})"
        )

    both = having("asdex_nnz")
    facts = {
        "Problems": len(rows),
        "Refused as dense, with the cause": listed(having("refused")),
        "Pattern larger than asdex's": listed([r for r in both if r["nnz"] > r["asdex_nnz"]]),
        "Pattern smaller than asdex's": sum(r["nnz"] < r["asdex_nnz"] for r in both),
        f"Found by us, but not by asdex in {_ASDEX_SECONDS} s": listed(having("asdex_failed")),
        "Our slowest detection, s": max(row["seconds"] for row in having("seconds")),
        f"Detection speed over asdex, n ≥ {_LARGE:,}": spread(
            [row["asdex_seconds"] / row["seconds"] for row in both if row["n"] >= _LARGE]
        ),
    }
    return table(["", ""], facts.items())


TABLES = {"cutest": run}
