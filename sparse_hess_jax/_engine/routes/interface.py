"""What a route is called with, and what it must do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax

from ..._base.call import Call
from ..._base.results import Gradient
from ..._base.xla import STATIC
from ..._detection.detect import Detection
from ..._probing.schedule import Schedule
from ..._probing.schemes import Primal
from .problems import Problem

AnyProblem = TypeVar("AnyProblem", bound=Problem)


class EvaluationPoint(NamedTuple):
    """Where the matrix is asked for, inside a trace."""

    x: jax.Array
    # The rounding unit of the coarsest leaf of x.
    eps: float
    gradient: Gradient
    # The whole call. With detection, that is x and then the program's other inputs.
    call: Call


@dataclass(frozen=True, eq=False)
class Route(ABC, Generic[AnyProblem]):
    """A way to a problem's stored entries. Each subclass is registered as a pytree."""

    # The value of `route=` that forces it.
    name: ClassVar[str]
    # How many probes each matrix that it finds by coloring takes, and how they are batched.
    probes: tuple[int, ...] = field(metadata=STATIC)
    schedule: Schedule = field(metadata=STATIC)

    @classmethod
    @abstractmethod
    def plan(cls, problem: AnyProblem, forced: bool) -> Self:
        """Raises `RouteDeclined` if it cannot serve or, unless `forced`, would be slower."""

    @abstractmethod
    def evaluate(self, problem: AnyProblem, point: EvaluationPoint) -> tuple[jax.Array, Primal]:
        """The stored entries. A Hessian's are exactly symmetric."""

    @abstractmethod
    def describe(self, problem: AnyProblem) -> str:
        """Its part of the engine's `repr`."""

    def is_unrivalled(self, problem: AnyProblem) -> bool:
        """Whether it is so sure to be the fastest that `tune` need compile no other."""
        return False


class RouteDeclined(ValueError):
    """A route does not take a problem. The message is for a user who forced it."""

    def __init__(self, message: str = "", note: str = "") -> None:
        super().__init__(message)
        # For the `repr` of the engine on another route, if the user could do something about it.
        self.note = note


def exact_detection(problem: Problem, route: str) -> Detection[Any]:
    """For the routes that take the function apart."""
    if problem.detection is None or not problem.options.is_exact:
        raise RouteDeclined(
            f"route={route!r} needs detection and an exact method. Drop pattern= and method=."
        )
    return problem.detection
