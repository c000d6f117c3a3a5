"""Judges an LDL' factor by solving with it, and reads the inertia and the determinant off D.

With pivoting, the size of a pivot does not tell whether it is only rounding error. So the factor is
tried on a random vector `b`. If the matrix is nearly singular, `y = inv(F) b` and `z = inv(F) y`
lie along the direction that it shrinks most, where `F = L D L'`. A change `E` of the matrix then
changes the eigenvalue of that direction by the fraction `z' E y / y' y`. This is computed for the
factorization's actual error, and estimated for the rounding of the given values.
"""

import math

import numpy as np

from ..._loops.marks import compilable, inlined
from ..._native.raw import indices, keep_loops_plain, reals
from ..dense import dot
from ..raw_plan import EPS, LEAST_PRODUCT, MOST_PRODUCT, PIVOT_MARGIN, random_weight
from .records import FORCED_ERROR, vector
from .substitution import CORRECTION, GIVEN, RESIDUAL, SIZES, SOLUTION, backward_errors, substitute

# A factor with a larger backward error is made again with the strict threshold. Refinement would
# mend its solutions, but not its determinant or its inverse.
_STABLE = 1e-11
# A singular matrix leaves a residual as long as the part of `b` along its null vector, which is
# this short for fewer than one random vector in 10,000.
_CLEARLY_SOLVED = 1e-4
# The factor is refused if its error changes the least eigenvalue by this fraction. Refinement
# converges at that rate, and the eigenvalue's sign is then certain.
_MOST_CHANGE = 0.25


@compilable
def is_trustworthy(plan: np.record, state: np.record) -> bool:
    """Returns whether the factor is accurate, and the matrix is not singular to within rounding."""
    keep_loops_plain()
    given, solution = vector(plan, state, GIVEN), vector(plan, state, SOLUTION)
    most_change = _MOST_CHANGE if state.is_strict else _STABLE
    if state.has_forced and not _forced_change(plan, state) < most_change:
        return False
    for j in range(plan.n):
        reals(given, 0)[j] = random_weight(j)
    substitute(plan, state, given, solution)
    if not backward_errors(plan, state)[0] < (np.inf if state.is_strict else _STABLE):
        return False
    residual, sizes = reals(vector(plan, state, RESIDUAL), 0), reals(vector(plan, state, SIZES), 0)
    noise = PIVOT_MARGIN * plan.eps * math.sqrt(dot(sizes, sizes, plan.n))
    if math.sqrt(dot(residual, residual, plan.n)) + noise < _CLEARLY_SOLVED:
        return True
    substitute(plan, state, solution, vector(plan, state, CORRECTION))
    y, z = reals(solution, 0), reals(vector(plan, state, CORRECTION), 0)
    length = dot(y, y, plan.n)
    is_faithful = abs(dot(z, residual, plan.n)) < _MOST_CHANGE * length
    return is_faithful and PIVOT_MARGIN * _rounding(plan, state, y, z, 1 / length) < 1


@inlined
def _forced_change(plan: np.record, state: np.record) -> float:
    """Estimates the fraction by which the rounding after forced pivots changes any eigenvalue.

    The main test would miss it, as the forced pivots themselves are the least eigenvalues.
    """
    given, solution = vector(plan, state, GIVEN), vector(plan, state, SOLUTION)
    errors, change = reals(vector(plan, state, FORCED_ERROR), 0), 0.0
    for j in range(plan.n):
        reals(given, 0)[j] = math.sqrt(errors[j]) * random_weight(j)
    substitute(plan, state, given, solution)
    for j in range(plan.n):
        change += errors[j] * reals(solution, 0)[j] ** 2
    return PIVOT_MARGIN * math.sqrt(change)


@inlined
def _rounding(
    plan: np.record, state: np.record, y: np.ndarray, z: np.ndarray, weight: float
) -> float:
    """Returns the size of `weight * z' E y`, where `E` is the rounding error of the entries.

    The errors of float64 add up as in the worst case, and coarser ones as a random walk.
    """
    diagonal, entries = reals(state.diagonal_entries, 0), reals(state.entries, 0)
    rows, cols = indices(plan.entry_rows, 0), indices(plan.entry_cols, 0)
    total = squares = 0.0
    for j in range(plan.n):
        term = abs(weight * z[j] * diagonal[j] * y[j])
        total, squares = total + term, squares + term * term
    for k in range(plan.entry_count):
        i, j = rows[k], cols[k]
        term = weight * abs(entries[k]) * (abs(z[i] * y[j]) + abs(z[j] * y[i]))
        total, squares = total + term, squares + term * term
    return max(EPS * total, plan.eps * math.sqrt(squares))


@compilable
def read_pivots(plan: np.record, state: np.record) -> tuple[int, float]:
    """Returns the number of positive eigenvalues, and the logarithm of the determinant's size."""
    keep_loops_plain()
    inverse, coupling = reals(state.inverse, 0), reals(state.coupling, 0)
    partner, scale = indices(state.partner, 0), reals(state.scale, 0)
    positive, total, product = 0, 0.0, 1.0
    for j in range(plan.n):
        size = inverse[j]
        if partner[j] == j:
            positive += size > 0
        else:
            # Each variable of a pair takes the root of its determinant. If that is negative, the
            # pair has one eigenvalue of each sign.
            determinant = size * inverse[partner[j]] - coupling[j] * coupling[j]
            positive += partner[j] > j if determinant < 0 else size > 0
            size = math.sqrt(abs(determinant))
        following = product * (abs(size) * scale[j]) * scale[j]
        if LEAST_PRODUCT < following < MOST_PRODUCT:
            product = following
        else:
            total += math.log(product) + math.log(abs(size)) + 2 * math.log(scale[j])
            product = 1.0
    return positive, -(total + math.log(product))
