"""The one loop that runs every iterative method, and the ways in which a run can end."""

from typing import Any, NamedTuple, Protocol, TypeVar

import jax

from .._base.control_flow import while_loop

CONVERGED, STEP_LIMIT, LINE_SEARCH_FAILED, NON_FINITE, INFEASIBLE, UNBOUNDED, RUNNING = range(7)
MESSAGES = (
    "converged",
    "step limit",
    "line search failed",
    "non-finite",
    "infeasible",
    "unbounded",
)

MethodState = TypeVar("MethodState")


class StepRecord(NamedTuple):
    """The results of each part of one step, with the run's progress before and after it."""

    before: Any
    # The proposed direction, the stopping test's view of it, and the result of the line search.
    proposal: Any
    assessment: Any
    move: Any
    after: Any


class Method(Protocol[MethodState]):
    """An iterative method. Its state is a pytree of arrays, whose shapes do not change."""

    def init(self, x: jax.Array) -> MethodState: ...

    def step(self, state: MethodState) -> MethodState:
        """Returns the next state. Under `vmap` it should do little for states that have ended."""
        ...

    def terminate(self, state: MethodState) -> jax.Array:
        """Whether the run has ended."""
        ...


def run(method: Method[MethodState], x: jax.Array) -> MethodState:
    """Runs `method` from `x` until it ends, and returns its last state."""
    return while_loop(lambda state: ~method.terminate(state), method.step, method.init(x))
