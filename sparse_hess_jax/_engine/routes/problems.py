"""What a route is planned from. A problem lives on the host, and all routes to it share one."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import jax
import numpy as np

from ..._base.log import stage
from ..._base.sharding import place
from ..._coloring import Coloring, color, quietly_color
from ..._coloring.two_sided import TwoSidedColoring, color_sides
from ..._detection.detect import Detection
from ..._kernels.unroll.kernel import Unrolled
from ..._pattern import Pattern
from ..._pattern.structure import Entries, Structure
from ..._probing.steps import StepRule
from ..._program.modes import ArrayFunction, forward_obstacle, reverse_obstacle
from ..._program.objective import Objective
from ..._program.program import Program
from .options import Options


class Problem:
    noun: ClassVar[str]
    # How many times the user's function is differentiated.
    order: ClassVar[int]
    # All that can be nonzero, of which `structure` may be a triangle.
    pattern: Pattern | Entries
    # The kernels that gave the pattern. They are large, so the route takes them away.
    unrolled: Unrolled | None = None

    def __init__(
        self, structure: Entries, options: Options, detection: Detection[Any] | None
    ) -> None:
        self.structure, self.options, self.detection = structure, options, detection
        # Why faster routes were not taken.
        self.notes: tuple[str, ...] = ()
        self.step_rule = StepRule.checked(options.step, options.typical_x, structure.shape[1])

    @cached_property
    def indices(self) -> jax.Array:
        """The row and column of each stored entry, on the device."""
        indices = np.column_stack([self.structure.rows, self.structure.cols])
        return cast(jax.Array, place(indices, self.options.mesh))

    @property
    def product_method(self) -> str:
        """How to get a true product with the matrix."""
        return self.options.method

    @property
    def least_probes(self) -> float:
        """The probes must give as many numbers as there are distinct entries."""
        return max(1, self.pattern.nnz / self.order / max(self.structure.shape))

    def rough_probes(self) -> int:
        """About what probing the whole matrix would cost."""
        raise NotImplementedError

    def with_detection(self, detection: Detection[Any]) -> Self:
        """The same structure for another program, whose pattern must lie within it."""
        other = copy.copy(self)
        other.detection = detection._replace(pattern=self.pattern)
        return other


class HessianProblem(Problem):
    noun, order = "Hessian", 2
    structure: Structure
    pattern: Pattern
    # Without detection: the user's gradient, once `tune` has traced it on sample arguments.
    gradient: Objective | None = None

    def __init__(
        self,
        pattern: Pattern,
        options: Options,
        detection: Detection[Pattern] | None = None,
        warns: bool = True,
    ) -> None:
        super().__init__(Structure(pattern, options.triangle), options, detection)
        self.pattern = pattern
        # Detection has a warning of its own for a dense pattern, which names the cause.
        self._warns = warns and (detection is None or not detection.is_dense)

    def with_gradient(self, gradient: Objective) -> "HessianProblem":
        other = copy.copy(self)
        other.gradient = gradient
        return other

    @cached_property
    def coloring(self) -> Coloring:
        """Of the whole pattern. It is searched for on first use, unless one was assigned."""
        find = color if self._warns else quietly_color
        with stage("coloring"):
            return find(self.pattern, self.options.coloring, ordering=self.options.ordering)

    def rough_probes(self) -> int:
        if "coloring" in vars(self):
            return self.coloring.num_colors
        # One greedy pass tells the count well enough, and spares the search.
        kind = self.options.coloring
        return quietly_color(self.pattern, kind, ordering="auto", effort=0).num_colors


class JacobianProblem(Problem):
    noun, order = "Jacobian", 1
    pattern: Entries

    def __init__(
        self,
        pattern: Entries,
        options: Options,
        detection: Detection[Entries] | None = None,
        sample: tuple[ArrayFunction, Sequence[Any]] | None = None,
    ) -> None:
        """Without detection, `sample` is the function from flat x, and arrays like its inputs."""
        super().__init__(pattern, options, detection)
        self.pattern, self._sample = pattern, sample

    @property
    def product_method(self) -> str:
        return "jvp" if self._runs_forward else "vjp"

    @cached_property
    def coloring(self) -> TwoSidedColoring:
        method = self.options.method
        obstacles = {"jvp": self._forward_obstacle, "vjp": reverse_obstacle(*self._function)}
        usable = [mode for mode in obstacles if not obstacles[mode]]
        allowed = [mode for mode in usable if method in ("exact", mode)]
        if not allowed:
            reasons = "; ".join(f"not by {m}, as {why}" for m, why in obstacles.items() if why)
            remedy = "Drop method=." if usable else "Give that part a jax.custom_jvp rule."
            raise TypeError(f"JAX cannot differentiate f: {reasons.rstrip('.')}. {remedy}")
        with stage("coloring"):
            return color_sides(self.pattern, "jvp" in allowed, "vjp" in allowed)

    def rough_probes(self) -> int:
        return self.coloring.cost

    def with_detection(self, detection: Detection[Any]) -> Self:
        """The other program may let another mode enter."""
        other = type(self)(self.pattern, self.options, detection._replace(pattern=self.pattern))
        other.indices = self.indices
        return other

    @property
    def _runs_forward(self) -> bool:
        return self.options.method != "vjp" and not self._forward_obstacle

    @cached_property
    def _forward_obstacle(self) -> str:
        return forward_obstacle(*self._function)

    @property
    def _function(self) -> tuple[ArrayFunction, Sequence[Any]]:
        if self._sample is not None:
            return self._sample
        program: Program = cast(Detection[Entries], self.detection).program
        return lambda *inputs: program(*inputs)[0], program.inputs
