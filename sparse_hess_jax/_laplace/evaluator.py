"""A mixed model as the search for its parameters sees it: a function of a vector on the host.

The *mode* is the minimum in the random effects. The *chord method* is Newton's method with a
factored Hessian that is reused for several steps.
"""

from typing import Any

import numpy as np
from tqdm import tqdm

from .._base.background import in_background
from .._base.call import Call
from .._base.layout import Layout
from .._base.xla import blank_result
from .curvature import LikelihoodPoint
from .programs import Mode, ModeByChord, ModelPrograms, ModeUncertainty, ValueAndGradient


class Evaluator:
    """Evaluates the negative log marginal likelihood and its gradient at flat parameters.

    Each evaluation searches for the mode of the random effects, starting from the last mode and its
    factored Hessian. The value is infinite if that fails.
    """

    def __init__(
        self, programs: ModelPrograms, call: Call, bar: tqdm | None, needs_errors: bool
    ) -> None:
        self._programs, self._call, self._bar = programs, call, bar
        self._mean: Any = None
        self._layout = Layout.of(call.args[1])
        self._best: LikelihoodPoint | None = None
        # Whether the full Newton method takes over where the quicker chord method finds no mode.
        self.falls_back_to_newton = True
        chord = ModeByChord(programs.flat_objective)
        blank = blank_result(lambda: chord.blank(programs.hess, call), np.zeros)
        self.latest: Mode = blank._replace(u=blank.u + np.nan)
        # The programs compile on other threads. A call that did not wait for them would compile
        # again.
        with in_background(threads=2) as start:
            for program in (ModeByChord, ValueAndGradient, *[ModeUncertainty] * needs_errors):
                start(programs.compiler(program, call, self.latest))

    def __call__(self, theta: np.ndarray) -> LikelihoodPoint:
        guess, best = self.latest, self._best
        point = self._from(guess, theta)
        # The last mode may belong to a wild trial, so the best point's mode gets a try too.
        if np.isinf(point.value) and best is not None and best.mode is not guess.u:
            point = self._from(self.latest._replace(u=best.mode), theta)
        if np.isfinite(point.value) and (best is None or point.value < best.value):
            self._best = point
        elif np.isinf(point.value) and best is not None:
            self.latest = self.latest._replace(u=best.mode)
        if self._bar is not None:
            lowest = self._best or point
            self._bar.set_postfix_str(f"value = {lowest.value:.8g}", refresh=False)
            self._bar.update()
        return point

    def mode_at(self, theta: np.ndarray, guess: Any) -> Mode:
        """Finds the mode and its factored Hessian from a flat `guess`, with no marginal value."""
        self._move_to(theta)
        self.latest = self._programs.mode(self._call, self.latest._replace(u=guess))
        return self.latest

    def mean(self) -> np.ndarray:
        """Returns the effects' mean at the last evaluation, which is corrected for skewness."""
        return np.asarray(self._mean, float)

    def uncertainty(self) -> tuple[Any, Any]:
        """Returns the results of `ModeUncertainty` at the latest mode."""
        return self._programs.run(ModeUncertainty, self._call, self.latest)

    def _move_to(self, theta: np.ndarray) -> None:
        self._call = self._call.with_variable(1, self._layout.unravel_on_host(theta))

    def _from(self, guess: Mode, theta: np.ndarray) -> LikelihoodPoint:
        """Evaluates at `theta`, with the search for the mode starting from `guess`."""
        self._move_to(theta)
        programs, layout, call = self._programs, self._layout, self._call
        self.latest = (
            programs.mode(call, guess)
            if self.falls_back_to_newton
            else programs.run(ModeByChord, call, guess)
        )
        value, gradient, _, self._mean = programs.run(ValueAndGradient, call, self.latest)
        value, gradient = float(value), layout.ravel_on_host(gradient)
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return LikelihoodPoint(theta, value if is_finite else np.inf, gradient, self.latest.u)
