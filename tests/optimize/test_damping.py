"""Counts of work on problems where plain Newton steps are poor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from benchmarks import workloads
from sparse_hess_jax._linalg import adaptive, choice
from sparse_hess_jax._linalg.cholesky import direct
from tests.helpers import assert_close, point
from tests.optimize.objectives import minimizer


@pytest.mark.slow
def test_denoising_with_a_robust_loss_does_not_crawl():
    def f(u, seen, softness):
        gap = jnp.abs(u - seen)
        rough = sum(jnp.sqrt(softness + jnp.diff(u, axis=axis) ** 2).sum() for axis in (0, 1))
        return jnp.where(gap < 1, gap**2, 2 * gap - 1).sum() + 0.5 * rough

    start, seen = np.random.default_rng(1).normal(size=(2, 80, 80))
    run = minimizer(f, start, seen, 0.01, gtol=1e-6)
    for scale, softness in [(1, 1e-2), (1, 1e-3), (2, 1e-2)]:
        result = run(start, (scale * seen, softness))
        assert result.converged and result.steps <= 45


@pytest.mark.slow
def test_a_loss_whose_curvature_has_all_but_vanished():
    y = 100 * point(500)
    result = shj.newton(lambda x: jnp.sum(jnp.logaddexp(x - y, y - x)), jnp.zeros(500))
    assert result.converged and result.steps <= 60
    assert_close(result.x, y)


def test_steps_lengthen_towards_a_degenerate_minimum_unless_short_ones_are_asked_for():
    run = minimizer(lambda x: jnp.sum(x**6), jnp.ones(3), gtol=1e-12)
    # Newton's own steps shrink x by a fifth, and would need 27.
    assert run(jnp.ones(3)).steps <= 8
    assert run(jnp.ones(3), initial_step=0.9).trace.step_length.max() == 0.9


@pytest.mark.many_cases
@pytest.mark.parametrize(("iterations", "factorizations"), [(10**6, 0), (20, 1)])
def test_auto_iterates_loosely_or_keeps_one_factor(monkeypatch, iterations, factorizations):
    w, shifts, factor = workloads.solid(7), [], direct.Cholesky.factor

    def counted(self, values, shift, *rest):
        jax.debug.callback(shifts.append, shift[0])
        return factor(self, values, shift, *rest)

    monkeypatch.setattr(direct.Cholesky, "factor", counted)
    monkeypatch.setattr(choice, "_CHEAP_WORK", 0)
    monkeypatch.setattr(choice, "iterations_worth", lambda *_: 10**6)
    monkeypatch.setattr(adaptive, "iterations_worth", lambda *_: iterations)
    result = shj.newton(w.f, w.x, w.args)
    jax.effects_barrier()
    assert result.converged and abs(result.x).max() < 1e-11
    assert np.isfinite(shifts).sum() == factorizations
