"""What a Newton loop tells the host while it runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from tqdm import tqdm

from .._base.callback import tell_host


class NewtonStep(NamedTuple):
    """What a callback gets after each step."""

    step: jax.Array
    x: Any
    value: jax.Array
    gradient_norm: jax.Array
    slope: jax.Array
    step_length: jax.Array
    shift: jax.Array


class Reporter:
    """The callback and the progress bar. With neither, the loop never calls the host."""

    def __init__(
        self, callback: Callable[[NewtonStep], Any] | None, progress: bool, max_steps: int
    ) -> None:
        self._callback, self._progress, self._max_steps = callback, progress, max_steps
        self._bar: tqdm | None = None

    def __call__(self, taken: jax.Array, step: NewtonStep) -> None:
        if (callback := self._callback) is not None:
            tell_host(lambda taken, step: taken and callback(step), taken, step)
        if self._progress:
            tell_host(self._show, step.step, step.value, step.gradient_norm)

    def finish(self, steps: jax.Array) -> None:
        if self._progress:
            tell_host(self._close, steps)

    def _show(self, step: jax.Array, value: jax.Array, norm: jax.Array) -> None:
        if self._bar is None:
            self._bar = tqdm(total=self._max_steps, desc="Newton", unit="step")
        self._bar.set_postfix_str(f"f = {float(value):.8g}, |g| = {float(norm):.1e}", refresh=False)
        self._bar.update(int(step) - self._bar.n)

    def _close(self, _: jax.Array) -> None:
        if self._bar is not None:
            self._bar.total = self._bar.n
            self._bar.close()
        self._bar = None
