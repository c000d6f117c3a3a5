"""The parts that turn the Newton loop into the method of Levenberg and Marquardt.

The matrix is `JᵀJ`, and the *shift* is the multiple of its diagonal that is added to it. The *gain*
of a step is the fall in the cost, over the fall that the quadratic model predicted. A step that
fails is shortened by the line search, which costs far less than another factorization would.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.batching import computed_if
from .._linalg.matrix import Matrix
from .._linalg.solver import Solver
from .bounded_objective import BoundedObjective
from .direction import scrambled
from .driver import CONVERGED, StepRecord
from .iteration import Newton
from .leaps import Leaping
from .line_search import DEFAULT_LINE_SEARCH, Iterate
from .proposal import DampedNewton, DirectionState, Proposal
from .reporting import Recorder
from .residual_curvature import ResidualCurvature
from .small_fall import FallTest

# The first shift. It hardly bends the step of a problem that is well conditioned.
_FIRST_SHIFT = 1e-4
# The least shift, as a power of eps. It only has to outweigh the rounding in `JᵀJ`, where a gauge
# makes that singular. A larger one would hide weak directions, as of a graph held by one node.
_LEAST_SHIFT_POWER = 0.85
# A perfect step divides the shift by this (Nielsen 1999), and a run of them by its powers.
_DECAY = 3.0
# A gain above this counts as perfect.
_PERFECT_GAIN = 0.9
# A gain above the first number is good. Each good step in a row multiplies the shift by one more
# power of the second, since Nielsen's rule alone can settle on steps that are far too short.
_GOOD_GAIN, _HASTE = 0.6, 0.8
# A shift that gives less than this share of the curvature along a step has no effect on it.
_IDLE_SHARE = 1e-3
# After a longer step was tried in vain, this many steps are spared the try.
_PAUSE = 3
# Any step that keeps this share of the promised fall is taken. Poor gains raise the shift instead.
_SUFFICIENT_DECREASE = 1e-3
# A variable that the Jacobian does not see is tried this share of its size away, or of 1.
_NUDGE = 1e-2


def levenberg_marquardt(
    objective: BoundedObjective, solver: Solver, eps: float, options: Any, recorder: Recorder
) -> Leaping:
    """Returns the method. `options` holds `gtol`, which may be None, and the `FallTolerances`."""
    (gtol, tolerances), max_steps = options, recorder.max_steps
    search = DEFAULT_LINE_SEARCH._replace(sufficient_decrease=_SUFFICIENT_DECREASE)
    search = jax.tree.map(lambda option: jnp.asarray(option, tolerances.slow.dtype), search)
    plain = Newton.with_line_search(objective, solver, search, eps, gtol, recorder)
    assert isinstance(plain.direction, DampedNewton)
    direction = _DampedByGain(plain.direction.objective, solver, search, gtol, eps)
    method = replace(plain, direction=direction)
    return Leaping(method, FallTest(objective, tolerances, eps), direction.least_shift, max_steps)


class _Learned(NamedTuple):
    """What the method keeps of its steps, besides the damping."""

    # The number of good steps in a row, and of coming steps that will not be lengthened.
    good: jax.Array
    pause: jax.Array
    curvature: ResidualCurvature


@dataclass(frozen=True)
class _DampedByGain(DampedNewton):
    """Proposes the damped Gauss-Newton step, and adapts the shift to each step's gain."""

    @property
    def least_shift(self) -> float:
        return float(self.eps**_LEAST_SHIFT_POWER)

    def init(self, x: jax.Array) -> DirectionState:
        state = super().init(x)
        first, least = (jnp.asarray(v, x.dtype) for v in (_FIRST_SHIFT, self.least_shift))
        damping = state.damping._replace(shift=first, fallback=least)
        return state._replace(
            damping=damping, extra=_Learned(jnp.int32(0), jnp.int32(0), ResidualCurvature.none(x))
        )

    def matrix_at(self, state: DirectionState, start: Iterate, progress: Any) -> Matrix:
        return replace(self.objective.hessian(start.inner), shift=state.extra.curvature.added)

    def propose(self, state: DirectionState, start: Iterate, progress: Any) -> Proposal:
        # `JᵀJ` has no negative curvature, so at a stationary point nothing is factored.
        is_leaving = progress.phase.is_leaving
        status = jnp.where(is_leaving, CONVERGED, progress.status)
        proposal = super().propose(state, start, progress._replace(status=status))
        path = computed_if(is_leaving, lambda: self._off_a_ridge(proposal), proposal.path)
        longest = jnp.where(state.extra.pause > 0, 0, proposal.longest)
        return proposal._replace(path=path, longest=longest)

    def _off_a_ridge(self, proposal: Proposal) -> jax.Array:
        """Returns a step that lowers the cost by variables that the Jacobian does not see, or zero.

        A start of zero for `x**2 - 1` is such a case. It is stationary, but it is a maximum.
        """
        model, rounding = proposal.model, proposal.rounding
        start, sizes = rounding.point, jnp.where(rounding.reach > 0, rounding.reach, 1)
        step = jnp.where(model.is_ignored, _NUDGE * sizes * scrambled(sizes), 0)
        ahead, back = jax.lax.map(
            lambda sign: self.objective.trial(start, sign * step).value,
            jnp.array([1, -1], step.dtype),
        )
        falls = [value < start.value - rounding.level for value in (ahead, back)]
        return jnp.where(falls[0], step, jnp.where(falls[1], -step, 0))

    def after(self, state: DirectionState, step: StepRecord) -> DirectionState:
        proposal, move, damping = step.proposal, step.move, state.damping
        model, (vector, shift, _) = proposal.model, proposal.direction
        decrement, size = proposal.decrement, model.squared_norm(vector)
        fall = (proposal.rounding.point.value - move.point.value).astype(shift.dtype)
        predicted = (shift * size - proposal.slope) / 2
        # Where rounding hides the fall, a whole step is taken to be perfect.
        is_hidden = predicted <= proposal.rounding.level
        gain = jnp.where(is_hidden | (move.length > 1), 1, jnp.clip(fall / predicted, 0, 1))
        is_whole = move.length >= 1
        perfect = jnp.where(is_whole & (gain > _PERFECT_GAIN), damping.whole + 1, 0)
        good = jnp.where(is_whole & (gain > _GOOD_GAIN), state.extra.good + 1, 0)
        # With `needed` added to the shift, the step would have come out at the accepted length.
        needed = (1 / move.length - 1) * decrement / size
        shortened = jnp.maximum(2 * shift, shift + needed)
        new_shift = jnp.where(is_whole, _factor_of_shift(gain, perfect, good) * shift, shortened)
        # A shift of zero fails if some directions are free, and so is tried only if it may help.
        least, is_idle = damping.fallback, shift * size < _IDLE_SHARE * decrement
        is_dropped = (shift == 0) | ((shift <= least) & ~is_idle & ~is_hidden)
        new_shift = jnp.where(new_shift < least, jnp.where(is_dropped, 0, least), new_shift)
        is_adapted = move.is_accepted & step.before.phase.is_newton & jnp.isfinite(new_shift)
        damping = damping._replace(
            shift=jnp.where(is_adapted, new_shift, damping.shift),
            whole=perfect,
            steep=jnp.where(move.ended_steep, damping.steep + 1, 0),
        )
        was_in_vain = move.ended_steep & (move.length == 1) & (proposal.longest > 1)
        pause = jnp.where(was_in_vain, _PAUSE, jnp.maximum(state.extra.pause - 1, 0))
        curvature = state.extra.curvature.after(step)
        return self.carried_over(state, step)._replace(
            damping=damping,
            scales=curvature.growth * model.scales,
            extra=_Learned(good, pause, curvature),
        )


def _factor_of_shift(gain: jax.Array, perfect: jax.Array, good: jax.Array) -> jax.Array:
    """Returns what a whole step does to the shift, given the runs of perfect and of good steps."""
    after_perfect = _DECAY ** -jnp.maximum(perfect - 1, 1).astype(gain.dtype)
    haste = _HASTE ** jnp.maximum(good - 1, 0).astype(gain.dtype)
    after_others = jnp.maximum(1 / _DECAY, haste * (1 - (2 * gain - 1) ** 3))
    return jnp.where(perfect > 0, after_perfect, after_others)
