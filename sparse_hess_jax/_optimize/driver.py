"""The one loop that runs every iterative method, and the ways in which a run can end."""

from typing import Any, NamedTuple, Protocol, TypeVar

import jax

from .._base.control_flow import while_loop

CONVERGED, STEP_LIMIT, LINE_SEARCH_FAILED, NON_FINITE, RUNNING = range(5)
MESSAGES = ("converged", "step limit", "line search failed", "non-finite")

State = TypeVar("State")


class Step(NamedTuple):
    """What the parts of a method have made of one step, with the progress before and after it."""

    before: Any
    proposal: Any
    outlook: Any
    move: Any
    after: Any


class Method(Protocol[State]):
    """Its state is a pytree of arrays, whose shapes do not change."""

    def init(self, x: jax.Array) -> State: ...

    def step(self, state: State) -> State:
        """Under `vmap` it also gets states that have ended, and should do little for them."""
        ...

    def terminate(self, state: State) -> jax.Array:
        """Whether the run has ended."""
        ...


def run(method: Method[State], x: jax.Array) -> State:
    return while_loop(lambda state: ~method.terminate(state), method.step, method.init(x))
