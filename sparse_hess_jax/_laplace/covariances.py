"""The covariances of chosen pairs of effects, from the selected inverse of their precision.

That inverse covers the entries that the precision stores. If other pairs are wanted, the precision
is factored again with explicit zeros at those.
"""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from .._linalg.analysis import analysis_of
from .._linalg.gaussian import covariances
from .._linalg.matrix import Matrix
from .._linalg.woodbury import factored
from .._pattern import Pattern
from .._pattern.structure import Structure

# The wider factorization may take this many times the work of the precision's own, or this much.
_MOST_GROWTH, _LITTLE_WORK = 100, 1e10


class Covariances:
    """Gives the inverse at the entries of `pattern`, for any precision with this `structure`."""

    def __init__(self, structure: Structure, pattern: Pattern) -> None:
        self._own, self.wanted = structure, Structure(pattern, "full")
        union = structure.pattern | pattern
        is_covered = union.nnz == structure.pattern.nnz
        self._wide = structure if is_covered else Structure(union, structure.triangle)

    @property
    def is_affordable(self) -> bool:
        work = max(_MOST_GROWTH * analysis_of(self._own).cholesky().work, _LITTLE_WORK)
        return analysis_of(self._wide).affordable_cholesky(work) is not None

    def __call__(self, precision: Matrix) -> np.ndarray:
        """Returns the covariances in the order of the whole pattern's entries."""
        (own_places, wanted_places), wide = self._places, self._wide
        if wide is self._own:
            return np.asarray(jax.jit(covariances)(precision))[wanted_places]
        values = np.zeros(wide.nnz, precision.values.dtype)
        values[own_places] = precision.values
        parts = {
            "values": values,
            "rows": wide.rows,
            "cols": wide.cols,
            "analysis": analysis_of(wide),
        }
        widened = replace(precision, **parts, factor=None, correction=None)  # type: ignore[arg-type]
        return np.asarray(self._of_unfactored(widened))[wanted_places]

    @cached_property
    def _places(self) -> list[np.ndarray]:
        return [self._wide.places_of(part.rows, part.cols) for part in (self._own, self.wanted)]

    @cached_property
    def _of_unfactored(self) -> jax.stages.Wrapped:
        """Each object has its own program, so that JAX's caches do not keep the wide analysis."""
        return jax.jit(lambda matrix: covariances(factored(matrix)))
