import jax
import pytest

import sparse_hess_jax as shj
from sparse_hess_jax._probing import schedule
from tests.helpers import TOLERANCE, assert_close, chain, dense_hessian, point

WIDE, X = shj.Pattern.banded(40, 3), point(40)


def working_bytes(hess, x):
    lowered = jax.jit(lambda hess, x: hess.values(x)).lower(hess, x)
    return lowered.compile().memory_analysis().temp_size_in_bytes


def wasteful_gradient(x):
    """Each probe needs 200 numbers for every variable."""
    return jax.grad(lambda x: (jax.numpy.cumsum(x[:, None] * point(200), axis=1) ** 4).sum())(x)


@pytest.mark.many_cases
@pytest.mark.parametrize("batch_size", [1, 2, 3, 7, 100])
@pytest.mark.parametrize("method", ["jvp", "forward"])
def test_any_batch_size_gives_the_matrix(batch_size, method):
    hess = shj.sparse_hessian(jax.grad(chain), WIDE, batch_size=batch_size, method=method)
    assert_close(hess(X), dense_hessian(chain)(X), TOLERANCE[method])


@pytest.mark.slow
def test_an_integer_or_the_budget_bounds_memory(monkeypatch):
    coloring, x = shj.color(shj.Pattern.banded(500, 20), effort=0), point(500)
    sizes = [shj.sparse_hessian(wasteful_gradient, coloring, batch_size=b) for b in (1, 41)]
    one, whole = (working_bytes(hess, x) for hess in sizes)
    assert 5 * one < whole
    monkeypatch.setattr(schedule, "platform", lambda mesh: "gpu")
    assert working_bytes(shj.sparse_hessian(wasteful_gradient, coloring), x) == whole
    monkeypatch.setattr(schedule, "MEMORY_BUDGET", whole // 4)
    assert working_bytes(shj.sparse_hessian(wasteful_gradient, coloring), x) < whole / 2


@pytest.mark.slow
def test_every_schedule_that_tune_tries_gives_the_matrix():
    hess = shj.sparse_hessian(jax.grad(chain), WIDE)
    schedules = schedule.schedules_to_try(hess.coloring.num_colors, None)
    assert {own.colors_last for own in schedules} == {False, True}
    for own in schedules:
        assert_close(hess._on(hess._route, own)(X), dense_hessian(chain)(X))


def test_tune_keeps_the_bound_and_leaves_the_engine_alone():
    hess = shj.sparse_hessian(jax.grad(chain), WIDE, batch_size=2)
    tuned = hess.tune(X)
    assert tuned is not hess and hess._route.schedule == schedule.Schedule(2)
    assert tuned._route.schedule.batch_size <= 2
    assert_close(tuned(X), dense_hessian(chain)(X))
