"""A sum of squares as the fitting code sees it: a function of one vector, with the matrix `JᵀJ`.

The *engine* computes `JᵀJ`. A `call` holds the arguments, of which the first is the variable.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax

from .._base.call import Call
from .._base.layout import Layout
from .._engine import SparseHessian
from .._engine.check_result import AT_A_START
from .._engine.gauss_newton import engine_for_squares
from .._engine.squares import Loss, Squares, squares_of
from .._engine.squares_gradient import SquaresGradient
from .flat_objective import FlatObjective, FunctionKey
from .line_search import Iterate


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
    slopes: SquaresGradient | None = None

    @classmethod
    def prepared(
        cls, watched: FunctionKey, call: Call, **options: Any
    ) -> tuple["FlatSquares", SparseHessian]:
        options["check"] = AT_A_START
        hess = engine_for_squares(watched.function, call, triangle="lower", **options)
        return cls(watched, slopes=hess._static.squares_gradient), hess

    @staticmethod
    def owner_of(f: Any) -> Any:
        return FlatObjective.owner_of(f.r)

    def value(self, call: Call, x: jax.Array) -> jax.Array:
        moved = call.with_variable(0, Layout.of(call.args[0]).unravel(x))
        squares: Squares = self.f.function(*moved.args)
        return squares.cost()

    def iterate(self, call: Call, x: jax.Array) -> Iterate:
        if self.slopes is None:
            return super().iterate(call, x)
        x = self._varying(call, x)
        return Iterate(x, *self.slopes(x, *call.args[1:]))
