"""Symmetric matrices that need not be positive definite, by `rslab`, in a host callback.

Its LDL' pivots only inside a supernode, so it can refuse a regular matrix with a zero block, or
lose digits. Its LU, which first matches rows to columns, then stands in. Neither says for sure that
a matrix is singular, so each factor is tried on a random right side.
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

_EPS = float(np.finfo(float).eps)
# Each pass halves the logarithm of a row's distance from 1, so these span the range of float64.
_SCALING_PASSES = 12
# Refinement must bring the residual down to this share of the terms of the product.
_BACKWARD_ERROR, _MOST_REFINEMENTS = 8 * _EPS, 10
# A product within this many rounding units of its terms may stand for zero.
_SINGULAR_MARGIN = 4


class _Factor(NamedTuple):
    """Of the matrix with its rows and columns multiplied by `scale`."""

    scale: np.ndarray
    matrix: sp.csr_array
    sizes: sp.csr_array
    substitute: Callable[[np.ndarray], np.ndarray]

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Of the scaled system, or NaN."""
        x = self.substitute(b)
        for _ in range(_MOST_REFINEMENTS):
            residual = b - self.matrix @ x
            if abs(residual).max() <= _BACKWARD_ERROR * (self.sizes @ abs(x) + abs(b)).max():
                return x
            x = x + self.substitute(residual)
        return np.full_like(b, np.nan)

    def is_regular(self, eps: float) -> bool:
        """Two steps of inverse iteration find the direction that the matrix shrinks most."""
        x = np.random.default_rng(0).normal(size=self.scale.size)
        for _ in range(2):
            b = x / np.linalg.norm(x)
            x = self.solve(b)
        noise = max(_SINGULAR_MARGIN * eps, _BACKWARD_ERROR)
        return bool(noise * np.linalg.norm(self.sizes @ abs(x)) < 1)


class Indefinite:
    """One for each structure. It keeps the last factor, which right sides and derivatives share."""

    def __init__(self, graph: AdjacencyGraph, places: np.ndarray) -> None:
        self._graph, self._places, self._mirror = graph, places, mirror(graph)
        self._rows, self._lock = graph.rows, threading.Lock()
        self._factored: tuple[Any, Any, Any] | None = None
        self._factor: _Factor | None = None

    def solve(self, values: jax.Array, shift: jax.Array, eps: float, b: jax.Array) -> jax.Array:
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
        # Its library takes several megabytes, and most programs never come here.
        import rslab

        data, (indptr, cols) = values[self._places], self._graph
        # Mirror images that agree in half their digits differ by rounding alone.
        if not abs(data - data[self._mirror]).max() <= np.sqrt(eps) * abs(data).max() < np.inf:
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
            # It raises at a pivot that is zero, and for a pattern that has no full rank.
            with suppress(RuntimeError, ValueError):
                factor = _Factor(scale, matrix, abs(matrix), factorize().solve)
                if factor.is_regular(eps):
                    yield factor

    def _equilibrate(self, data: np.ndarray) -> np.ndarray:
        """In place, by powers of two, until each row's largest is near 1 (Ruiz 2001)."""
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
        import rslab

        indptr, cols = self._graph
        marks = sp.csc_array((np.ones(cols.size), cols, indptr), shape=(self._graph.n,) * 2)
        return rslab.analyze(marks, path="ldlt")
