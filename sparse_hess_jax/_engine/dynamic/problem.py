"""Rewrites a function with dynamic indices into an inner one, whose pattern is fixed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from ..._base.call import Call, as_static_leaf
from ..._base.log import stage
from ..._base.sharding import place
from ..._detection.sparsity import TooDense
from ..._pattern.structure import Entries
from ..._program.objective import Objective, trace_objective
from ..._program.program import Program, abstract
from ..._program.settle import settle
from ..reading import read_objective
from ..routes.interface import exact_detection
from ..routes.options import Options
from ..routes.problems import Problem
from .indexing import simplified
from .part import Part
from .reads import Reads
from .sums import Sums

NOT_FIXED = (
    "This needs a fixed structure, but the engine was prepared with dynamic_argnums, so its rows "
    "and columns change from call to call. Use the data and indices of the BCOO that a call "
    "returns, or prepare it without dynamic_argnums."
)
_TOO_DENSE = (
    " With dynamic_argnums, the number of entries must not depend on the values of those "
    "arguments. So they may not index inside a long loop or a custom derivative, and a Hessian "
    "allows no curved function of a sum over them. Give each such sum a padded row of its own, and "
    "sum along that axis."
)


class _ChangingEntries(Entries):
    """Stands in for the stored entries, of which only the number is fixed."""

    def __init__(self, shape: tuple[int, int], count: int, triangle: str) -> None:
        self.shape, self.triangle, self._count = shape, triangle, count

    @property
    def nnz(self) -> int:
        return self._count

    def _refuse(self) -> NoReturn:
        raise ValueError(NOT_FIXED)

    rows = cols = indptr = pattern = to_scipy = property(_refuse)


class Parts(NamedTuple):
    """The steps from the user's function to the inner one, and the inner one's matrix."""

    reads: list[Reads]
    sums: Sums | None
    inner: Part

    def map(self, function: Callable[[Part], Any]) -> "Parts":
        """Returns the same steps with `function` applied to each matrix that is evaluated."""
        reads = [
            r if r.programs.is_copy else replace(r, slopes=function(r.slopes)) for r in self.reads
        ]
        sums = self.sums and replace(self.sums, slopes=function(self.sums.slopes))
        return Parts(reads, sums, function(self.inner))


class DynamicProblem(Problem):
    """A Hessian or Jacobian whose rows and columns depend on the arguments at `dynamic_argnums`.

    `kind` is the class for the same matrix with a fixed structure, and `objective` was traced on
    the call `sample`. Raises `TooDense` as `read_objective` does.
    """

    is_dynamic = True

    def __init__(
        self,
        kind: type[Problem],
        objective: Objective,
        sample: Call,
        dynamic_argnums: tuple[int, ...],
        options: Options,
        max_entries: int | None,
    ) -> None:
        self.kind, self.noun, self.order = kind, kind.noun, kind.order  # type: ignore[misc]
        self.dynamic_argnums, self.max_entries = dynamic_argnums, max_entries
        dynamic = _inputs_at(dynamic_argnums, sample.without_variable(options.argnums))
        whole, inner_options = objective.program, options._replace(argnums=0, has_aux=False)
        integers = {k: array for k, array in objective.integers.items() if k not in dynamic}
        program, reads = simplified(whole.first_result(), dynamic), []
        while found := Reads.find(program, dynamic, integers, inner_options):
            reads.append(found)
            program = found.inner_program()
        sums = Sums.find(program, dynamic, integers, inner_options) if kind.order == 1 else None
        inner = self._read(sums.inner_program() if sums else program, integers, inner_options)
        self.parts = Parts(reads, sums, Part(inner))

        pinned: dict[int, np.ndarray] = {}
        for part in [*(step.slopes for step in [*reads, sums] if step), self.parts.inner]:
            pinned |= exact_detection(part.problem, "auto").pinned
        self.program = settle(whole, pinned) if pinned else whole
        detection = exact_detection(inner, "auto")._replace(program=self.program, pinned=pinned)
        n = objective.layout.size
        shape = whole.outputs[0].size if kind.order == 1 else n, n
        entries = _ChangingEntries(shape, inner.structure.nnz, options.triangle)
        super().__init__(entries, options, detection)

    def for_another_trace(self, objective: Objective, sample: Call) -> tuple[Objective, Problem]:
        """Returns what `read_dynamic` does, for the same function on other Python ints or types."""
        settings = self.dynamic_argnums, self.options, self.max_entries
        problem = DynamicProblem(self.kind, objective, sample, *settings)
        return problem.kept_of(objective), problem

    def kept_of(self, objective: Objective) -> Objective:
        """Returns the objective as an engine keeps it, with none of the caller's arrays."""
        return objective._replace(program=self.program, integers={}, floats={})

    def _read(self, program: Program, integers: dict[int, np.ndarray], options: Options) -> Problem:
        """Returns the problem of the inner function."""
        sample = Call(tuple(integers.get(k, abstract(v)) for k, v in enumerate(program.inputs)), {})
        try:
            _, detection, unrolled = read_objective(
                self.kind, lambda *a: program(*a)[0], sample, options, self.max_entries, True
            )
        except TooDense as error:
            raise TooDense(f"{error}{_TOO_DENSE}") from None
        problem = self.kind(detection.pattern, options, detection)
        problem.unrolled = unrolled
        return problem

    @property
    def indices(self) -> jax.Array:
        """A placeholder, since each call computes its own indices."""
        return place(np.zeros((0, 2), np.int32), self.options.mesh)  # type: ignore[return-value]

    @property
    def coloring(self) -> NoReturn:
        raise ValueError(NOT_FIXED)

    @property
    def product_method(self) -> str:
        return self.parts.inner.problem.product_method


def read_dynamic(
    kind: type[Problem],
    f: Callable[..., Any],
    sample: Call,
    dynamic_argnums: tuple[int, ...],
    options: Options,
    max_entries: int | None,
) -> tuple[Objective, Problem]:
    """Returns the traced function, and the problem of its Hessian or Jacobian."""
    with stage("tracing"):
        objective = trace_objective(f, sample, options.argnums, options.has_aux, kind.order == 2)
    problem = DynamicProblem(kind, objective, sample, dynamic_argnums, options, max_entries)
    return problem.kept_of(objective), problem


def _inputs_at(argnums: tuple[int, ...], others: Call) -> list[int]:
    """Returns the positions of some arguments' leaves among the inputs of the traced program."""
    paths = [p for p, leaf in jax.tree.flatten_with_path(others)[0] if not as_static_leaf(leaf)]
    return [k for k, path in enumerate(paths, 1) if path[1].idx in argnums]
