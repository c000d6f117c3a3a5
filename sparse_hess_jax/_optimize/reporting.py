"""What a Newton loop records, and tells the host while it runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from tqdm import tqdm

from .._base.callback import tell_host
from .._base.layout import Layout
from .driver import StepRecord
from .line_search import Iterate


class NewtonStep(NamedTuple):
    """What a callback gets after each step."""

    step: jax.Array
    x: Any
    value: jax.Array
    gradient_norm: jax.Array
    # The derivative of the objective along the search direction.
    slope: jax.Array
    step_length: jax.Array
    # The mean of the damping that was added to the Hessian's diagonal.
    shift: jax.Array


class Trace(NamedTuple):
    """One number for each step. Under `jit` each has length `max_steps`.

    The loop starts from zeros, and `newton` pads the steps that were not taken with NaN.
    """

    value: jax.Array
    slope: jax.Array
    step_length: jax.Array


@dataclass
class Recorder:
    """Keeps the trace of a run, and serves its callback and progress bar.

    With no callback and no progress bar, the loop never calls the host.
    """

    callback: Callable[[NewtonStep], Any] | None
    progress: bool
    max_steps: int
    layout: Layout
    _bar: tqdm | None = None

    def init(self, point: Iterate) -> Trace:
        dtypes = point.value.dtype, point.x.dtype, point.x.dtype
        return Trace(*(jnp.zeros(max(self.max_steps, 1), dtype) for dtype in dtypes))

    def after(self, trace: Trace, step: StepRecord) -> Trace:
        """Reports one step, and returns the trace with that step's row."""
        old_state, proposal, _, move, new_state = step
        value, shift = move.point.value, jnp.mean(proposal.direction.added)
        row = value, proposal.slope, move.length
        if (callback := self.callback) is not None:
            x = self.layout.unravel(move.point.x)
            report = NewtonStep(new_state.steps, x, value, new_state.norm, *row[1:], shift)
            tell_host(lambda taken, report: taken and callback(report), move.is_accepted, report)
        if self.progress:
            tell_host(self._show, new_state.steps, value, new_state.norm)
        return Trace(
            *(
                column.at[old_state.steps].set(entry)
                for column, entry in zip(trace, row, strict=True)
            )
        )

    def finish(self, steps: jax.Array) -> None:
        if self.progress:
            tell_host(self._close, steps)

    def _show(self, step: jax.Array, value: jax.Array, norm: jax.Array) -> None:
        if self._bar is None:
            self._bar = tqdm(total=self.max_steps, desc="Newton", unit="step")
        self._bar.set_postfix_str(f"f = {float(value):.8g}, |g| = {float(norm):.1e}", refresh=False)
        self._bar.update(int(step) - self._bar.n)

    def _close(self, _: jax.Array) -> None:
        if self._bar is not None:
            self._bar.total = self._bar.n
            self._bar.close()
        self._bar = None
