"""Under `vmap`, a member that fails leaves the others alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from sparse_hess_jax._linalg.cholesky import direct
from tests.optimize.objectives import bowl, minimizer


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"solver": "cg", "bounds": (-500, 500)}])
def test_failed_members_poison_a_gradient_only_if_they_are_used(options):
    def f(x, centre, shared):
        return bowl(x, centre * shared)

    run = minimizer(f, jnp.zeros(5), 1.0, 1.0, max_steps=10, **options)

    @jax.jit
    @jax.grad
    def slopes(given, is_used):
        fits = jax.vmap(lambda centre: run(jnp.zeros(5), (centre, given[1])))(given[0])
        return jnp.sum(jnp.where(is_used, fits.x[:, 0] + fits.value, 0))

    # The second runs out of steps, and the last two cannot start.
    given = jnp.array([0.5, 200.0, jnp.nan, 1e6]), 2.0
    own, shared = slopes(given, jnp.arange(4) < 1)
    np.testing.assert_allclose([*own, shared], [2, 0, 0, 0, 0.5], atol=1e-9)
    own, shared = slopes(given, jnp.arange(4) < 2)
    np.testing.assert_allclose([*own, shared], [2, np.nan, 0, 0, np.nan], atol=1e-9)


@pytest.mark.slow
def test_members_that_fail_or_end_early_add_no_work(monkeypatch):
    work, factor = [], direct.Cholesky.factor

    def f(x, centre, spike):
        return bowl(x, centre) + spike * jnp.sum(jnp.where(spike == 0, 1, x) ** 1.5)

    def watched(*args):
        jax.debug.callback(lambda: work.append("value"))
        return f(*args)

    def counted(*args):
        jax.debug.callback(lambda: work.append("factor"))
        return factor(*args)

    monkeypatch.setattr(direct.Cholesky, "factor", counted)
    hess = shj.prepare_hessian(f, jnp.ones(5), (1.0, 0.0))
    fit = jax.jit(jax.vmap(lambda *args: shj.newton(watched, jnp.zeros(5), args, hessian=hess)))

    def work_of(centres, spikes, statuses):
        work.clear()
        np.testing.assert_array_equal(fit(jnp.array(centres), jnp.array(spikes)).status, statuses)
        jax.effects_barrier()
        return sorted(work)

    healthy = work_of([2.0] * 4, [0.0] * 4, [0] * 4)
    assert set(healthy) == {"value", "factor"}
    assert work_of([2.0, np.nan, 1.0, 0.0], [0.0, 0.0, 1.0, 0.0], [0, 3, 3, 0]) == healthy
