"""Each workload's time over the floor: one gradient, plus writing the result."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj

from .measure import geometric_mean, isolated, race, table, timed
from .other_fields import OTHER_FIELDS
from .workloads import APPLIED, SUITE, Workload

WORKLOADS = SUITE | APPLIED


def beside_the_floor(w: Workload, engines: dict[str, shj.SparseHessian]) -> dict[str, float]:
    """In milliseconds. All must agree with the first."""
    args, first = (w.x, *w.args), jax.tree.leaves(w.x)[0].ravel()
    hess = next(iter(engines.values()))
    expected = hess.values(*args)
    calls = {
        "gradient": partial(jax.jit(jax.grad(w.f)), *args),
        "writing": partial(jax.jit(lambda x: jnp.full(hess.cols.size, x[0])), first),
    }
    for label, engine in engines.items():
        calls[label] = partial(jax.jit(lambda hess, *args: hess.values(*args)), engine, *args)
        np.testing.assert_allclose(calls[label](), expected, atol=1e-10 * abs(expected).max())
    times = {label: 1e3 * seconds for label, seconds in race(calls, 11).items()}
    return times | {"floor": times["gradient"] + times["writing"]}


def _measure(name: str) -> list[Any]:
    w = (WORKLOADS | OTHER_FIELDS)[name]()
    hess, set_up = timed(shj.prepare_hessian, w.f, w.x, w.args)
    set_up += timed(hess.values, w.x, *w.args)[1]
    engines = {"default": hess, "in JAX": shj.prepare_hessian(w.f, w.x, w.args, native=False)}
    times = beside_the_floor(w, engines)
    ratios = [times[label] / times["floor"] for label in engines]
    return [name, hess.cols.size, set_up, times["floor"], times["default"], *ratios]


def _measure_tuned(name: str) -> list[Any]:
    w = WORKLOADS[name]()
    plain = shj.sparse_hessian(jax.grad(w.f), w.pattern)
    hess, tuning = timed(plain.tune, w.x, *w.args)
    first_call = timed(hess.values, w.x, *w.args)[1]
    times = beside_the_floor(w, {"untuned": plain, "tuned": hess})
    ratios = [times[label] / times["floor"] for label in ("untuned", "tuned")]
    return [name, hess._route.name, tuning, first_call, times["floor"], times["tuned"], *ratios]


def tuned() -> str:
    rows = [isolated(_measure_tuned, name) for name in WORKLOADS]
    means = [f"**{geometric_mean(row[k] for row in rows):.2f}**" for k in (-2, -1)]
    header = ["", "route", "`tune`, s", "first call, s", "floor, ms", "tuned, ms"]
    header += ["untuned over the floor", "tuned over the floor"]
    return table(header, [*rows, ["mean", "", "", "", "", "", *means]])


def over_the_floor(names: Iterable[str]) -> str:
    rows = [isolated(_measure, name) for name in names]
    means = [f"**{geometric_mean(row[k] for row in rows):.2f}**" for k in (-2, -1)]
    header = ["", "entries", "set-up, s", "floor, ms", "prepared, ms", "over the floor"]
    return table([*header, "with `native=False`"], [*rows, ["mean", "", "", "", "", *means]])


TABLES = {
    "floor": partial(over_the_floor, WORKLOADS),
    "tuned": tuned,
    "other fields": partial(over_the_floor, OTHER_FIELDS),
}
