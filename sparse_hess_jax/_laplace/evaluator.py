"""A mixed model as the search for its parameters sees it: a function of a vector on the host.

The *mode* is the minimum of the density `f` in the random effects, and the *precision* `H` is the
Hessian there. The value is `f + log(det(H / (2 pi))) / 2`. Its gradient has a part that comes from
the movement of the mode, which one solve gives by the adjoint method (Kristensen et al. 2016).
"""

import math
from collections.abc import Callable

import numpy as np
from tqdm import tqdm

from .._base.background import in_background
from .._linalg.matrix import Matrix
from .._optimize.driver import CONVERGED, STEP_LIMIT
from .._pattern.structure import Structure
from .._program.staging import Staged
from .algebra import Entries
from .curvature import LikelihoodPoint
from .density import Density
from .labels import Summed
from .mode import Mode, ModeFinder

# Takes flat parameters and a guess. Returns the flat mode or NaN, and a status of `newton`.
FullNewton = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, int]]


class Evaluator:
    """Evaluates the negative log marginal likelihood and its gradient at flat parameters.

    Each evaluation searches for the mode, starting from the last mode and its factored Hessian. The
    value is infinite if that fails. `relabelled` gives the Hessian if the data have other labels
    than `density` was prepared for.
    """

    def __init__(
        self,
        density: Density,
        relabelled: Density | None,
        u0: np.ndarray,
        newton: FullNewton,
        bar: tqdm | None,
    ) -> None:
        self._density, self._u0, self._newton, self._bar = density, u0, newton, bar
        self._summed = summed = Summed(relabelled) if relabelled else None
        curved = relabelled or density
        # Each part compiles on another thread while the next is traced.
        with in_background(threads=2) as start:

            def ready(staged: Staged) -> Staged:
                for compile_stage in staged.compilers():
                    start(compile_stage)
                return staged

            parts = [ready(make()) for make in (density.slope, density.mixed)]
            parts += [ready(make()) for make in (curved.hessian, curved.third)]
            self._algebra = curved.algebra(summed.structure if summed else None)
            for staged in self._algebra.staged:
                ready(staged)
        data = density.data, density.data, curved.data, curved.data
        self._slope, self._mixed, self._hessian, self._third = map(Staged.__call__, parts, data)
        self._finder = ModeFinder(self._algebra, density.effects.dtype, density.effects.eps)
        # Whether the full Newton method takes over where the quicker search finds no mode.
        self.falls_back_to_newton = True
        # Where the next search starts, and how the last one ended, in the codes of `newton`.
        self.guess, self.status = u0, STEP_LIMIT
        self._best: LikelihoodPoint | None = None
        self._volume: tuple[Matrix, float, Entries] | None = None

    @property
    def structure(self) -> Structure:
        return self._algebra.structure

    def __call__(self, theta: np.ndarray) -> LikelihoodPoint:
        guess, best = self.guess, self._best
        point = self._from(guess, theta)
        # The last mode may belong to a wild trial, so the best point's mode gets a try too.
        if np.isinf(point.value) and best is not None and best.mode is not guess:
            point = self._from(best.mode, theta)
        if np.isfinite(point.value) and (best is None or point.value < best.value):
            self._best = point
        elif np.isinf(point.value) and best is not None:
            self.guess = best.mode
        if self._bar is not None:
            lowest = self._best or point
            self._bar.set_postfix_str(f"value = {lowest.value:.8g}", refresh=False)
            self._bar.update()
        return point

    def precision_at(self, theta: np.ndarray, mode: np.ndarray) -> Matrix:
        """Returns the factored Hessian at a mode that is known."""
        self._move_to(theta)
        return self._finder.at(mode).precision

    def mean(self) -> np.ndarray:
        """Returns the effects' mean at the last evaluation, which is corrected for skewness."""
        return self._mean

    def variances(self, precision: Matrix) -> np.ndarray:
        """Returns the effects' variances at a known theta."""
        return self._algebra.variances(precision)

    def moves(self, point: LikelihoodPoint, precision: Matrix) -> np.ndarray:
        """Returns the derivatives of the mode, with a row for each parameter."""
        rows = np.asarray(self._density.cross()(self._density.data)(point.theta)(point.mode))
        return np.array([-self._algebra.solve(precision, row) for row in rows])

    def _move_to(self, theta: np.ndarray) -> None:
        hessian, summed = self._hessian(theta), self._summed

        def stored(u: np.ndarray) -> Entries:
            values, update = hessian(u)
            return summed.gathered(values) if summed else values, update

        self._finder.move_to(self._slope(theta), stored)

    def _mode(self, guess: np.ndarray, theta: np.ndarray) -> Mode | None:
        self._move_to(theta)
        mode = self._finder.find(guess)
        self.status = STEP_LIMIT if mode is None else CONVERGED
        if mode is None and self.falls_back_to_newton:
            u, self.status = self._newton(theta, guess)
            mode = self._finder.at(u) if np.isfinite(u).all() else None
        return mode

    @np.errstate(all="ignore")
    def _from(self, guess: np.ndarray, theta: np.ndarray) -> LikelihoodPoint:
        """Evaluates at `theta`, with the search for the mode starting from `guess`."""
        if (mode := self._mode(guess, theta)) is None:
            self.guess = self._u0
            return LikelihoodPoint(theta, np.inf, np.nan * theta, np.full_like(guess, np.nan))
        (u, joint, slope), precision = mode
        # In a Gaussian model, the precision does not change with the parameters of the mean.
        if self._volume is None or self._volume[0] is not precision:
            volume, (weights, of_update) = self._algebra.volume(precision)
            weights = self._summed.spread(weights) if self._summed else weights
            self._volume = precision, volume, (weights, of_update)
        by_u, by_theta = self._third(theta)((u, self._volume[2]))
        # The slope in u is zero but for rounding. The slope in theta carries the same rounding,
        # which this cancels. That matters where a small variance magnifies the rounding.
        shift = -self._algebra.solve(precision, slope + np.asarray(by_u))
        gradient = np.asarray(self._mixed(theta)((u, shift)), float) + np.asarray(by_theta)
        value = joint + self._volume[1] - u.size * math.log(2 * math.pi) / 2
        self.guess, self._mean = u, u + shift
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return LikelihoodPoint(theta, value if is_finite else np.inf, gradient, u)
