"""The mode of a log density that is concave on the way, with few factorizations.

A factor serves for as many steps as it converges quickly, and the last is that of the mode. This
compiles in under half the time of `newton`, which is left to deal with all else.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.members import any_member, chosen
from ..._linalg.matrix import Matrix
from ..._linalg.woodbury import factored, solve_factored
from ..line_search import USUAL_RULE, Iterate
from ..stopping import has_stalled

# Newton's decrement is a squared distance in standard deviations, and so has no units. As powers of
# eps: what steps aim at, what will do, and what will do once they gain no more.
_AIM, _ENOUGH, _AT_WORST = 1.25, 1.0, 0.5
# A factor is kept while each step leaves at most this share of the decrement.
_QUICK = 0.005
_MOST_FACTORS, _SHORTEST_STEP = 40, 1e-12


class _State(NamedTuple):
    point: Iterate
    matrix: Matrix
    # By that matrix.
    step: jax.Array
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

    def newton_step(matrix: Matrix, point: Iterate) -> tuple[jax.Array, jax.Array]:
        step = -solve_factored(matrix, point.gradient)
        return step, -jnp.sum(point.gradient * step)

    def with_one_factor(state: _State) -> _State:
        def attempt(search: tuple[Iterate, jax.Array, jax.Array, jax.Array]) -> tuple:
            point, step, decrement, length = search
            trial = evaluate(point.x + length * step)
            change = (trial.value - point.value).astype(x.dtype)
            rounding = eps ** (2 / 3) * (1 + jnp.abs(point.value).astype(x.dtype))
            is_lower = change <= rounding - USUAL_RULE.sufficient_decrease * length * decrement
            moved = trial, *newton_step(state.matrix, trial)
            is_quick = (eps**_AIM < moved[2]) & (moved[2] < _QUICK * decrement)
            # An old factor's direction is not worth a search.
            shorter = jnp.where(state.factors > 0, USUAL_RULE.shrink * length, 0)
            taken = *moved, is_quick.astype(x.dtype)
            return chosen(is_lower & trial.is_finite, taken, (*search[:3], shorter))

        is_wanted = (state.decrement > eps**_AIM) & ~state.is_over
        search = state.point, state.step, state.decrement, is_wanted.astype(x.dtype)
        point = jax.lax.while_loop(lambda own: own[3] > _SHORTEST_STEP, attempt, search)[0]
        matrix = _factored_unless_known(hessian(point.x), state.matrix, state.factors == 0)
        step, decrement = newton_step(matrix, point)
        is_stalled = (state.factors > 0) & has_stalled(decrement, state.decrement)
        is_found = (decrement <= eps ** jnp.where(is_stalled, _AT_WORST, _ENOUGH)) & point.is_finite
        is_stuck = (state.factors > 0) & jnp.all(point.x == state.point.x)
        is_over = is_found | is_stuck | ~jnp.isfinite(decrement) | (state.factors >= _MOST_FACTORS)
        return _State(point, matrix, step, decrement, state.factors + 1, is_found, is_over)

    point, no = evaluate(x), jnp.array(False)
    start = _State(point, earlier, *newton_step(earlier, point), jnp.int32(0), no, no)
    last = jax.lax.while_loop(lambda state: ~state.is_over, with_one_factor, start)
    return last.point.x, last.matrix, last.is_found


def _factored_unless_known(matrix: Matrix, known: Matrix, is_stale: jax.Array) -> Matrix:
    """A Gaussian model's Hessian is the same at every point."""
    new, old = (jax.tree.leaves((own.values, own.update)) for own in (matrix, known))
    differs = jnp.array([jnp.any(a != b) for a, b in zip(new, old, strict=True)]).any()

    def anew(_: tuple) -> tuple:
        done = factored(matrix)
        return jnp.array(False), done.factor, done.correction

    # It runs once or never. A branch would copy the factor that it keeps.
    start = any_member(differs | is_stale), known.factor, known.correction
    _, factor, correction = jax.lax.while_loop(lambda state: state[0], anew, start)
    return replace(matrix, factor=factor, correction=correction)
