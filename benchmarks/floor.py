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
from .workloads import APPLIED, SUITE

WORKLOADS = SUITE | APPLIED


def _measure(name: str) -> list[Any]:
    w = (WORKLOADS | OTHER_FIELDS)[name]()
    args, first = (w.x, *w.args), jax.tree.leaves(w.x)[0].ravel()
    hess, set_up = timed(shj.prepare_hessian, w.f, w.x, w.args)
    expected, first_call = timed(hess.values, *args)
    engines = {"default": hess, "in JAX": shj.prepare_hessian(w.f, w.x, w.args, native=False)}
    calls = {
        "gradient": partial(jax.jit(jax.grad(w.f)), *args),
        "writing": partial(jax.jit(lambda x: jnp.full(hess.cols.size, x[0])), first),
    }
    for label, engine in engines.items():
        calls[label] = partial(jax.jit(lambda hess, *args: hess.values(*args)), engine, *args)
        np.testing.assert_allclose(calls[label](), expected, atol=1e-10 * abs(expected).max())
    times = {label: 1e3 * seconds for label, seconds in race(calls, 11).items()}
    floor = times["gradient"] + times["writing"]
    ratios = [times[label] / floor for label in engines]
    return [name, hess.cols.size, set_up + first_call, floor, times["default"], *ratios]


def over_the_floor(names: Iterable[str]) -> str:
    rows = [isolated(_measure, name) for name in names]
    means = [f"**{geometric_mean(row[k] for row in rows):.2f}**" for k in (-2, -1)]
    header = ["", "entries", "set-up, s", "floor, ms", "prepared, ms", "over the floor"]
    return table([*header, "with `native=False`"], [*rows, ["mean", "", "", "", "", *means]])


TABLES = {
    "floor": partial(over_the_floor, WORKLOADS),
    "other fields": partial(over_the_floor, OTHER_FIELDS),
}
