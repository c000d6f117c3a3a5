"""The one loop that runs every iterative method, and the ways in which a run can end."""

from typing import Any, NamedTuple, Protocol, TypeVar

import jax

from .._base.control_flow import while_loop

CONVERGED, STEP_LIMIT, LINE_SEARCH_FAILED, NON_FINITE, RUNNING = range(5)
MESSAGES = ("converged", "step limit", "line search failed", "non-finite")

MethodState = TypeVar("MethodState")


class StepRecord(NamedTuple):
    """What the parts of a method have made of one step, with the progress before and after it."""

    before: Any
    proposal: Any
    assessment: Any
    move: Any
    after: Any


class Method(Protocol[MethodState]):
    """Its state is a pytree of arrays, whose shapes do not change."""

    def init(self, x: jax.Array) -> MethodState: ...

    def step(self, state: MethodState) -> MethodState:
        """Under `vmap` it also gets states that have ended, and should do little for them."""
        ...

    def terminate(self, state: MethodState) -> jax.Array:
        """Whether the run has ended."""
        ...


def run(method: Method[MethodState], x: jax.Array) -> MethodState:
    return while_loop(lambda state: ~method.terminate(state), method.step, method.init(x))
