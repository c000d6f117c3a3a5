"""Solves with symmetric matrices that may be indefinite, by `rslab` in a host callback.

The library's LDL' pivots only inside a supernode, so it can refuse a nonsingular matrix with a zero
block, or lose digits. The fallback is the library's LU, which first matches rows to columns.
Neither factorization reliably reports a singular matrix, so each factor is tested on a random
right-hand side.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from .._base.callback import call_host
from .._pattern.graph import AdjacencyGraph, mirror
from .cholesky.factorization import SYMMETRY_POWER

_EPS = float(np.finfo(float).eps)
# The most passes of equilibration. Each pass halves the logarithm of a row's largest entry, so this
# many cover the range of float64.
_SCALING_PASSES = 12
# Iterative refinement must bring the residual down to this fraction of `|A| |x| + |b|`, within this
# many steps.
_BACKWARD_ERROR, _MOST_REFINEMENTS = 8 * _EPS, 10
# A product `A x` that is within this many rounding units of `|A| |x|` may be a rounded zero.
_SINGULAR_MARGIN = 4


class _Factor(NamedTuple):
    """A factorization of the equilibrated matrix, whose rows and columns are scaled by `scale`."""

    scale: np.ndarray
    matrix: sp.csr_array
    # The absolute values of `matrix`.
    sizes: sp.csr_array
    # Solves with the factors, without refinement.
    substitute: Callable[[np.ndarray], np.ndarray]

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Solves the scaled system with iterative refinement. Returns NaN if that fails."""
        x = self.substitute(b)
        for _ in range(_MOST_REFINEMENTS):
            residual = b - self.matrix @ x
            if abs(residual).max() <= _BACKWARD_ERROR * (self.sizes @ abs(x) + abs(b)).max():
                return x
            x = x + self.substitute(residual)
        return np.full_like(b, np.nan)

    def is_nonsingular(self, eps: float) -> bool:
        """Returns whether the matrix is nonsingular, given that its values are rounded to `eps`.

        Two steps of inverse iteration find the direction that the matrix shrinks most.
        """
        x = np.random.default_rng(0).normal(size=self.scale.size)
        for _ in range(2):
            b = x / np.linalg.norm(x)
            x = self.solve(b)
        noise = max(_SINGULAR_MARGIN * eps, _BACKWARD_ERROR)
        return bool(noise * np.linalg.norm(self.sizes @ abs(x)) < 1)


class Indefinite:
    """The indefinite solver for one structure.

    It keeps its last factor, so that several right-hand sides and derivatives share one
    factorization. `places` gives the index in the stored values of each entry of `graph`.
    """

    def __init__(self, graph: AdjacencyGraph, places: np.ndarray) -> None:
        self._graph, self._places, self._mirror = graph, places, mirror(graph)
        self._rows, self._lock = graph.rows, threading.Lock()
        self._factored: tuple[Any, Any, Any] | None = None
        self._factor: _Factor | None = None

    def solve(self, values: jax.Array, shift: jax.Array, eps: float, b: jax.Array) -> jax.Array:
        """Solves with `shift` added to the diagonal. `eps` is the rounding unit of `values`.

        The result is NaN if the matrix is singular, not symmetric or not finite.
        """
        dtype = b.dtype

        def on_host(*operands: np.ndarray) -> np.ndarray:
            values, shift, b = (np.asarray(operand, float) for operand in operands)
            with np.errstate(all="ignore"):
                factor = self._factor_of(values, shift, eps)
                x = factor.scale * factor.solve(factor.scale * b) if factor else b * np.nan
                return x.astype(dtype)

        like = jax.ShapeDtypeStruct(b.shape, dtype)
        return call_host(on_host, like, values, shift, b, vmap_method="sequential")

    def _factor_of(self, values: np.ndarray, shift: np.ndarray, eps: float) -> _Factor | None:
        """Returns a usable factor or None, and factors only if the matrix has changed."""
        key: tuple[Any, Any, Any] = values, shift, eps
        with self._lock:
            if not (self._factored and all(map(np.array_equal, self._factored, key))):
                self._factored = self._factor = None
                self._factor = next(self._trusted_factors(*key), None)
                self._factored = values.copy(), shift.copy(), eps
            return self._factor

    def _trusted_factors(
        self, values: np.ndarray, shift: np.ndarray, eps: float
    ) -> Iterator[_Factor]:
        """Yields the LDL' factor and then the LU factor, each only if it `is_nonsingular`."""
        # The import is late, since rslab takes several megabytes and most programs never need it.
        import rslab

        data, (indptr, cols) = values[self._places], self._graph
        asymmetry = abs(data - data[self._mirror]).max()
        if not asymmetry <= eps**SYMMETRY_POWER * abs(data).max() < np.inf:
            return
        data = np.where(self._rows < cols, data, data[self._mirror])
        data[self._rows == cols] += shift
        scale = self._equilibrate(data)
        if not np.isfinite(data).all():
            return
        matrix = sp.csr_array((data, cols, indptr), shape=(scale.size,) * 2)
        # The upper triangle by rows is the lower one by columns.
        by_ldl = lambda: self._symbolic.factor(data[self._rows <= cols])  # noqa: E731
        for factorize in (by_ldl, lambda: rslab.lu(matrix.T, delayed_pivots=True)):
            # rslab raises at a zero pivot, and for a pattern that is structurally singular.
            with suppress(RuntimeError, ValueError):
                factor = _Factor(scale, matrix, abs(matrix), factorize().solve)
                if factor.is_nonsingular(eps):
                    yield factor

    def _equilibrate(self, data: np.ndarray) -> np.ndarray:
        """Scales `data` in place until each row's largest entry is near 1 (Ruiz 2001).

        Returns the scale of each row and column, which is a power of two.
        """
        scale = np.ones(self._graph.n)
        for _ in range(_SCALING_PASSES):
            largest = np.maximum.reduceat(abs(data), self._graph.indptr[:-1])
            step = np.exp2(-np.trunc(np.log2(largest) / 2))
            if (step == 1).all():
                break
            data *= step[self._rows]
            data *= step[self._graph.indices]
            scale *= step
        return scale

    @cached_property
    def _symbolic(self) -> Any:
        """The symbolic analysis for rslab's LDL', which all factorizations share."""
        import rslab

        indptr, cols = self._graph
        pattern = sp.csc_array((np.ones(cols.size), cols, indptr), shape=(self._graph.n,) * 2)
        return rslab.analyze(pattern, path="ldlt")
