"""Sparse Jacobians, beside asdex."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj

from .measure import geometric_mean, isolated, race, table, timed
from .peers import ASDEX_CHUNKS, asdex_jacobian, asdex_jacobian_coloring
from .vector_functions import FULL_SIZE


def _measure(name: str) -> list[Any]:
    w = FULL_SIZE[name]()
    jac, set_up = timed(shj.prepare_jacobian, w.f, w.x, w.args)
    expected, first_call = timed(jac.values, w.x, *w.args)
    engines = {"ours": jac, "probed": shj.prepare_jacobian(w.f, w.x, w.args, route="coloring")}
    values = jax.jit(lambda jac, *args: jac.values(*args))
    calls = {label: partial(values, own, w.x, *w.args) for label, own in engines.items()}

    # asdex splits the Jacobian of a pytree into blocks, so it gets flat vectors.
    vector, unravel = ravel_pytree(w.x)
    coloring = asdex_jacobian_coloring(jac.to_scipy(np.ones(jac.cols.size)))
    for chunk in ASDEX_CHUNKS:
        theirs = asdex_jacobian(lambda v, *args: w.f(unravel(v), *args).ravel(), coloring, chunk)
        calls[f"asdex {chunk}"] = partial(jax.jit(theirs), vector, *w.args)
    for call in calls.values():
        np.testing.assert_allclose(call(), expected, atol=1e-10 * abs(expected).max())
    times = {label: 1e3 * seconds for label, seconds in race(calls, 11).items()}
    best = min(times[f"asdex {chunk}"] for chunk in ASDEX_CHUNKS)
    ratios = [best / times[label] for label in ("probed", "ours")]
    return [name, jac.cols.size, set_up + first_call, best, times["ours"], *ratios]


def beside_asdex() -> str:
    rows = [isolated(_measure, name) for name in FULL_SIZE]
    means = [f"**{geometric_mean(row[k] for row in rows):.2f}**" for k in (-2, -1)]
    header = ["", "entries", "set-up, s", "asdex, ms", "ours, ms"]
    header += ['asdex / `route="coloring"`', "asdex / ours"]
    return table(header, [*rows, ["mean", "", "", "", "", *means]])


TABLES = {"jacobians": beside_asdex}
