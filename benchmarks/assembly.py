"""Two ways to sum the terms' Hessians: our planned gathers, and one scatter-add."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj
from sparse_hess_jax._base.xla import take
from sparse_hess_jax._engine.routes.terms.assembly import Assembly, assemble

from .measure import race, table
from .workloads import SUITE


def _as_triples(assembly: Assembly, zero: int) -> tuple[np.ndarray, ...]:
    """The plan's terms in the order of their sources, as an element loop would meet them."""
    triples, placed = [], 0
    for sums in assembly.sums:
        sources = np.asarray(sums.sources)
        weights = np.ones(sources.shape, np.int8) if sums.weights is None else sums.weights
        kept = sources != zero
        triples.append((placed + np.nonzero(kept)[0], sources[kept], np.asarray(weights)[kept]))
        placed += len(sources)
    targets, sources, weights = map(np.concatenate, zip(*triples, strict=True))
    order = np.argsort(sources, kind="stable")
    return targets[order].astype(np.int32), sources[order], weights[order]


@partial(jax.jit, static_argnums=0)
def _scatter(count: int, solved: jax.Array, triples: tuple, places: jax.Array) -> jax.Array:
    targets, sources, weights = triples
    sums = jnp.zeros(count).at[targets]
    terms = weights * take(solved, sources)
    return take(sums.add(terms, mode="promise_in_bounds", wrap_negative_indices=False), places)


def gather_and_scatter() -> str:
    names, columns = ("poisson", "surface", "solid", "network"), []
    for name in names:
        w = SUITE[name]()
        hess = shj.prepare_hessian(w.f, w.x, w.args, route="terms")
        route = hess._route
        size = sum(r.colors.size * k for r, k in zip(route.recoveries, route.probes, strict=True))
        solved = jnp.asarray(np.random.default_rng(0).normal(size=size))
        count = sum(len(sums.sources) for sums in route.assembly.sums)
        triples = jax.device_put(_as_triples(route.assembly, size))
        calls = {
            "gather": partial(jax.jit(assemble), [solved], route.assembly),
            "scatter": partial(_scatter, count, solved, triples, route.assembly.sources),
        }
        np.testing.assert_allclose(calls["gather"](), calls["scatter"](), atol=1e-9)
        columns.append([1e3 * seconds for seconds in race(calls).values()])
    titles = ("gather and sum, ms", "scatter-add, ms")
    return table(["", *names], zip(titles, *columns, strict=True))


TABLES = {"assembly": gather_and_scatter}
