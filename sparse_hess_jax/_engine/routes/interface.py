"""The base class of the routes, which are the ways to compute a matrix's stored entries.

A route is planned once on the host, and then evaluated inside a trace. A probe is one product with
the matrix, for one color of a coloring.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp

from ..._base.call import Call
from ..._base.results import VectorFunction
from ..._base.xla import STATIC
from ..._detection.detect import Detection
from ..._probing.schedule import Schedule
from ..._probing.schemes import Primal
from ..._program.program import Program
from .problems import Problem

AnyProblem = TypeVar("AnyProblem", bound=Problem)


class EvaluationPoint(NamedTuple):
    """The point at which a route evaluates the matrix, inside a trace."""

    # The variables, as one flat vector.
    x: jax.Array
    # The machine epsilon of the least precise leaf of x.
    eps: float
    # Maps a flat x to the flat gradient and its aux. For a Jacobian, it gives the flat result.
    gradient: VectorFunction
    # The whole call. If the pattern was detected, it holds x and then the program's other inputs.
    call: Call

    @classmethod
    def on(cls, program: Program, x: jax.Array, arguments: Sequence[jax.Array]) -> Self:
        """Returns the point for the Hessian of a scalar program, or a vector one's Jacobian."""

        def value(x: jax.Array) -> jax.Array:
            return program(x, *arguments)[0]

        vector = value if program.outputs[0].shape else jax.grad(value)
        eps = float(jnp.finfo(x.dtype).eps)
        return cls(x, eps, lambda x: (vector(x), None), Call((x, *arguments), {}))


@dataclass(frozen=True, eq=False)
class Route(ABC, Generic[AnyProblem]):
    """One way to compute a problem's stored entries. Each subclass is registered as a pytree."""

    # The value of `route=` that selects this route.
    name: ClassVar[str]
    # The number of probes for each coloring that the route uses, and how the probes are batched.
    probes: tuple[int, ...] = field(metadata=STATIC)
    schedule: Schedule = field(metadata=STATIC)

    @classmethod
    @abstractmethod
    def plan(cls, problem: AnyProblem, forced: bool) -> Self:
        """Returns the route for `problem`.

        Raises `RouteDeclined` if the route cannot serve it or, unless `forced`, would be slower
        than another.
        """

    @abstractmethod
    def evaluate(self, problem: AnyProblem, point: EvaluationPoint) -> tuple[jax.Array, Primal]:
        """Returns the stored entries, and a function that gives the gradient and its aux.

        A Hessian's entries must be exactly symmetric.
        """

    def changing_indices(self, problem: AnyProblem, point: EvaluationPoint) -> jax.Array | None:
        """Returns the row and column of each entry, if they change from call to call."""
        return None

    @abstractmethod
    def describe(self, problem: AnyProblem) -> str:
        """Returns the route's part of the engine's `repr`."""

    def is_unrivalled(self, problem: AnyProblem) -> bool:
        """Returns whether the route is so sure to be fastest that `tune` need try no other."""
        return False


class RouteDeclined(ValueError):
    """Raised when a route does not take a problem. The message is for a user who forced it."""

    def __init__(self, message: str = "", note: str = "") -> None:
        super().__init__(message)
        # The note appears in the `repr` of the engine, which takes another route. It is given only
        # if the user could act on it.
        self.note = note


def exact_detection(problem: Problem, route: str) -> Detection[Any]:
    """Returns the problem's detection, for a route that needs the traced program.

    Raises `RouteDeclined` if the pattern was not detected or the method is not exact.
    """
    if problem.detection is None or not problem.options.is_exact:
        raise RouteDeclined(
            f"route={route!r} needs detection and an exact method. Drop pattern= and method=."
        )
    return problem.detection
