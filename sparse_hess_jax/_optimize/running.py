"""What all solvers share: preparing, and running their compiled part.

An *engine* is the `SparseHessian` that gives the matrix for each step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.call import Call
from .._base.checks import whole_number
from .._base.layout import Layout
from .._base.xla import is_traced
from .._engine import SparseHessian
from .._engine.access import run_task
from .._program.frozen import without_objects
from .bounds import Box
from .flat_objective import FlatObjective, FunctionKey
from .memory import remembered
from .reporting import NewtonStep, Recorder, Trace, listening

# How often a usual run passes through its loop, with an allowance for the line search.
USUAL_PASSES = 15

# Takes the objective, the settings, and whether the result is wanted at once. Returns the compiled
# part of a solver, which is a hashable function of `(hess, call, box, options, listener)`.
RunMaker = Callable[[Any, "Settings", bool], Callable[..., Any]]


@dataclass(frozen=True)
class Settings:
    """The options of a run that are compiled in."""

    max_steps: int
    callback: FunctionKey
    progress: bool

    @classmethod
    def checked(
        cls, max_steps: int, callback: Callable[[NewtonStep], Any] | None, progress: bool
    ) -> "Settings":
        return cls(whole_number("max_steps", max_steps), FunctionKey(callback), progress)

    def recorder(self, listener: jax.Array | None, layout: Layout) -> Recorder:
        return Recorder(self.callback.function, listener, self.progress, self.max_steps, layout)


def minimized(
    kind: type[FlatObjective],
    f: Callable[..., Any],
    call: Call,
    box: Box | None,
    hessian: SparseHessian | None,
    settings: Settings,
    make_run: RunMaker,
    options: Any,
) -> Any:
    """Minimizes `f` from the call's first argument. `options` is a pytree of numbers."""
    is_outside, callback = not is_traced((call, box, options)), settings.callback.function
    # A user's `jit` keeps its callback for good, which a remembered program must not.
    may_remember = hessian is None and (is_outside or callback is None)
    preparation = remembered(f, inside(call, box), kind) if may_remember else None
    if preparation is not None:
        (flat_objective, hess), call = preparation, without_objects(call)
    elif hessian is None:
        flat_objective, hess = kind.prepared(FunctionKey.watching(f), inside(call, box))
    else:
        flat_objective, hess = kind(FunctionKey.watching(f)), hessian
    flat_objective.check(hess, call)

    # Only a remembered objective is known to close over nothing that is being differentiated.
    runs_now = is_outside and preparation is not None
    with listening(callback if is_outside else None) as listener:
        settings = replace(settings, callback=FunctionKey(None)) if is_outside else settings
        task, passes = make_run(flat_objective, settings, runs_now), USUAL_PASSES * runs_now
        result = run_task(hess, task, call, box, options, listener, passes=passes)
    if isinstance(result.steps, jax.core.Tracer):
        is_taken = jnp.arange(max(settings.max_steps, 1), dtype=result.steps.dtype) < result.steps
        # JAX's search for NaN would stop at the padding.
        padding = 0 if jax.debug_nans.value else jnp.nan
        columns = [jnp.where(is_taken, column, padding) for column in result.trace]
        return result._replace(trace=Trace(*columns))
    columns = [jax.device_get(column)[: int(result.steps)] for column in result.trace]
    return jax.device_put(result._replace(trace=Trace(*columns)))


def inside(call: Call, box: Box | None) -> Call:
    """Returns the call with its start moved within the bounds.

    The check of the Hessian then has most to compare, since `f` may be undefined outside.
    """
    if box is None or is_traced((call, box)):
        return call
    layout = Layout.of(call.args[0])
    x = np.clip(layout.ravel_on_host(call.args[0]), *map(np.asarray, box))
    return call.with_variable(0, layout.unravel_on_host(x))


def check_range(name: str, value: Any, wanted: str, is_valid: Callable[[float], bool]) -> None:
    if not isinstance(value, jax.core.Tracer) and not is_valid(float(value)):
        raise ValueError(f"{name} must be {wanted}, but it is {value}.")
