"""The problems from which routes are planned. A route is a way to compute a matrix's entries.

A problem lives on the host, and all the routes for one matrix share it. A probe is one product with
the matrix, for one color of a coloring.
"""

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
    """A sparse matrix to compute: its pattern, the entries to store, and the user's options.

    `detection` holds the traced program and what was learned from it. It is None if the user gave
    the pattern.
    """

    # The matrix's name in messages.
    noun: ClassVar[str]
    # How many times the user's function is differentiated.
    order: ClassVar[int]
    # Whether the rows and columns of the stored entries change from call to call.
    is_dynamic: ClassVar[bool] = False
    # All the entries that can be nonzero. `structure` may store only one triangle of them.
    pattern: Pattern | Entries
    # The kernels from which the pattern was detected. They are large, so the kernel route clears
    # this field when it takes them.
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
        """The method that gives a product with the matrix from the user's function."""
        return self.options.method

    @property
    def least_probes(self) -> float:
        """A lower bound on the probes, which must give one number for each distinct entry."""
        return max(1, self.pattern.nnz / self.order / max(self.structure.shape))

    def rough_probes(self) -> int:
        """Returns about how many probes the whole matrix would take."""
        raise NotImplementedError

    def with_detection(self, detection: Detection[Any]) -> Self:
        """Returns this problem for another program, whose pattern must lie within this one's."""
        other = copy.copy(self)
        other.detection = detection._replace(pattern=self.pattern)
        return other


class HessianProblem(Problem):
    """A Hessian to compute. With `warns=False`, coloring does not warn of a dense pattern."""

    noun, order = "Hessian", 2
    structure: Structure
    pattern: Pattern
    # The user's gradient, once `tune` has traced it on sample arguments. It is set only if there is
    # no detection.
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
        """The coloring of the whole pattern. It is found on first use, unless one was assigned."""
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
    """A Jacobian to compute, with the modes of differentiation that its function allows."""

    noun, order = "Jacobian", 1
    pattern: Entries

    def __init__(
        self,
        pattern: Entries,
        options: Options,
        detection: Detection[Entries] | None = None,
        sample: tuple[ArrayFunction, Sequence[Any]] | None = None,
    ) -> None:
        """`sample` takes the place of `detection` if the user gave the pattern.

        It holds the function, which takes a flat x first, and the types of its inputs.
        """
        super().__init__(pattern, options, detection)
        self.pattern, self._sample = pattern, sample

    @property
    def product_method(self) -> str:
        return "jvp" if self._runs_forward else "vjp"

    @cached_property
    def coloring(self) -> TwoSidedColoring:
        """The coloring of columns and rows, for the modes that `f` and `method` both allow."""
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
        """Returns a new problem, not a copy, since the other program may allow other modes."""
        other = type(self)(self.pattern, self.options, detection._replace(pattern=self.pattern))
        other.indices = self.indices
        return other

    @property
    def _runs_forward(self) -> bool:
        return self.options.method != "vjp" and not self._forward_obstacle

    @cached_property
    def _forward_obstacle(self) -> str:
        """Why forward mode cannot differentiate the function, or "" if it can."""
        return forward_obstacle(*self._function)

    @property
    def _function(self) -> tuple[ArrayFunction, Sequence[Any]]:
        if self._sample is not None:
            return self._sample
        program: Program = cast(Detection[Entries], self.detection).program
        return lambda *inputs: program(*inputs)[0], program.inputs
