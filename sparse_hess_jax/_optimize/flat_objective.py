"""An objective as the fitting code sees it: a function of one vector, with a Hessian.

A `call` holds the objective's arguments, of which the first is the variable. The *engine* is the
`SparseHessian` that computes the Hessian's entries.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax

from .._base.call import Call
from .._base.layout import Layout
from .._base.results import value_and_aux
from .._base.snapshot import snapshot
from .._base.varying import axes_of, varying_along
from .._base.xla import opaque
from .._engine import SparseHessian, prepare_hessian
from .._engine.access import projects, stored_values, structure_of, varies_first_argument
from .._engine.check_result import AT_A_START
from .._engine.routes.convex import with_strength
from .._engine.solving import matrix_of
from .._linalg.low_rank import LowRank
from .._linalg.matrix import Matrix
from .bounded_objective import BoundedObjective
from .bounds import Box
from .dense_terms import DenseTerms
from .line_search import Iterate


class FunctionKey:
    """A hashable key for a function that may not be hashable, such as a model that holds arrays.

    Two keys are equal if they hold the same function and an equal `state`.
    """

    def __init__(self, function: Any, state: Hashable = None) -> None:
        self.function, self.state = function, state
        # Each access to a method makes a new object.
        self._key = (
            id(getattr(function, "__self__", None)),
            id(getattr(function, "__func__", function)),
            state,
        )

    @property
    def is_watched(self) -> bool:
        """Whether the function was small enough for a snapshot of what it holds."""
        return type(self.state) is not object

    def has_changed(self) -> bool:
        return self != FunctionKey.watching(self.function)

    @classmethod
    def watching(cls, function: Any) -> "FunctionKey":
        """Returns a key whose state is a snapshot of the function's attributes, to show changes."""
        try:
            return cls(function, snapshot(function))
        except TypeError:
            # The function holds too much for a snapshot, so its key equals no other.
            return cls(function, object())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FunctionKey) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


@dataclass(frozen=True)
class FlatObjective:
    """Evaluates the user's `f`, its gradient and its Hessian at a flat vector.

    This object is static under `jit`. The engine and the call are traced, so they are arguments.
    """

    returns_scalar: ClassVar[bool] = True
    f: FunctionKey
    # The terms of low rank. If there are any, the engine computes only the Hessian's sparse part.
    dense: DenseTerms | None = None

    @classmethod
    def prepared(
        cls, watched: FunctionKey, call: Call, **options: Any
    ) -> tuple["FlatObjective", SparseHessian]:
        """Returns the objective and a new engine for it. `options` go to `prepare_hessian`."""
        f = watched.function
        dense, options["check"] = None, options.get("check", True) and AT_A_START
        if options.get("pattern") is None:
            dense = DenseTerms.of(f, call, options.get("max_entries"))
        objective = cls(watched, dense)
        function, (x, *args) = objective.for_preparing(call)
        return objective, prepare_hessian(function, x, args, **options)

    def for_preparing(self, call: Call) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """Returns the function whose Hessian the engine computes, and sample arguments for it."""
        return (self.f.function, call.args) if self.dense is None else self.dense.sparse_part(call)

    @staticmethod
    def owner_of(f: Any) -> Any:
        """Returns the user's object behind `f`, which is the same from call to call."""
        return getattr(f, "__self__", f)

    def check(self, hess: SparseHessian, call: Call) -> None:
        """Raises if the engine cannot serve `call`."""
        if self.dense is not None:
            call = Call(self.dense.sparse_part(call)[1], {})
        if not varies_first_argument(hess, call):
            raise ValueError(
                "newton minimizes over the first argument, so hessian needs argnums=0."
            )

    def value(self, call: Call, x: jax.Array) -> jax.Array:
        result = call.with_variable(0, Layout.of(call.args[0]).unravel(x)).apply(self.f.function)
        return value_and_aux(result, has_aux=False)[0]

    def iterate(self, call: Call, x: jax.Array) -> Iterate:
        """Returns the point `x` with its value and gradient."""
        x = self._varying(call, x)
        return Iterate(x, *jax.value_and_grad(self.value, 1)(call, x))

    def hessian(self, hess: SparseHessian, call: Call, x: jax.Array) -> Matrix:
        arguments, update = self.for_engine(call, x)
        return replace(matrix_of(hess, stored_values(hess, *arguments)), update=update)

    def for_engine(self, call: Call, x: jax.Array) -> tuple[tuple[Any, ...], LowRank | None]:
        """Returns the engine's arguments for the point `x`, and the Hessian's part of low rank."""
        if self.dense is None:
            like, *args = call.args
            return (Layout.of(like).unravel(x), *args), None
        leaves, x = self.dense.leaves_of(call), self._varying(call, x)
        sums, multipliers, basis, core = self.dense.sums.expansion(x, leaves)
        return (x, *leaves, sums, multipliers), LowRank(basis, core)

    def bounded(self, hess: SparseHessian, call: Call, box: Box | None = None) -> BoundedObjective:
        """Returns the objective for a loop, with the engine, the arguments and the bounds fixed.

        Its Hessians share one pair of row and column arrays, which each step would otherwise copy.
        """
        indices = opaque(structure_of(hess)[1])
        rows, cols = indices[:, 0], indices[:, 1]

        def hessian(x: jax.Array, is_projected: jax.Array | None = None) -> Matrix:
            engine = hess if is_projected is None else with_strength(hess, is_projected)
            return replace(self.hessian(engine, call, x), rows=rows, cols=cols)

        return BoundedObjective(partial(self.iterate, call), hessian, box, projects(hess))

    def _varying(self, call: Call, x: jax.Array) -> jax.Array:
        """Marks `x` as varying along the same axes of a `shard_map` as the value.

        Each device then differentiates only its own value.
        """
        return varying_along(axes_of(lambda: self.value(call, x)), x)
