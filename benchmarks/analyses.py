"""`laplace` beyond one fit: posteriors beside R-INLA's, dense designs, and NumPyro's NUTS."""

from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj

from .latent_models import BAYESIAN, WIDE, toy_triangles
from .measure import isolated, peak_resident_bytes, table, timed

_WARMUP, _DRAWS = 500, 1_000


def _posterior(name: str) -> list[Any]:
    m = BAYESIAN[name]()
    found, seconds = timed(lambda: shj.laplace(m.f, m.u0, m.theta0, m.args).fit().posterior())
    misses = abs(m.reported(found.u) - m.mean) / m.sd, abs(m.reported(found.u_errors) / m.sd - 1)
    return [name, float(misses[0].max()), f"{misses[1].max():.1%}", seconds]


def posteriors() -> str:
    header = ["", "worst mean, in deviations", "worst deviation", "from nothing, s"]
    return table(header, [isolated(_posterior, name) for name in BAYESIAN])


def _wide(name: str) -> list[Any]:
    m = WIDE[name]()
    fit, seconds = timed(lambda: shj.laplace(m.f, m.u0, m.theta0, m.args).fit())
    assert fit.converged, fit.message
    return [name, len(m.args[0]), ravel_pytree(m.u0)[0].size, seconds]


def wide() -> str:
    header = ["", "rows", "effects", "from nothing, s"]
    return table(header, [isolated(_wide, name) for name in WIDE])


def _predictions(count: int) -> list[Any]:
    """Predicts a field at random places in its mesh, by interpolating within the triangles."""
    m, rng = BAYESIAN["toy"](), np.random.default_rng(0)
    fit = shj.laplace(m.f, m.u0, m.theta0, m.args).fit()
    triangles = toy_triangles()
    corners = triangles[rng.integers(len(triangles), size=count)]
    weights = rng.dirichlet(np.ones(3), count)

    def predicted(u: Any, theta: jax.Array) -> jax.Array:
        return u[0] + (weights * u[1][corners]).sum(axis=1)

    before = peak_resident_bytes()
    (_, errors), seconds = timed(fit.derived, predicted)
    assert (errors > 0).all()
    return [count, seconds, (peak_resident_bytes() - before) / 1e6]


def predictions() -> str:
    header = ["predictions with errors", "s", "growth of the process's peak, MB"]
    return table(header, [isolated(_predictions, count) for count in (1_000, 100_000)])


def _sampling(name: str) -> list[Any]:
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    m = BAYESIAN[name]()
    fit = shj.laplace(m.f, m.u0, m.theta0, m.args).fit()
    centre, unravel = ravel_pytree((fit.u, fit.theta))
    rates = []
    for to_model, is_plain in ((unravel, True), (fit.unwhiten, False)):

        def potential(z: jax.Array, to_model: Any = to_model) -> jax.Array:
            return m.f(*to_model(z), *m.args)

        @jax.jit
        def run(key: jax.Array, potential: Any = potential, is_plain: bool = is_plain) -> jax.Array:
            kernel = NUTS(potential_fn=potential, adapt_mass_matrix=is_plain)
            chain = MCMC(kernel, num_warmup=_WARMUP, num_samples=_DRAWS, progress_bar=False)
            chain.run(key, init_params=centre * is_plain)
            return chain.get_samples()

        run(jax.random.key(0)).block_until_ready()
        z, seconds = timed(run, jax.random.key(1))
        draws = jax.vmap(lambda z, to_model=to_model: ravel_pytree(to_model(z))[0])(z)
        rates.append(float(effective_sample_size(np.asarray(draws)[None]).min()) / seconds)
    return [name, centre.size, *rates, rates[1] / rates[0]]


def sampling() -> str:
    header = ["", "unknowns", "diagonal mass matrix", "whitened", "ratio"]
    return table(header, [isolated(_sampling, name) for name in ("epil", "scotland")])


TABLES = {"posteriors": posteriors, "predictions": predictions, "wide": wide, "whitening": sampling}
