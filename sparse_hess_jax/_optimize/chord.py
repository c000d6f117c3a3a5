"""The chord method: Newton's loop with few factorizations, for a function that is convex.

A factor of the Hessian is reused for as long as the steps converge quickly, and the last factor is
that at the minimum. The loop's parts in this file compile in under half the time of those of the
public `newton`, which also handle functions that are not convex.

The *decrement* is `g @ inv(H) @ g`, for the gradient `g` and the factored Hessian `H`. For a
negative log density it is a squared distance in standard deviations, and so has no units.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.batching import computed_if, tree_where, updated_if
from .._base.control_flow import while_loop
from .._base.xla import blank_result
from .._linalg.matrix import Matrix
from .._linalg.woodbury import factored, solve_factored
from .bounded_objective import BoundedObjective
from .driver import CONVERGED, RUNNING, STEP_LIMIT, StepRecord
from .iteration import Newton
from .line_search import DEFAULT_LINE_SEARCH, Iterate, LineSearchResult
from .stopping import LEVEL_POWER, has_stalled

# Tolerances for the decrement, as powers of eps: the one that steps aim at, the one that counts as
# converged, and the one that counts as converged once the steps have stalled.
AIM, ENOUGH, AT_WORST = 1.125, 1.0, 0.5
# A factor is kept while each step leaves less than this share of the decrement.
_QUICK = 0.005
# Newton steps that leave more than this share of the decrement are following a variable off to
# infinity.
CREEPING = 0.1
# Below this decrement a step is judged by the gradient too, since noise in `f` may hide its gain.
NEAR = 0.1
# A run gives up at this many fresh Hessians, and a line search at this step length.
MOST_FACTORS, SHORTEST_STEP = 40, 1e-12


class _ChordProgress(NamedTuple):
    """The state of the stopping test, which also says when to factor anew."""

    status: jax.Array
    # The first step has length zero. It evaluates the start, so that the gradient compiles once.
    is_first: jax.Array
    # The number of fresh Hessians so far, and the decrement at the point of the last one.
    factors: jax.Array
    decrement: jax.Array
    # The factor is kept only if the next decrement is below this.
    reuse_threshold: jax.Array


class _ChordProposal(NamedTuple):
    """The step `vector` from `start`, with the factored `matrix` that gave it."""

    start: Iterate
    matrix: Matrix
    # Whether `matrix` is the Hessian at `start` itself, and not at an earlier point.
    is_fresh: jax.Array
    vector: jax.Array
    decrement: jax.Array


def chord_method(objective: BoundedObjective, eps: float) -> Newton:
    """Returns the loop of the chord method, whose final `direction_state` is the factored Hessian.

    `eps` is the rounding unit.
    """
    evaluate, hessian = objective.evaluate, objective.hessian

    def start_at(x: jax.Array) -> Iterate:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, x))._replace(x=x)

    parts = _KeptFactor(hessian, eps), _ByDecrement(evaluate, eps), _SmallDecrement(eps)
    return Newton(start_at, *parts)


def _newton_step(matrix: Matrix, point: Iterate) -> tuple[jax.Array, jax.Array]:
    """Returns the step and the decrement that the factored `matrix` gives at `point`."""
    vector = -solve_factored(matrix, point.gradient)
    return vector, -jnp.sum(point.gradient * vector)


@dataclass(frozen=True)
class _KeptFactor:
    """Proposes steps with the last factored Hessian, and renews it when convergence slows."""

    hessian: Callable[[jax.Array], Matrix]
    eps: float

    def init(self, x: jax.Array) -> Matrix:
        return blank_result(lambda: factored(self.hessian(x)))

    def propose(self, state: Matrix, start: Iterate, progress: _ChordProgress) -> _ChordProposal:
        def renewed(kept: tuple) -> tuple:
            old_matrix, _, _ = kept
            matrix = self.hessian(start.x)
            new, old = (jax.tree.leaves((m.values, m.update)) for m in (matrix, old_matrix))
            # A Gaussian model's Hessian is the same at every point, and needs no new factor.
            differs = jnp.array([jnp.any(a != b) for a, b in zip(new, old, strict=True)]).any()
            matrix = replace(matrix, factor=old_matrix.factor, correction=old_matrix.correction)
            matrix = updated_if(
                differs, lambda stale: factored(replace(stale, factor=None)), matrix
            )
            return matrix, *_newton_step(matrix, start)

        no_step = jnp.zeros_like(start.x), jnp.zeros_like(progress.reuse_threshold)
        vector, decrement = computed_if(
            progress.reuse_threshold > 0, lambda: _newton_step(state, start), no_step
        )
        is_quick = (decrement < progress.reuse_threshold) & (decrement > self.eps**AIM)
        is_due = (progress.status == RUNNING) & ~progress.is_first & ~is_quick
        matrix, *step = updated_if(is_due, renewed, (state, vector, decrement))
        return _ChordProposal(start, matrix, is_due, *step)

    def after(self, state: Matrix, step: StepRecord) -> Matrix:
        return step.proposal.matrix


@dataclass(frozen=True)
class _ByDecrement:
    """Accepts a step that lowers the value enough or, near the minimum, the decrement."""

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
            is_nearer = computed_if(
                ~is_lower & (decrement < NEAR),
                lambda: _newton_step(matrix, trial)[1] < CREEPING * decrement,
                no,
            )
            # An old factor's direction is not worth a search.
            shorter = move._replace(
                length=jnp.where(is_fresh, DEFAULT_LINE_SEARCH.shrink * move.length, 0)
            )
            taken = LineSearchResult(trial, 0 * move.length, ~no, no)
            return tree_where(trial.is_finite & (is_lower | is_nearer), taken, shorter)

        is_tried = state.is_first | ((decrement > self.eps**AIM) & ~is_enough)
        untried = LineSearchResult(
            start, (is_tried & (state.status == RUNNING)).astype(vector.dtype), no, no
        )
        return while_loop(lambda move: move.length > SHORTEST_STEP, attempt, untried), noise


@dataclass(frozen=True)
class _SmallDecrement:
    """Ends the run when the decrement with a fresh Hessian is small, or its step fails."""

    eps: float

    def init(self, point: Iterate) -> _ChordProgress:
        nan, zero = (jnp.full((), value, point.x.dtype) for value in (jnp.nan, 0))
        return _ChordProgress(jnp.int32(RUNNING), jnp.array(True), jnp.int32(0), nan, zero)

    def before(self, state: _ChordProgress, proposal: _ChordProposal) -> jax.Array:
        """Whether the minimum has been reached."""
        decrement = proposal.decrement
        is_stalled = has_stalled(decrement, state.decrement) & (decrement <= self.eps**AT_WORST)
        is_creeping = decrement > CREEPING * state.decrement
        return proposal.is_fresh & (((decrement <= self.eps**ENOUGH) & ~is_creeping) | is_stalled)

    def after(
        self,
        state: _ChordProgress,
        proposal: _ChordProposal,
        is_enough: jax.Array,
        move: LineSearchResult,
    ) -> _ChordProgress:
        is_fresh, factors = proposal.is_fresh, state.factors + proposal.is_fresh.astype(jnp.int32)
        goes_on = (move.is_accepted | ~(is_fresh | state.is_first)) & (factors < MOST_FACTORS)
        status = jnp.where(is_enough, CONVERGED, jnp.where(goes_on, jnp.int32(RUNNING), STEP_LIMIT))
        reuse_threshold = jnp.where(move.is_accepted, _QUICK * proposal.decrement, 0)
        decrement = jnp.where(is_fresh, proposal.decrement, state.decrement)
        return _ChordProgress(status, jnp.array(False), factors, decrement, reuse_threshold)
