"""What a Newton loop records, and tells the host while it runs."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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


_listeners: dict[int, Callable[[NewtonStep], Any]] = {}
_listener_numbers = itertools.count()


@contextmanager
def listening(callback: Callable[[NewtonStep], Any] | None) -> Iterator[np.uint32 | None]:
    """Yields a number by which a program finds `callback` during the block, or None without one.

    One program then serves every callback, and keeps none of them alive.
    """
    if callback is None:
        yield None
        return
    _listeners[number := next(_listener_numbers) % 2**32] = callback
    try:
        yield np.uint32(number)
        jax.effects_barrier()
    finally:
        del _listeners[number]


@dataclass
class Recorder:
    """Keeps the trace of a run, and serves its callback and progress bar.

    With no callback and no progress bar, the loop never calls the host.
    """

    callback: Callable[[NewtonStep], Any] | None
    # A number from `listening`, which stands for a callback that is not compiled in.
    listener: jax.Array | None
    progress: bool
    max_steps: int
    layout: Layout
    _bar: tqdm | None = None

    def init(self, point: Iterate) -> Trace:
        return self.empty_trace(point.value.dtype, point.x.dtype)

    def empty_trace(self, of_values: np.dtype, of_x: np.dtype) -> Trace:
        return Trace(
            *(jnp.zeros(max(self.max_steps, 1), dtype) for dtype in (of_values, of_x, of_x))
        )

    def after(self, trace: Trace, step: StepRecord) -> Trace:
        """Reports one step of a Newton loop, and returns the trace with that step's row."""
        old_state, proposal, _, move, new_state = step
        (x, value, *_), shift = move.point, jnp.mean(proposal.direction.added)
        report = NewtonStep(
            new_state.steps, x, value, new_state.norm, proposal.slope, move.length, shift
        )
        return self.noted(trace, old_state.steps, move.is_accepted, report)

    def noted(self, trace: Trace, row: jax.Array, is_taken: jax.Array, report: NewtonStep) -> Trace:
        """Does the work of `after` for any method. The report's `x` is a flat vector."""
        if self.callback is not None or self.listener is not None:
            as_tree = report._replace(x=self.layout.unravel(report.x))
            tell_host(self._report, is_taken, as_tree, self.listener)
        if self.progress:
            tell_host(self._show, report.step, report.value, report.gradient_norm)
        entries = report.value, report.slope, report.step_length
        return Trace(*(column.at[row].set(new) for column, new in zip(trace, entries, strict=True)))

    def finish(self, steps: jax.Array) -> None:
        if self.progress:
            tell_host(self._close, steps)

    def _report(self, is_taken: jax.Array, report: NewtonStep, listener: jax.Array | None) -> None:
        # After Ctrl-C, a compiled loop may outlast its listener.
        callback = self.callback if listener is None else _listeners.get(int(listener))
        if is_taken and callback is not None:
            callback(report)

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
