"""What a route is planned from, what it is called with, and what it must do."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax
import numpy as np

from .._base.results import Gradient
from .._coloring import Coloring, color, quietly_color
from .._detection.detect import Detection
from .._pattern import Pattern
from .._pattern.structure import Structure
from .options import Options, Schedule
from .sharding import place
from .steps import StepRule

# Gives the gradient and its aux, from work that the route has done where it can.
Primal = Callable[[], tuple[jax.Array, Any]]
# Marks a field of a route as compiled in. The others are arrays, and leaves of the engine.
STATIC = {"static": True}


class Problem:
    """The Hessian that is asked for. It lives on the host, and all routes to it share one."""

    def __init__(
        self, pattern: Pattern, options: Options, detection: Detection | None = None
    ) -> None:
        self.options, self.detection = options, detection
        self.structure = Structure(pattern, options.triangle)
        # Detection has a warning of its own for a dense pattern, which names the cause.
        self._warns = detection is None or not detection.is_dense
        # Why faster routes were not taken.
        self.notes: tuple[str, ...] = ()
        self.step_rule = StepRule.checked(options.step, options.typical_x, pattern.n)
        # The row and column of each stored entry, on the device.
        indices = np.column_stack([self.structure.rows, self.structure.cols])
        self.indices = cast(jax.Array, place(indices, options.mesh))

    def exact_detection(self, route: str) -> Detection:
        """For the routes that take the objective apart."""
        if self.detection is None or not self.options.is_exact:
            raise Declined(
                f"route={route!r} needs detection and an exact method. Drop pattern= and method=."
            )
        return self.detection

    def part(self, detection: Detection) -> "Problem":
        """The lower triangle for some of the objective's terms."""
        options = self.options
        ordering = options.ordering if isinstance(options.ordering, str) else "auto"
        part = Problem(
            detection.pattern, options._replace(triangle="lower", ordering=ordering), detection
        )
        part._warns = False
        return part

    def with_detection(self, detection: Detection) -> "Problem":
        """The same structure for another program, whose pattern must lie within it."""
        other = copy.copy(self)
        other.detection = detection._replace(pattern=self.structure.pattern)
        return other

    @cached_property
    def coloring(self) -> Coloring:
        """Of the whole pattern. It is searched for on first use, unless one was assigned."""
        options = self.options
        find = color if self._warns else quietly_color
        return find(self.structure.pattern, options.coloring, ordering=options.ordering)


class Point(NamedTuple):
    """Where the Hessian is asked for, inside a trace."""

    x: jax.Array
    # The rounding unit of the coarsest leaf of x.
    eps: float
    gradient: Gradient
    # With detection, the program's inputs after x.
    arguments: tuple[jax.Array, ...]


@dataclass(frozen=True, eq=False)
class Route(ABC):
    """A way to a problem's stored entries. Each subclass is registered as a pytree."""

    # The value of `route=` that forces it.
    name: ClassVar[str]
    # How many probes each Hessian that it finds by coloring takes, and how they are batched.
    probes: tuple[int, ...] = field(metadata=STATIC)
    schedule: Schedule = field(metadata=STATIC)

    @classmethod
    @abstractmethod
    def plan(cls, problem: Problem, forced: bool) -> Self:
        """Raises `Declined` if it cannot serve, or, unless `forced`, would not be the fastest."""

    @abstractmethod
    def evaluate(self, problem: Problem, point: Point) -> tuple[jax.Array, Primal]:
        """The stored entries, exactly symmetric."""

    @abstractmethod
    def describe(self, problem: Problem) -> str:
        """Its part of the engine's `repr`."""

    def describe_probes(self, problem: Problem) -> str:
        method = problem.options.method
        noun = "probe" if self.probes == (1,) else "probes"
        by = "" if method == "exact" else f" by {method}"
        return f"{' + '.join(map(str, self.probes))} {noun}{by}"


class Declined(ValueError):
    """A route does not take a problem. The message is for a user who forced it."""

    def __init__(self, message: str = "", note: str = "", instead: Route | None = None) -> None:
        super().__init__(message)
        # For the `repr` of the engine on another route, if the user could do something about it.
        self.note = note
        # A faster route, if one was planned for the comparison.
        self.instead = instead
