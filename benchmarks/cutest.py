"""Every unconstrained CUTEst problem in `sif2jax`: detection, both routes, and Newton."""

import json
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import asdex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import sparse_hess_jax as shj

from .measure import CACHE, geometric_mean, race, table, timed

_ASDEX_SECONDS = 12
_LARGE = 1_000
_NEWTON_STEPS = 300
# Past this many entries, a pattern of long rows needs tens of thousands of colors.
_MOST_EVALUATED = 50_000_000


@contextmanager
def _deadline(seconds: int) -> Iterator[None]:
    def expire(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, expire)
    # It repeats, in case a handler on the way swallows the first.
    signal.setitimer(signal.ITIMER_REAL, seconds, 0.5)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _cold(detect: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    jax.clear_caches()
    return timed(detect, *args)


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
        with _deadline(_ASDEX_SECONDS):
            theirs, row["asdex_seconds"] = _cold(asdex.hessian_sparsity, f, x0)
        marks = sp.coo_array((np.ones(len(theirs.rows)), (theirs.rows, theirs.cols)), theirs.shape)
        row["asdex_nnz"] = shj.Pattern(marks).nnz
    except Exception as error:
        row["asdex_failed"] = type(error).__name__

    product = jax.jit(lambda x, v: jax.jvp(jax.grad(f), (x,), (v,))[1])
    if pattern.nnz > _MOST_EVALUATED:
        return row | {"covers": _covers_some_columns(pattern, product, x0)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "The prepared Hessian differs")
        hess = shj.prepare_hessian(f, x0)
    if caught:
        row["warned"] = str(caught[0].message)
    row["error"] = _product_error(hess, product, x0)
    if "term by term" in repr(hess):
        plain = shj.sparse_hessian(jax.grad(f), hess.coloring)
        row["error"] = float(np.max([row["error"], _product_error(plain, product, x0)]))
        values = jax.jit(lambda engine, x: engine.values(x))
        times = race({"terms": partial(values, hess, x0), "plain": partial(values, plain, x0)}, 3)
        row["speed_up"] = times["plain"] / times["terms"]
    if pattern.nnz <= pattern.n**2 / 10:
        result = shj.newton(f, x0, hessian=hess, max_steps=_NEWTON_STEPS)
        row["status"] = result.message
    return row


def run(names: list[str] | None = None) -> str:
    import sif2jax

    shj.detect_pattern(lambda x: jnp.sum(x**2), np.ones(2))
    rows = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Hessian is dense")
        # The package lists some problems twice.
        for problem in {p.name: p for p in sif2jax.unconstrained_minimisation_problems}.values():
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

    both, split = having("asdex_nnz"), having("speed_up")
    unsolved = [row for row in having("status") if row["status"] != "converged"]
    facts = {
        "Problems": len(rows),
        "Refused as dense, with the cause": listed(having("refused")),
        "`H @ v` right to 1e-9": sum(row["error"] <= 1e-9 for row in having("error")),
        "`H @ v` not so": listed([row for row in having("error") if not row["error"] <= 1e-9]),
        "Warned of by the check": listed(having("warned")),
        "Too large to evaluate, but the pattern covers 100 true columns": listed(
            [row for row in having("covers") if row["covers"]]
        ),
        "Pattern larger than asdex's": listed([r for r in both if r["nnz"] > r["asdex_nnz"]]),
        "Pattern smaller than asdex's": sum(r["nnz"] < r["asdex_nnz"] for r in both),
        f"Found by us, but not by asdex in {_ASDEX_SECONDS} s": listed(having("asdex_failed")),
        "Our slowest detection, s": max(row["seconds"] for row in having("seconds")),
        f"Detection speed over asdex, n ≥ {_LARGE:,}": spread(
            [row["asdex_seconds"] / row["seconds"] for row in both if row["n"] >= _LARGE]
        ),
        "Take the term-by-term route": len(split),
        "Its speed over plain coloring": spread([row["speed_up"] for row in split]),
        f"The same for n ≥ {_LARGE:,}": spread([r["speed_up"] for r in split if r["n"] >= _LARGE]),
        "Sparse (at most a tenth full)": len(having("status")),
        f"Of those, `newton` solves in {_NEWTON_STEPS} steps": len(having("status"))
        - len(unsolved),
    }
    for status in sorted({row["status"] for row in unsolved}):
        facts[f"Ends with: {status}"] = listed([row for row in unsolved if row["status"] == status])
    return table(["", ""], facts.items())


TABLES = {"cutest": run}
