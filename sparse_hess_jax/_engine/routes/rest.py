"""The kernel route's fallback for "the rest": the terms that cannot be unrolled into kernels.

These terms are probed: their entries are recovered from matrix-vector products, by a coloring. The
entries then enter the same summation as the kernels' results. There are two ways to probe. "By
term" gives each term its own copies of its variables, which makes the matrix block diagonal.
"Together" colors the pattern of the terms' sum.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.limits import MAX_ENTRIES
from ..._base.varying import varying_like
from ..._base.xla import STATIC
from ..._detection.detect import read_pattern
from ..._kernels.assembly import Assembler
from ..._kernels.backends.backend import Backend
from ..._kernels.backends.choice import choose_backend
from ..._kernels.unroll.separate import Separated, separated
from ..._probing.schedule import Schedule
from ..._program.program import Program, Var
from ..._program.work import probe_work
from .coloring import ColoringRoute
from .interface import EvaluationPoint, exact_detection
from .options import Options
from .problems import HessianProblem, JacobianProblem, Problem
from .two_sided import TwoSidedRoute

# Terms with more variables than this, on average, are too large to probe by term, and are colored
# together.
_WIDEST_TERM = 128
# The default schedule by term for a program with matrix products. The probes of one batch share one
# pass over the matrices that they multiply by.
_WITH_MATRICES = Schedule(4, colors_last=True, within_budget=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Rest:
    """Computes the entries of the rest, by a coloring route on a problem of its own."""

    problem: Problem = field(metadata=STATIC)
    is_by_term: bool = field(metadata=STATIC)
    # The input of the kernels' summation that takes the probed entries.
    values: Var = field(metadata=STATIC)
    route: ColoringRoute | TwoSidedRoute

    def evaluate(self, x: jax.Array, arguments: list[jax.Array], schedule: Schedule) -> jax.Array:
        """Returns the probed entries. `arguments` are the program's inputs other than x."""
        program = exact_detection(self.problem, "terms").program
        if self.is_by_term:
            # This program takes a change in each copy first, which must be zero, and x last.
            arguments = [*arguments, x]
            x = varying_like(jnp.zeros(program.inputs[0].shape, x.dtype), x)
            if schedule == Schedule() and program.uses({"dot_general"}):
                schedule = _WITH_MATRICES

        route: Any = replace(self.route, schedule=schedule)
        return route.evaluate(self.problem, EvaluationPoint.on(program, x, arguments))[0]

    def describe(self, reason: str) -> str:
        """Returns the part of the engine's `repr`. `reason` says why the terms are probed."""
        route: Any = self.route
        how = "term by term with" if self.is_by_term else "by"
        return f"the rest {how} {route.describe(self.problem)}, for {reason}"


@dataclass(frozen=True)
class RestPlan:
    """One way to probe the rest, with its estimated cost."""

    problem: Problem
    # The terms with their own copies of the variables, or None if they are colored together.
    terms: Separated | None
    backend: Backend

    @cached_property
    def price(self) -> float:
        """The estimated nanoseconds to probe the entries and add them up.

        A Hessian adds up only one triangle.
        """
        problem, rates = self.problem, self.backend.rates
        probing = problem.rough_probes() * probe_work(exact_detection(problem, "terms").program)
        return probing + problem.pattern.nnz / problem.order * (rates.read + rates.scattered)

    def added_to(self, assembler: Assembler, dtype: np.dtype) -> Rest | None:
        """Adds the rest's entries to `assembler`, and returns the `Rest` that computes them.

        Returns None if there are no entries to add.
        """
        problem, rows, cols = self.problem, self.problem.structure.rows, self.problem.structure.cols
        if self.terms:
            rows, cols = self.terms.rows[rows], self.terms.cols[cols]
        kept = assembler.takes(rows, cols)
        if not kept.any():
            return None
        kind: Any = ColoringRoute if problem.order == 2 else TwoSidedRoute
        route = kind.plan(problem, forced=True)
        route = replace(route, sources=route.sources[kept])
        values = Var(route.sources.shape, dtype)
        assembler.add_entries(values, rows[kept], cols[kept])
        return Rest(problem, self.terms is not None, values, route)


class RestPlanner(NamedTuple):
    """Makes the plans for probing the rest, by term or together."""

    # The program of the whole function, with the unrolled terms too.
    whole: Program
    # The values of the integer inputs that later calls must keep, by position.
    pinned: Mapping[int, np.ndarray]
    # Whether detection may rely on the zeros in integer weights.
    trusts_zero_weights: bool
    options: Options

    @property
    def backend(self) -> Backend:
        return choose_backend(self.whole.inputs[0].dtype, self.options.native, self.options.mesh)

    def by_term(self, rest: Program) -> RestPlan | None:
        """Returns the plan by term, or None unless `rest` sums small terms that share variables."""
        # The pattern of the separated terms, or their number of probes, may exceed a limit.
        with suppress(ValueError):
            if terms := separated(rest, self.pinned):
                limit = min(_WIDEST_TERM * max(terms.rows.size, terms.cols.size), MAX_ENTRIES)
                plan = replace(self.together(terms.program, limit), terms=terms)
                return plan if plan.price else None
        return None

    def together(self, rest: Program, limit: int) -> RestPlan:
        """Returns the plan that colors all of `rest`. Raises `TooDense` past `limit` entries."""
        detection = read_pattern(rest, self.pinned, limit, self.trusts_zero_weights)
        options = self.options
        if rest.outputs[0].shape:
            return RestPlan(
                JacobianProblem(detection.pattern, options, detection), None, self.backend
            )
        ordering = options.ordering if isinstance(options.ordering, str) else "auto"
        options = options._replace(triangle="full", ordering=ordering)
        problem = HessianProblem(detection.pattern, options, detection, warns=False)
        return RestPlan(problem, None, self.backend)
