"""What the engines of Hessians and Jacobians have in common.

An *engine* is a function that evaluates a matrix of fixed structure. Its *route* is the way in
which it computes the stored entries, and the route's *schedule* says how matrix-vector products are
batched.
"""

import dataclasses
import functools
from typing import Any, Generic, Self

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .._base.call import Call
from .._base.deferred import jax_sparse
from .._base.xla import Array, is_traced, opaque
from .._matrix import SparseMatrix
from .._probing.schedule import Schedule
from .as_matrix import as_matrix
from .bcoo import stored_entries_of
from .routes.convex import with_strength
from .routes.interface import AnyProblem, Route
from .static import StaticPart
from .tasks import EngineOutput, Evaluate

Children = tuple[Route[Any], jax.Array, tuple[Array, ...]]


class Engine(Generic[AnyProblem]):
    """What `SparseHessian` and `SparseJacobian` share. Each subclass is registered as a pytree."""

    def __init__(
        self,
        static: StaticPart[AnyProblem],
        route: Route[AnyProblem],
        indices: jax.Array,
        pinned: tuple[Array, ...] = (),
    ) -> None:
        self._static, self._route, self._indices = static, route, indices
        # The values of the integer arguments that a detected pattern rests on.
        self._pinned = pinned

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        """Evaluate the matrix.

        Args:
            *args: The positional arguments of the function, with `x` among them.
            **kwargs: Its keyword arguments.

        Returns:
            A BCOO matrix, flagged sorted and unique unless the engine has `dynamic_argnums`. With
            `has_aux` it is `(matrix, aux)`.

        Raises:
            PatternError: The engine was prepared for other shapes or other index arrays. Inside
                `jit`, other index values give NaN instead.

        Examples:
            >>> def f(x):
            ...     return jnp.sum(jnp.diff(x) ** 2)
            >>> hess = shj.prepare_hessian(f, jnp.zeros(3))
            >>> hess(jnp.ones(3)).todense().tolist()
            [[2.0, -2.0, 0.0], [-2.0, 4.0, -2.0], [0.0, -2.0, 2.0]]
        """
        output, matrix = self._with_bcoo(Evaluate(), Call(args, kwargs))
        return self._with_aux(matrix, output.aux)

    def values(self, /, *args: Any, **kwargs: Any) -> Any:
        """Evaluate only the stored entries, which is quicker than forming a BCOO.

        Args:
            *args: The positional arguments of the function, with `x` among them.
            **kwargs: Its keyword arguments.

        Returns:
            The data of the BCOO, in the order of `rows` and `cols`. With `has_aux` it is
            `(values, aux)`.

        Raises:
            PatternError: The engine was prepared for other shapes or other index arrays. Inside
                `jit`, other index values give NaN instead.

        Examples:
            >>> def f(x):
            ...     return jnp.sum(jnp.diff(x) ** 2)
            >>> hess = shj.prepare_hessian(f, jnp.zeros(3))
            >>> hess.values(jnp.ones(3)).tolist()
            [2.0, -2.0, -2.0, 4.0, -2.0, -2.0, 2.0]
        """
        output = self._evaluate(Evaluate(), Call(args, kwargs))
        return self._with_aux(output.values, output.aux)

    def matrix(self, /, *args: Any, **kwargs: Any) -> Any:
        """Evaluate the matrix as a `SparseMatrix`, which can be added, multiplied and factored.

        Args:
            *args: The positional arguments of the function, with `x` among them.
            **kwargs: Its keyword arguments.

        Returns:
            The matrix. A Hessian has both triangles, whichever the engine stores. With `has_aux` it
            is `(matrix, aux)`.

        Raises:
            PatternError: The engine was prepared for other shapes or other index arrays. Inside
                `jit`, other index values give NaN instead.

        Examples:
            >>> def f(x):
            ...     return jnp.sum(jnp.diff(x) ** 2)
            >>> hess = shj.prepare_hessian(f, jnp.zeros(3))
            >>> (hess.matrix(jnp.ones(3)) / 2).diagonal().tolist()
            [1.0, 2.0, 1.0]
        """
        output = self._evaluate(Evaluate(), Call(args, kwargs))
        return self._with_aux(as_matrix(self._static.problem.structure, output.values), output.aux)

    def to_scipy(self, values: Any) -> sp.csr_array:
        """Convert a result to a SciPy matrix.

        Args:
            values: What the method `values` returned, or the BCOO that a call returned.

        Returns:
            A new matrix in CSR format, with the stored entries.

        Raises:
            ValueError: `values` does not fit this engine's structure.

        Examples:
            >>> def f(x):
            ...     return jnp.sum(jnp.diff(x) ** 2)
            >>> hess = shj.prepare_hessian(f, jnp.zeros(3))
            >>> hess.to_scipy(hess.values(jnp.ones(3))).diagonal().tolist()
            [2.0, 4.0, 2.0]
        """
        return self._static.problem.structure.to_scipy(self._stored(values))

    @property
    def rows(self) -> np.ndarray:
        """The row of each stored entry. Entries are row-major, sorted and unique."""
        return self._static.problem.structure.rows

    @property
    def cols(self) -> np.ndarray:
        """The column of each stored entry."""
        return self._static.problem.structure.cols

    @property
    def indptr(self) -> np.ndarray:
        """Where each row starts among the stored entries, as in CSR."""
        return self._static.problem.structure.indptr

    def tree_flatten(self) -> tuple[Children, StaticPart[AnyProblem]]:
        return (self._route, self._indices, self._pinned), self._static

    @classmethod
    def tree_unflatten(cls, static: StaticPart[AnyProblem], children: Children) -> Self:
        return cls(static, *children)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._static.problem.options.mesh is not None:
            raise TypeError(
                "An engine with a mesh cannot be pickled, since devices belong to one process. "
                "Pickle hess.coloring, and build the engine from it in each process. Prepare a "
                "Jacobian in each."
            )
        # Plain pickle cannot name `jax.grad(f)` or a lambda.
        rebuild = functools.partial(self._static.rebuild, self._route.name)
        return _restore, (
            cloudpickle.dumps(rebuild),
            self._route.schedule,
            self._static.problem.notes,
        )

    @property
    def _description(self) -> str:
        problem = self._static.problem
        return "; ".join([self._route.describe(problem), *problem.notes])

    def _admit(self, call: Call) -> tuple["Engine[AnyProblem]", Call]:
        """Returns the engine that serves this call, and the call as its programs take it.

        That is another engine if the function must be traced again, as for another Python int.
        Raises if no engine with this structure can serve.
        """
        call_spec, retraced = self._static.call_spec, self._static.retraced
        call = call.with_arrays_at(self._static.dynamic_argnums)
        changes = call_spec.changes(call) if call_spec else ()
        x64 = jax.enable_x64.value
        is_stale = call_spec and (changes or x64 != call_spec.x64)
        engine = retraced(changes, x64) if is_stale and retraced else self
        call_spec = engine._static.call_spec
        return engine, call_spec.admit(call) if call_spec else call

    def _evaluate(
        self, task: Evaluate, call: Call, passes: int = 0, is_exact: bool = False
    ) -> EngineOutput:
        """Runs a task as `StaticPart.run` does. The entries are NaN if traced indices changed.

        With `is_exact`, the projection of `convex=` is left out.
        """
        engine, admitted = self._admit(call)
        call_spec = engine._static.call_spec
        route = with_strength(engine._route, False) if is_exact else engine._route
        output = engine._static.run(task, route, admitted, passes=passes)
        if call_spec is None:
            return output
        return output._replace(values=call_spec.guard(output.values, admitted, engine._pinned))

    def _compile(self, call: Call, passes: int) -> None:
        """Compiles the program for the entries ahead of the first call, unless inside a trace."""
        if not is_traced(call):
            task = Evaluate(indices=self._static.problem.is_dynamic)
            self._static.compiler(task, self._route, self._admit(call)[1], passes=passes)()

    def _stored(self, values: Any) -> Any:
        """Returns the stored entries, given those themselves, a BCOO or a `SparseMatrix`."""
        if isinstance(values, SparseMatrix):
            values = values.to_bcoo()
        if isinstance(values, jax.Array | np.ndarray) or not isinstance(values, jax_sparse.BCOO):
            return values
        return stored_entries_of(values, self._static.problem.structure.shape, self._indices)

    def _with_aux(self, result: Any, aux: Any) -> Any:
        return (result, aux) if self._static.problem.options.has_aux else result

    def _with_bcoo(self, task: Evaluate, call: Call) -> tuple[EngineOutput, "jax_sparse.BCOO"]:
        """Runs a task, and returns its output with the matrix as a BCOO."""
        is_fixed, shape = not self._static.problem.is_dynamic, self._static.problem.structure.shape
        output = self._evaluate(task if is_fixed else dataclasses.replace(task, indices=True), call)
        # The result has indices of its own, since a user may donate it.
        if output.indices is not None:
            indices = output.indices
        elif isinstance(output.values, jax.core.Tracer):
            indices = jnp.copy(opaque(self._indices))
        else:
            indices = jax.device_put(self._indices, may_alias=False)
        return output, jax_sparse.BCOO(
            (output.values, indices), shape=shape, indices_sorted=is_fixed, unique_indices=is_fixed
        )

    def _on(
        self, route: Route[AnyProblem], schedule: Schedule | None = None, **changes: Any
    ) -> Self:
        """Returns a copy of the engine on another route or schedule.

        The copy has its own cache of programs, which is freed if `tune` does not choose it.
        """
        route = dataclasses.replace(route, schedule=schedule or route.schedule)
        static = dataclasses.replace(self._static, **changes)
        return type(self)(static, route, self._indices, self._pinned)


def _restore(rebuild: bytes, schedule: Schedule, notes: tuple[str, ...]) -> Engine[Any]:
    """Unpickles an engine, by building it again on the same route and schedule."""
    engine = cloudpickle.loads(rebuild)()
    engine._static.problem.notes = notes
    return engine._on(engine._route, schedule)
