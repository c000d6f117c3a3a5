"""A sum of squares as the fitting code sees it: a function of one vector, with the matrix `JᵀJ`.

The *engine* computes `JᵀJ`. A `call` holds the arguments, of which the first is the variable.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from .._base.call import Call, split
from .._base.layout import Layout
from .._base.xla import opaque
from .._engine import SparseHessian, SparseJacobian, prepare_jacobian
from .._engine.access import has_only_kernels, pinned_values
from .._engine.check_result import AT_A_START
from .._engine.gauss_newton import engine_for_squares
from .._engine.squares import Loss, Squares, squares_of
from .flat_objective import FlatObjective, FunctionKey
from .line_search import Iterate

# With fewer entries than this in `JᵀJ`, kernels for the gradient would not repay their preparation.
_MANY_ENTRIES = 100_000


@dataclass(frozen=True)
class Residuals:
    """Gives the `Squares` of `r`, from its arguments and then `f_scale`."""

    r: Callable[..., Any]
    loss: Loss

    def __call__(self, *args: Any) -> Squares:
        *args_of_r, f_scale = args
        return squares_of(self.r, self.loss, f_scale)(*args_of_r)


@dataclass(frozen=True)
class FlatSquares(FlatObjective):
    """A `FlatObjective` whose `f` returns `Squares`."""

    returns_scalar: ClassVar[bool] = False
    # Kernels for the gradient and the cost, which are the Jacobian of `_scaled_cost`.
    slopes: SparseJacobian | None = None

    @classmethod
    def prepared(
        cls, watched: FunctionKey, call: Call, **options: Any
    ) -> tuple["FlatSquares", SparseHessian]:
        squares, (x, *args), options["check"] = watched.function, call.args, AT_A_START
        hess = engine_for_squares(squares, call, triangle="lower", **options)
        if hess.pattern.nnz < _MANY_ENTRIES or not has_only_kernels(hess):
            return cls(watched), hess
        layout = Layout.of(x)
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))
        start = np.ones(layout.size) if is_traced else layout.ravel_on_host(x)
        sample = np.append(start, 1).astype(layout.dtype)
        cost = partial(_scaled_cost, squares, layout, pinned_values(hess))
        # These kernels do a part of the work of those for `JᵀJ`, and so are sure to be quick too.
        slopes = prepare_jacobian(cost, sample, args, route="kernels", **options)
        return cls(watched, slopes=slopes if has_only_kernels(slopes) else None), hess

    @staticmethod
    def owner_of(f: Any) -> Any:
        return FlatObjective.owner_of(f.r)

    def value(self, call: Call, x: jax.Array) -> jax.Array:
        moved = call.with_variable(0, Layout.of(call.args[0]).unravel(x))
        squares: Squares = self.f.function(*moved.args)
        return squares.cost

    def iterate(self, call: Call, x: jax.Array) -> Iterate:
        if self.slopes is None:
            return super().iterate(call, x)
        x = self._varying(call, x)
        row = self.slopes.values(jnp.append(x, jnp.ones(1, x.dtype)), *call.args[1:])
        if row.size <= x.size:
            row = jnp.zeros(x.size + 1, x.dtype).at[opaque(self.slopes.cols)].set(row)
        return Iterate(x, row[-1], row[:-1])


def _scaled_cost(
    squares: Callable[..., Squares],
    layout: Layout,
    indices: dict[int, np.ndarray],
    vector: jax.Array,
    *args: Any,
) -> jax.Array:
    """Returns the cost times the vector's last element, by which the derivative is the cost.

    Kernels need known `indices`, which replace those among `args`. The engine checks that they fit.
    """
    signature, leaves = split(Call(args, {}))
    call = signature.join([jnp.asarray(indices.get(k, leaf)) for k, leaf in enumerate(leaves)])
    return vector[-1:] * squares(layout.unravel(vector[:-1]), *call.args).cost
