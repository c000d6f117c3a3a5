"""The chord method: Newton's loop with few factorizations, for a function that is convex.

A factor serves for as many steps as it converges quickly, and the last is that of the minimum.
These parts compile in under half the time of the public `newton`'s, which deal with all else.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.control_flow import while_loop
from .._base.members import chosen, updated_if, when
from .._linalg.matrix import Matrix
from .._linalg.woodbury import factored, solve_factored
from .bounded_objective import BoundedObjective
from .driver import CONVERGED, RUNNING, STEP_LIMIT, StepRecord
from .iteration import Newton
from .line_search import DEFAULT_LINE_SEARCH, Iterate, LineSearchResult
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


class _ChordProgress(NamedTuple):
    status: jax.Array
    # The first step has length zero. It evaluates the start, so that the gradient compiles once.
    is_first: jax.Array
    factors: jax.Array
    # The decrement where the Hessian was last factored, and what the next must stay below if the
    # factor is to be kept.
    decrement: jax.Array
    bar: jax.Array


class _ChordProposal(NamedTuple):
    start: Iterate
    matrix: Matrix
    # Whether that is the factored Hessian at `start` itself.
    is_fresh: jax.Array
    vector: jax.Array
    decrement: jax.Array


def chord_method(objective: BoundedObjective, earlier: Matrix, eps: float) -> Newton:
    """`earlier` is factored, or all zeros. At the end, the steering is the factored Hessian."""
    evaluate, hessian = objective.evaluate, objective.hessian

    def start_at(x: jax.Array) -> Iterate:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, x))._replace(x=x)

    parts = _KeptFactor(hessian, earlier, eps), _ByDecrement(evaluate, eps), _SmallDecrement(eps)
    return Newton(start_at, *parts)


def _newton_step(matrix: Matrix, point: Iterate) -> tuple[jax.Array, jax.Array]:
    vector = -solve_factored(matrix, point.gradient)
    return vector, -jnp.sum(point.gradient * vector)


@dataclass(frozen=True)
class _KeptFactor:
    hessian: Callable[[jax.Array], Matrix]
    earlier: Matrix
    eps: float

    def init(self, x: jax.Array) -> Matrix:
        return self.earlier

    def propose(self, state: Matrix, start: Iterate, progress: _ChordProgress) -> _ChordProposal:
        def renewed(kept: tuple) -> tuple:
            matrix = self.hessian(start.x)
            new, old = (jax.tree.leaves((own.values, own.update)) for own in (matrix, kept[0]))
            # A Gaussian model's Hessian is the same at every point.
            differs = jnp.array([jnp.any(a != b) for a, b in zip(new, old, strict=True)]).any()
            matrix = replace(matrix, factor=kept[0].factor, correction=kept[0].correction)
            matrix = updated_if(differs, lambda own: factored(replace(own, factor=None)), matrix)
            return matrix, *_newton_step(matrix, start)

        none = jnp.zeros_like(start.x), jnp.zeros_like(progress.bar)
        vector, decrement = when(progress.bar > 0, lambda: _newton_step(state, start), none)
        is_quick = (decrement < progress.bar) & (decrement > self.eps**_AIM)
        is_due = (progress.status == RUNNING) & ~progress.is_first & ~is_quick
        matrix, *step = updated_if(is_due, renewed, (state, vector, decrement))
        return _ChordProposal(start, matrix, is_due, *step)

    def after(self, state: Matrix, step: StepRecord) -> Matrix:
        return step.proposal.matrix


@dataclass(frozen=True)
class _ByDecrement:
    evaluate: Callable[[jax.Array], Iterate]
    eps: float

    def accept(
        self,
        noise: jax.Array,
        proposal: _ChordProposal,
        state: _ChordProgress,
        is_enough: jax.Array,
    ) -> tuple[LineSearchResult, jax.Array]:
        (start, matrix, is_fresh, vector, decrement), no = proposal, jnp.array(False)
        rounding = self.eps**LEVEL_POWER * (1 + jnp.abs(start.value).astype(vector.dtype))

        def attempt(move: LineSearchResult) -> LineSearchResult:
            trial = self.evaluate(start.x + move.length * jnp.where(state.is_first, 0, vector))
            demanded = DEFAULT_LINE_SEARCH.sufficient_decrease * move.length * decrement
            change = (trial.value - start.value).astype(vector.dtype)
            is_lower = state.is_first | (change <= rounding - demanded)
            is_nearer = when(
                ~is_lower & (decrement < _NEAR),
                lambda: _newton_step(matrix, trial)[1] < _CREEPING * decrement,
                no,
            )
            # An old factor's direction is not worth a search.
            shorter = move._replace(
                length=jnp.where(is_fresh, DEFAULT_LINE_SEARCH.shrink * move.length, 0)
            )
            taken = LineSearchResult(trial, 0 * move.length, ~no, no)
            return chosen(trial.is_finite & (is_lower | is_nearer), taken, shorter)

        is_tried = state.is_first | ((decrement > self.eps**_AIM) & ~is_enough)
        untried = LineSearchResult(
            start, (is_tried & (state.status == RUNNING)).astype(vector.dtype), no, no
        )
        return while_loop(lambda move: move.length > _SHORTEST_STEP, attempt, untried), noise


@dataclass(frozen=True)
class _SmallDecrement:
    eps: float

    def init(self, point: Iterate) -> _ChordProgress:
        nan, zero = (jnp.full((), value, point.x.dtype) for value in (jnp.nan, 0))
        return _ChordProgress(jnp.int32(RUNNING), jnp.array(True), jnp.int32(0), nan, zero)

    def before(self, state: _ChordProgress, proposal: _ChordProposal) -> jax.Array:
        """Whether the minimum has been reached."""
        decrement = proposal.decrement
        is_stalled = has_stalled(decrement, state.decrement) & (decrement <= self.eps**_AT_WORST)
        is_creeping = decrement > _CREEPING * state.decrement
        return proposal.is_fresh & (((decrement <= self.eps**_ENOUGH) & ~is_creeping) | is_stalled)

    def after(
        self,
        state: _ChordProgress,
        proposal: _ChordProposal,
        is_enough: jax.Array,
        move: LineSearchResult,
    ) -> _ChordProgress:
        is_fresh, factors = proposal.is_fresh, state.factors + proposal.is_fresh.astype(jnp.int32)
        goes_on = (move.is_accepted | ~(is_fresh | state.is_first)) & (factors < _MOST_FACTORS)
        status = jnp.where(is_enough, CONVERGED, jnp.where(goes_on, jnp.int32(RUNNING), STEP_LIMIT))
        bar = jnp.where(move.is_accepted, _QUICK * proposal.decrement, 0)
        decrement = jnp.where(is_fresh, proposal.decrement, state.decrement)
        bar = jnp.where(state.is_first, jnp.inf, bar)
        return _ChordProgress(status, jnp.array(False), factors, decrement, bar)
