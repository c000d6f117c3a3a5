"""The user's objective and constraints as functions of one vector, with their derivatives.

A `call` holds their arguments, of which the first is the variable. The *KKT matrix* is
`[[H, J.T], [J, 0]]`, for the Lagrangian's Hessian `H` and the constraints' Jacobian `J`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.call import Call
from ..._base.layout import Layout
from ..._base.results import flat_value_and_aux, value_and_aux
from ..._base.xla import blank_result, opaque, take
from ..._engine import SparseHessian, SparseJacobian, prepare_hessian, prepare_jacobian
from ..._engine.access import check_call, stored_values, structure_of
from ..._engine.check_result import AT_A_START
from ..._linalg.analysis import analysis_of
from ..._linalg.matrix import Matrix
from ..._pattern import Pattern
from ..._pattern.structure import Structure
from ..flat_objective import FlatObjective, FunctionKey


@dataclass(frozen=True)
class Pair:
    """Gives the objective's value, and the constraints as one vector."""

    f: Callable[..., Any]
    constraints: Callable[..., Any] | None

    def __call__(self, *args: Any) -> tuple[jax.Array, jax.Array]:
        call, dtype = Call(args, {}), Layout.of(args[0]).dtype
        value = value_and_aux(call.apply(self.f), has_aux=False)[0]
        result = None if self.constraints is None else call.apply(self.constraints)
        return value, flat_value_and_aux(result, False, dtype)[0]


def _lagrangian(pair: Callable[..., Any], *args: Any) -> jax.Array:
    *own, weight, multipliers = args
    value, constraints = pair(*own)
    return weight * jnp.asarray(value, weight.dtype) + jnp.sum(multipliers * constraints)


def _constraints(pair: Callable[..., Any], *args: Any) -> jax.Array:
    return pair(*args)[1]


class KktPattern:
    """The lower triangle of the KKT matrix: the Hessian's entries, and then the other rows."""

    def __init__(self, hessian: Structure, jac: SparseJacobian | None) -> None:
        empty = np.zeros(0, np.int32)
        self.n, self.m = hessian.n, jac.shape[0] if jac else 0
        self.jacobian_indices = rows, cols = (jac.rows, jac.cols) if jac else (empty, empty)
        ends = np.append(hessian.rows, self.n + rows), np.append(hessian.cols, cols)
        self.structure = Structure(Pattern.from_coords(*ends, self.n + self.m), "lower")
        # Each later row holds a row of the Jacobian, and a zero that is read from beyond its end.
        self.sources = np.full(rows.size + self.m, rows.size, np.int32)
        self.sources[np.arange(rows.size) + rows] = np.arange(rows.size)


@dataclass(frozen=True)
class FlatProblem(FlatObjective):
    """A `FlatObjective` whose `f` is a `Pair`. Its engine is that of the Lagrangian's Hessian."""

    returns_scalar: ClassVar[bool] = False
    jac: SparseJacobian | None = None
    kkt: KktPattern | None = None

    @classmethod
    def prepared(
        cls, watched: FunctionKey, call: Call, **options: Any
    ) -> tuple["FlatProblem", SparseHessian]:
        pair, (x, *args), jac = watched.function, call.args, None
        options["check"] = AT_A_START
        if count := blank_result(lambda: pair(*call.args), jax.ShapeDtypeStruct)[1].size:
            jac = prepare_jacobian(partial(_constraints, pair), x, args, **options)
        args += _sample_weights(call, count)
        hess = prepare_hessian(partial(_lagrangian, pair), x, args, triangle="lower", **options)
        return cls(watched, jac=jac, kkt=KktPattern(structure_of(hess)[0], jac)), hess

    @staticmethod
    def owner_of(f: Any) -> Any:
        return FlatObjective.owner_of(f.f)

    def check(self, hess: SparseHessian, call: Call) -> None:
        assert self.kkt is not None
        check_call(hess, Call((*call.args, *_sample_weights(call, self.kkt.m)), {}))
        if self.jac is not None:
            check_call(self.jac, call)

    def both(self, call: Call, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, constraints = self.f.function(Layout.of(call.args[0]).unravel(x), *call.args[1:])
        return jnp.asarray(value, x.dtype), constraints

    def value(self, call: Call, x: jax.Array) -> jax.Array:
        return self.both(call, x)[0]


def _sample_weights(call: Call, count: int) -> list[np.ndarray]:
    """Returns a weight and multipliers under which no two terms of the Lagrangian cancel."""
    dtype = Layout.of(call.args[0]).dtype
    return [np.ones((), dtype), (2 + np.sin(np.arange(count))).astype(dtype)]


class Evaluation(NamedTuple):
    """The functions and their first derivatives at a point, in the user's units."""

    value: jax.Array
    constraints: jax.Array
    gradient: jax.Array
    jacobian: jax.Array


class Functions:
    """A `FlatProblem` with its engine and its arguments.

    A constraint that `is_ignored` has no limit. It reads as zero, so it need not be finite.
    """

    def __init__(
        self, problem: FlatProblem, hess: SparseHessian, call: Call, is_ignored: jax.Array
    ) -> None:
        kkt = problem.kkt
        assert kkt is not None
        self._problem, self._hess, self._call, self.is_ignored = problem, hess, call, is_ignored
        self.n, self.m, self.layout = kkt.n, kkt.m, Layout.of(call.args[0])
        self.analysis, structure = analysis_of(kkt.structure), kkt.structure
        self.hessian_size = structure.cols.size - kkt.sources.size
        indices = kkt.sources, *kkt.jacobian_indices, structure.rows, structure.cols
        arrays: Any = opaque(indices)
        self._sources, self._rows, self._cols, *self.kkt_indices = arrays

    def values(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, constraints = self._problem.both(self._call, x)
        return value, jnp.where(self.is_ignored, 0, constraints)

    def evaluate(self, x: jax.Array) -> Evaluation:
        _, value, gradient, _ = self._problem.iterate(self._call, x)
        return Evaluation(value, self.values(x)[1], gradient, self.jacobian(x))

    def jacobian(self, x: jax.Array) -> jax.Array:
        if (jac := self._problem.jac) is None:
            return jnp.zeros(0, x.dtype)
        entries = jac.values(self.layout.unravel(x), *self._call.args[1:])
        return jnp.where(take(self.is_ignored, self._rows), 0, entries.astype(x.dtype))

    def hessian(self, x: jax.Array, weight: jax.Array, multipliers: jax.Array) -> jax.Array:
        """Returns the entries of the Hessian of `weight * f + multipliers @ c`."""
        arguments = self.layout.unravel(x), *self._call.args[1:], weight, multipliers
        return stored_values(self._hess, *arguments).astype(x.dtype)

    def kkt_values(self, hessian: jax.Array, jacobian: jax.Array) -> jax.Array:
        padded = jnp.concatenate([jacobian, jnp.zeros(1, jacobian.dtype)])
        return jnp.concatenate([hessian, take(padded, self._sources)])

    def kkt_matrix(self, values: jax.Array, shift: jax.Array) -> Matrix:
        """The values count as exact, since the method itself copes with their rounding."""
        rows, cols = self.kkt_indices
        return Matrix(values, shift, rows, cols, self.analysis, float(np.finfo(float).eps))

    def transposed_product(self, jacobian: jax.Array, multipliers: jax.Array) -> jax.Array:
        """Returns `J.T @ multipliers`."""
        zeros = jnp.zeros(self.n, jacobian.dtype)
        if not self._rows.size:
            return zeros
        terms = jacobian * take(multipliers, self._rows)
        return zeros.at[self._cols].add(
            terms, mode="promise_in_bounds", wrap_negative_indices=False
        )

    def row_norms(self, jacobian: jax.Array, scales: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns the maximum norm and the 1-norm of each row of `J * scales`, where finite."""
        sizes = jnp.where(jnp.isfinite(jacobian), abs(jacobian) * take(scales, self._cols), 0)
        rows = jnp.zeros(self.m, jacobian.dtype).at[self._rows]
        return rows.max(sizes), rows.add(sizes)
