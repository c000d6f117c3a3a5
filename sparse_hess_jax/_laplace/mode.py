"""Finds the mode of the effects on the host, starting from the factor at an earlier mode.

This is the chord method of `_optimize/chord.py`, with its tolerances. On the host it needs no
compiling, and can do more with an old factor: that serves as the first matrix of L-BFGS for as long
as the remaining steps should cost less than a new factor. The *decrement* is `g @ inv(H) @ g`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._linalg.matrix import Matrix
from .._optimize.chord import AIM, AT_WORST, CREEPING, ENOUGH, MOST_FACTORS, NEAR, SHORTEST_STEP
from .._optimize.line_search import DEFAULT_LINE_SEARCH
from .._optimize.stopping import LEVEL_POWER, has_stalled
from .algebra import Algebra, Entries

# A new factor is followed by about this many steps. A step costs about this many substitutions.
_STEPS_AFTER_A_FACTOR, _STEP_PRICE = 5, 2
# A step with an old factor must leave less than this share of the decrement. Where a variable runs
# off to infinity or has a degenerate minimum it leaves more, so only Newton's steps follow such a
# variable, and the test for creeping sees them.
_SLOWEST = 0.05


class Point(NamedTuple):
    u: np.ndarray
    value: float
    gradient: np.ndarray


class Mode(NamedTuple):
    """The mode with the density's value and gradient, and the factored Hessian there."""

    point: Point
    precision: Matrix


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    # BLAS would wake its threads, which then spin on the cores that XLA needs.
    return float(np.einsum("i,i", a, b))


class ModeFinder:
    """Finds the modes for a sequence of parameters. `eps` is the rounding unit of `dtype`."""

    def __init__(self, algebra: Algebra, dtype: np.dtype, eps: float) -> None:
        self._algebra, self._dtype, self._eps = algebra, dtype, eps
        self._patience = _STEPS_AFTER_A_FACTOR + algebra.factor_price / _STEP_PRICE
        self._matrix: Matrix | None = None
        # Whether the Hessian was last seen not to depend on the effects. Then one factor is needed
        # in any case, and it is best made first.
        self._is_gaussian = False

    def move_to(self, slope: Callable[..., Any], hessian: Callable[..., Entries]) -> None:
        """Takes the functions of the effects at new parameters."""
        self._slope, self._hessian = slope, hessian

    def at(self, u: np.ndarray) -> Mode:
        """Returns the `Mode` for a point that is known to be one."""
        return Mode(self._point(u), self._renewed(u))

    def find(self, start: np.ndarray) -> Mode | None:
        """Returns the mode, or None if the density is not concave enough for these steps."""
        point, earlier, eps = self._point(start), math.nan, self._eps
        if not _is_finite(point):
            return None
        if self._matrix is not None and not self._is_gaussian:
            point = self._with_old_factor(self._matrix, point, math.inf, [])
        for count in range(MOST_FACTORS):
            old, matrix = self._matrix, self._renewed(point.u)
            self._is_gaussian = matrix is old if count else self._is_gaussian
            step, decrement = self._step(matrix, point, [])
            is_stalled = has_stalled(decrement, earlier) and decrement <= eps**AT_WORST
            if is_stalled or (decrement <= eps**ENOUGH and not decrement > CREEPING * earlier):
                return Mode(point, matrix)
            length, following = 1.0, None
            while decrement > eps**AIM and following is None and length > SHORTEST_STEP:
                following = self._tried(matrix, point, length * step, length * decrement)
                length *= DEFAULT_LINE_SEARCH.shrink
            if following is None:
                return None
            pairs = _with_pair([], point, following)
            point, earlier = following, decrement
            if not self._is_gaussian:
                point = self._with_old_factor(matrix, point, decrement, pairs)
        return None

    def _with_old_factor(
        self, matrix: Matrix, point: Point, earlier: float, pairs: list["_Pair"]
    ) -> Point:
        """Takes whole steps while they converge quickly. `earlier` is the last step's decrement."""
        aim = self._eps**AIM
        while True:
            step, decrement = self._step(matrix, point, pairs)
            if not decrement > aim:
                return point
            # At this rate, the aim is reached in the time that a new factor would take.
            rate = (aim / decrement) ** (1 / self._patience)
            if not decrement < earlier * min(_SLOWEST, rate):
                return point
            if (following := self._tried(matrix, point, step, decrement)) is None:
                return point
            point, earlier, pairs = following, decrement, _with_pair(pairs, point, following)

    def _step(self, matrix: Matrix, point: Point, pairs: list["_Pair"]) -> tuple[np.ndarray, float]:
        """Returns the step and its decrement, by the two loops of L-BFGS (Nocedal 1980)."""
        vector, shares = -point.gradient, []
        for move, change, curvature in reversed(pairs):
            shares.append(_dot(move, vector) / curvature)
            vector = vector - shares[-1] * change
        vector = self._algebra.solve(matrix, vector)
        for move, change, curvature in pairs:
            vector = vector + (shares.pop() - _dot(change, vector) / curvature) * move
        return vector, -_dot(point.gradient, vector)

    def _tried(self, matrix: Matrix, start: Point, step: np.ndarray, fall: float) -> Point | None:
        """Returns the step's end if that lowers the value enough or, near the mode, the decrement.

        `fall` is the fall in the value that the gradient predicts.
        """
        if not _is_finite(trial := self._point(start.u + step)):
            return None
        rounding = self._eps**LEVEL_POWER * (1 + abs(start.value))
        if trial.value - start.value <= rounding - DEFAULT_LINE_SEARCH.sufficient_decrease * fall:
            return trial
        is_nearer = fall < NEAR and self._step(matrix, trial, [])[1] < CREEPING * fall
        return trial if is_nearer else None

    def _point(self, u: np.ndarray) -> Point:
        u = u.astype(self._dtype, copy=False)
        value, gradient = self._slope(u)
        return Point(u, float(value), np.asarray(gradient, float))

    def _renewed(self, u: np.ndarray) -> Matrix:
        """Returns the factored Hessian at `u`, which is the last one if its entries are equal."""
        entries, old = self._hessian(u), self._matrix
        new, known = (jax.tree.leaves(each) for each in (entries, old and (old.values, old.update)))
        if old is not None and all(map(np.array_equal, new, known)):
            return old
        # A factor can be large, so the old one goes first.
        self._matrix = old = None
        self._matrix = self._algebra.factored(entries)
        return self._matrix


class _Pair(NamedTuple):
    """A step, the change in the gradient over it, and their product."""

    move: np.ndarray
    change: np.ndarray
    curvature: float


def _with_pair(pairs: list[_Pair], start: Point, end: Point) -> list[_Pair]:
    move, change = end.u.astype(float) - start.u, end.gradient - start.gradient
    curvature = _dot(move, change)
    return [*pairs, _Pair(move, change, curvature)] if curvature > 0 else pairs


def _is_finite(point: Point) -> bool:
    return math.isfinite(point.value) and bool(np.isfinite(point.gradient).all())
