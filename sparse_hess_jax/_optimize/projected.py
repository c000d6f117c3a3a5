"""Newton's direction for an engine with `convex=`, which can also give the exact Hessian.

Projected steps cope well with a bad start, but they converge only linearly, and cannot tell a
saddle from a minimum. So the exact Hessian takes over after a run of *whole* steps, which the line
search did not shorten. It stays for as long as it is positive definite.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.batching import tree_where
from .._linalg.matrix import Matrix
from .damping import Damping
from .driver import StepRecord
from .iteration import Newton
from .line_search import Iterate
from .proposal import DampedNewton, DirectionState
from .termination import Termination

# The whole steps that lead to the first try of the exact Hessian, and their growth after a failure.
_FIRST_PATIENCE, _PATIENCE_GROWTH = 3, 2


class _Wait(NamedTuple):
    """The whole steps in a row so far, and how many lead to the exact Hessian."""

    whole: jax.Array
    patience: jax.Array

    @property
    def is_over(self) -> jax.Array:
        return self.whole >= self.patience


def with_projected_steps(method: Newton) -> Newton:
    """Returns `newton`'s method for an objective whose `hessian` takes `is_projected`."""
    assert isinstance(method.direction, DampedNewton) and isinstance(method.stop, Termination)
    # A projected matrix is definite at a saddle too, so the end needs a look at the exact one.
    stop = replace(method.stop, trusts_the_solver=False)
    return replace(method, direction=_ProjectedNewton(**vars(method.direction)), stop=stop)


@dataclass(frozen=True)
class _ProjectedNewton(DampedNewton):
    def init(self, x: jax.Array) -> DirectionState:
        return super().init(x)._replace(extra=_Wait(jnp.int32(0), jnp.int32(_FIRST_PATIENCE)))

    def matrix_at(self, state: DirectionState, start: Iterate, progress: Any) -> Matrix:
        is_projected = ~(state.extra.is_over | progress.phase.is_leaving)
        return self.objective.hessian(start.inner, is_projected)

    def after(self, state: DirectionState, step: StepRecord) -> DirectionState:
        wait, move, new = state.extra, step.move, super().after(state, step)
        is_whole = move.is_accepted & (move.length >= self.search_options.initial_step)
        # Free motions need a small shift with either matrix.
        was_indefinite = step.proposal.direction.shift > jnp.maximum(
            state.damping.shift, state.damping.fallback
        )
        fails = wait.is_over & was_indefinite
        whole = jnp.where(fails, 0, jnp.where(wait.is_over | is_whole, wait.whole + 1, 0))
        patience = jnp.where(fails, _PATIENCE_GROWTH, 1) * wait.patience
        damping = tree_where(fails, Damping.none(new.fall.dtype), new.damping)
        return new._replace(damping=damping, extra=_Wait(whole, patience))
