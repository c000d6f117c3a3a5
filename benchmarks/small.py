"""Sizes that a dense `jax.hessian` can hold."""

from collections.abc import Callable
from functools import partial

import jax

import sparse_hess_jax as shj

from . import workloads
from .measure import program_megabytes, race, table, timed
from .workloads import Workload

# About 2,000 variables each.
MEDIUM: dict[str, Callable[[], Workload]] = {
    "band": partial(workloads.band, 2_000),
    "hierarchical": partial(workloads.hierarchical, 250, 8),
    "poisson": partial(workloads.poisson, 2_000, 20_000),
    "surface": partial(workloads.surface, 45),
    "solid": partial(workloads.solid, 9),
    "network": partial(workloads.network, 2_000, 8_000),
    "bordered": partial(workloads.bordered, 2_000),
}


def dense() -> str:
    columns = []
    for build in MEDIUM.values():
        w = build()
        args, full = (w.x, *w.args), jax.jit(jax.hessian(w.f))
        hess = shj.sparse_hessian(jax.grad(w.f), w.pattern)
        firsts = [timed(function, *args)[1] for function in (full, hess)]
        times = race({"dense": partial(full, *args), "ours": partial(hess, *args)}, 2)
        memory = program_megabytes(full, *args), program_megabytes(hess.values, *args)
        columns.append([w.x.size, *(1e3 * t for t in times.values()), *firsts, *memory])
    units = ("ms", "first call, s", "peak, MB")
    titles = ["variables", *(f"{who}, {u}" for u in units for who in ("`jax.hessian`", "star"))]
    return table(["", *MEDIUM], zip(titles, *columns, strict=True))


TABLES = {"dense": dense}
