"""The mode of a log density that is concave on the way, with few factorizations.

A factor serves for as many steps as it converges quickly, and the last is that of the mode. This
compiles in under half the time of `newton`, which is left to deal with all else.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.control_flow import while_loop
from .._base.members import chosen, updated_if
from .._linalg.matrix import Matrix
from .._linalg.woodbury import factored, solve_factored
from .line_search import USUAL_RULE, Iterate
from .stopping import LEVEL_POWER, has_stalled

# Newton's decrement is a squared distance in standard deviations, and so has no units. As powers of
# eps: what steps aim at, what will do, and what will do once they gain no more.
_AIM, _ENOUGH, _AT_WORST = 1.125, 1.0, 0.5
# A factor is kept while each step leaves at most this share of the decrement.
_QUICK = 0.005
# Newton's steps that leave this share are chasing an effect off to infinity.
_CREEPING = 0.1
# Below this decrement a step is judged by the gradient too, since noise in `f` may hide its gain.
_NEAR = 0.1
_MOST_FACTORS, _SHORTEST_STEP = 40, 1e-12


class _Run(NamedTuple):
    """Steps with one factor."""

    point: Iterate
    step: jax.Array
    decrement: jax.Array
    # Of the next trial. It is zero at the end.
    length: jax.Array
    # The decrement at the start, and whether any step was taken since.
    first: jax.Array
    has_moved: jax.Array


class _State(NamedTuple):
    x: jax.Array
    matrix: Matrix
    # At the start of the last run.
    decrement: jax.Array
    factors: jax.Array
    is_found: jax.Array
    is_over: jax.Array


def find_mode(
    evaluate: Callable[[jax.Array], Iterate],
    hessian: Callable[[jax.Array], Matrix],
    x: jax.Array,
    earlier: Matrix,
    eps: float,
) -> tuple[jax.Array, Matrix, jax.Array]:
    """Also its factored Hessian, and whether it was found. `earlier` is factored, or all zeros."""
    no, nan = jnp.array(False), jnp.full((), jnp.nan, x.dtype)
    value_dtype = jax.eval_shape(evaluate, x).value.dtype

    def with_one_factor(state: _State) -> _State:
        is_fresh = state.factors > 0

        def is_enough(decrement: jax.Array) -> jax.Array:
            is_stalled = has_stalled(decrement, state.decrement) & (decrement <= eps**_AT_WORST)
            is_creeping = decrement > _CREEPING * state.decrement
            return is_fresh & (((decrement <= eps**_ENOUGH) & ~is_creeping) | is_stalled)

        def attempt(run: _Run) -> _Run:
            # The first trial is the start itself, so that the gradient is compiled only once.
            is_first, trial = jnp.isnan(run.first), evaluate(run.point.x + run.length * run.step)
            step = -solve_factored(state.matrix, trial.gradient)
            decrement = jnp.where(jnp.isfinite(trial.value), -jnp.sum(trial.gradient * step), nan)
            change = (trial.value - run.point.value).astype(x.dtype)
            rounding = eps**LEVEL_POWER * (1 + jnp.abs(run.point.value).astype(x.dtype))
            demanded = USUAL_RULE.sufficient_decrease * run.length * run.decrement
            is_lower = change <= rounding - demanded
            is_nearer = (run.decrement < _NEAR) & (decrement < _CREEPING * run.decrement)
            is_taken = is_first | (jnp.isfinite(decrement) & (is_lower | is_nearer))
            goes_on = jnp.where(is_first, ~is_enough(decrement), decrement < _QUICK * run.decrement)
            length = (goes_on & (decrement > eps**_AIM)).astype(x.dtype)
            first = jnp.where(is_first, decrement, run.first)
            taken = _Run(trial, step, decrement, length, first, ~is_first)
            # An old factor's direction is not worth a search.
            shorter = jnp.where(is_fresh, USUAL_RULE.shrink * run.length, 0)
            return chosen(is_taken, taken, run._replace(length=shorter))

        still = jnp.zeros_like(x)
        point = Iterate(state.x, jnp.zeros((), value_dtype), still)
        start = _Run(point, still, nan, (~state.is_over).astype(x.dtype), nan, no)
        run = while_loop(lambda run: run.length > _SHORTEST_STEP, attempt, start)
        is_over = (is_fresh & ~run.has_moved) | (state.factors >= _MOST_FACTORS)
        matrix = _factored_unless_known(hessian(run.point.x), state.matrix, ~is_fresh, ~is_over)
        decrement = jnp.where(is_fresh, run.first, nan)
        return _State(
            run.point.x, matrix, decrement, state.factors + 1, is_enough(run.first), is_over
        )

    start = _State(x, earlier, nan, jnp.int32(0), no, no)
    last = while_loop(lambda state: ~state.is_over, with_one_factor, start)
    return last.x, last.matrix, last.is_found


def _factored_unless_known(
    matrix: Matrix, known: Matrix, is_stale: jax.Array, is_wanted: jax.Array
) -> Matrix:
    """A Gaussian model's Hessian is the same at every point."""
    new, old = (jax.tree.leaves((own.values, own.update)) for own in (matrix, known))
    differs = jnp.array([jnp.any(a != b) for a, b in zip(new, old, strict=True)]).any()

    def anew(_: tuple) -> tuple:
        done = factored(matrix)
        return done.factor, done.correction

    is_due = is_wanted & (differs | is_stale)
    factor, correction = updated_if(is_due, anew, (known.factor, known.correction))
    return replace(matrix, factor=factor, correction=correction)
