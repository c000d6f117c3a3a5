"""`laplace` beside TMB, which needs Debian's r-cran-glmmtmb, r-cran-rcppeigen and r-base-dev."""

import operator
import shutil
import subprocess
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj

from .measure import CACHE, ROOT, isolated, peak_resident_bytes, table, timed
from .mixed_models import DATA, MODELS, intercepts


def _ours(name: str) -> list[float]:
    m = MODELS[name]()

    def fitted() -> tuple[Any, Any]:
        model = shj.laplace(m.f, m.u0, m.theta0, m.args)
        return model, model.fit()

    (model, fit), whole = timed(fitted)
    assert fit.converged, fit.message
    mode, times = fit.u, []
    for k in range(10):
        theta = fit.theta + 0.1 * (-1) ** k * fit.theta_errors
        (_, _, mode), seconds = timed(model.value_and_grad, theta, start=mode)
        times.append(seconds)
    return [fit.value, whole, float(np.median(times)), timed(model.fit)[1]]


def _bootstrap(name: str) -> list[float]:
    """Returns the seconds for the first refit to resampled rows, and the median of later ones."""
    m, rng = MODELS[name](), np.random.default_rng(0)
    model, data = shj.laplace(m.f, m.u0, m.theta0, m.args), jax.tree.map(np.asarray, m.args)
    estimate, count = model.fit().theta, len(data[-1])
    samples = [
        jax.tree.map(operator.itemgetter(rng.integers(count, size=count)), data) for _ in range(6)
    ]
    first, *later = (timed(model.fit, args=sample)[1] for sample in samples)
    quick = [timed(model.fit, estimate, args=sample, errors=False)[1] for sample in samples[1:]]
    return [first, float(np.median(later)), float(np.median(quick))]


def refits() -> str:
    names = [name for name in MODELS if name != "lattice"]
    rows = [[name, *isolated(_bootstrap, name), _tmb(name)[1]] for name in names]
    header = ["", "first refit, s", "later refits", "from the estimate, without errors", "TMB"]
    return table(header, rows)


def _slopes(count: int) -> list[Any]:
    """Counts in two crossed sets of groups, with this many fixed effects in `theta`."""
    rng, rows, sizes = np.random.default_rng(0), 20_000, (1_000, 100)
    groups = [rng.integers(size, size=rows) for size in sizes]
    columns = list(rng.normal(size=(count - 1, rows)) + rng.normal(size=rows) / 2)
    eta = rng.normal(0, 0.5 / count**0.5, count - 1) @ np.array(columns)
    eta += sum(rng.normal(0, 0.4, size)[group] for size, group in zip(sizes, groups, strict=True))

    def loglik(eta: jax.Array, counts: jax.Array) -> jax.Array:
        return counts * eta - jnp.exp(eta)

    model = shj.laplace(*intercepts(loglik, columns, groups, 0, 1.0 * rng.poisson(np.exp(eta))))
    assert model.fit().converged
    return [count + len(sizes), *(timed(model.fit, errors=flag)[1] for flag in (False, True))]


def many_parameters() -> str:
    rows = [isolated(_slopes, count) for count in (10, 100)]
    return table(["parameters", "fit without errors, s", "with errors"], rows)


def _tmb(name: str) -> list[float]:
    here = ROOT / "benchmarks"
    if name == "lattice":
        CACHE.mkdir(exist_ok=True)
        shutil.copy2(here / "lattice_tmb.cpp", CACHE)
        np.savetxt(CACHE / "lattice.txt", np.ravel(MODELS[name]().args[0]))
    command = ["Rscript", here / "tmb.R", name, DATA, CACHE]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return list(map(float, printed.split()[-3:]))


def beside_tmb() -> str:
    rows = []
    for name in MODELS:
        (value, whole, each, again), theirs = isolated(_ours, name), _tmb(name)
        times = [1e3 * each, 1e3 * theirs[2], theirs[2] / each, whole, again, theirs[1]]
        rows.append([name, f"{abs(value - theirs[0]):.0e}", *times, theirs[1] / whole])
    header = ["", "values differ by", "value and gradient, ms", "TMB", "TMB / ours"]
    return table([*header, "whole fit, s", "refit", "TMB", "TMB / whole"], rows)


def _gpboost() -> list[Any]:
    import gpboost

    design, groups, y = jax.tree.map(np.asarray, MODELS["insteval"]().args)
    rows = []
    for method in ("cholesky", "iterative"):

        def fitted(method: str = method) -> Any:
            model = gpboost.GPModel(
                group_data=np.column_stack(groups), matrix_inversion_method=method
            )
            model.fit(y, design)
            model.get_cov_pars(std_err=True), model.get_coef(std_err=True)
            return model

        model, seconds = timed(fitted)
        rows.append(
            [
                f"GPBoost {gpboost.__version__}, {method}",
                f"{model.get_current_neg_log_likelihood():.2f}",
                seconds,
            ]
        )
    return rows


def beside_gpboost() -> str:
    value, whole, _, again = isolated(_ours, "insteval")
    ours = [
        ["`laplace`, from nothing", f"{value:.2f}", whole],
        ["`laplace`, again", f"{value:.2f}", again],
    ]
    return table(["", "value", "fit with errors, s"], ours + isolated(_gpboost))


def _chain(n: int) -> list[Any]:
    def f(u: jax.Array, theta: jax.Array, counts: jax.Array) -> jax.Array:
        walk = jnp.exp(theta[1]) * jnp.sum(jnp.diff(u) ** 2) - (n - 1) * theta[1]
        misfit = jnp.sum(jnp.exp(theta[0] + u) - counts * (theta[0] + u))
        return misfit + (walk + jnp.sum(u) ** 2) / 2

    rng = np.random.default_rng(0)
    counts = jnp.asarray(rng.poisson(np.exp(1 + np.sin(np.arange(n) / 50))), float)
    before = peak_resident_bytes()
    fit, seconds = timed(lambda: shj.laplace(f, jnp.zeros(n), jnp.zeros(2), (counts,)).fit())
    assert fit.converged, fit.message
    return [n, seconds, (peak_resident_bytes() - before) / 1e6]


def sum_to_zero() -> str:
    rows = [isolated(_chain, n) for n in (10_000, 100_000, 400_000)]
    return table(["effects", "whole fit, s", "growth of the process's peak, MB"], rows)


TABLES = {
    "laplace": beside_tmb,
    "refits": refits,
    "many parameters": many_parameters,
    "gpboost": beside_gpboost,
    "sum to zero": sum_to_zero,
}
