"""Each workload's time over the floor: one gradient, plus writing the result."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj

from .measure import geometric_mean, isolated, race, table, timed
from .workloads import APPLIED, SUITE

WORKLOADS = SUITE | APPLIED
_ROUTES = ("auto", "kernels")


def _measure(name: str) -> dict[str, float | str]:
    w = WORKLOADS[name]()
    args, first = (w.x, *w.args), jax.tree.leaves(w.x)[0].ravel()
    calls = {
        "gradient": partial(jax.jit(jax.grad(w.f)), *args),
        "writing": partial(jax.jit(lambda x: jnp.full(w.pattern.nnz, x[0])), first),
    }
    facts: dict[str, float | str] = {}
    for route in _ROUTES:
        hess, facts[f"{route} set-up"] = timed(shj.prepare_hessian, w.f, w.x, w.args, route=route)
        calls[route] = partial(jax.jit(lambda hess, *args: hess.values(*args)), hess, *args)
        facts[f"{route} takes"] = hess._route.name
        expected = calls["auto"]()
        np.testing.assert_allclose(calls[route](), expected, atol=1e-10 * abs(expected).max())
    times = {label: 1e3 * seconds for label, seconds in race(calls, 7).items()}
    return facts | times | {"floor": times["gradient"] + times["writing"]}


def over_the_floor() -> str:
    found = {name: isolated(_measure, name) for name in WORKLOADS}
    rows = [
        [name, facts["auto takes"], facts["auto set-up"], facts["floor"], facts["auto"]]
        + [facts[route] / facts["floor"] for route in _ROUTES]
        for name, facts in found.items()
    ]
    means = [f"**{geometric_mean(row[k] for row in rows):.1f}**" for k in (-2, -1)]
    header = ["", "`auto` takes", "set-up, s", "floor, ms", "`auto`, ms"]
    header += [f"`{route}` / floor" for route in _ROUTES]
    return table(header, [*rows, ["mean", "", "", "", "", *means]])


TABLES = {"floor": over_the_floor}
