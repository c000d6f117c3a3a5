"""The host work behind an engine: check the options, color, plan, and move to the device."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ._coloring import Coloring, color, quietly_color
from ._engine import Arrays, Spec
from ._pattern import as_pattern
from ._probing import Schedule, StepRule, place
from ._recovery import Structure
from ._route import Plan, Route, plain_route
from ._settings import Options


def find_coloring(pattern: Any, options: Options, warn: bool = True) -> Coloring:
    if not isinstance(pattern, Coloring):
        pattern = as_pattern(pattern)
        # A mistake in the steps should not wait for the search.
        StepRule.checked(options.step, options.typical_x, pattern.n)
        return (color if warn else quietly_color)(
            pattern, options.coloring, ordering=options.ordering
        )
    if options.coloring not in ("star", pattern.kind) or not np.array_equal(
        options.ordering, "auto"
    ):
        raise ValueError(
            f"pattern is already a {pattern.kind} coloring, so coloring and ordering cannot apply. "
            "Drop them, or pass its .pattern to color it anew."
        )
    return pattern


def build(
    grad: Callable[..., Any],
    coloring: Coloring,
    options: Options,
    chosen: tuple[Route, Plan] | None = None,
) -> tuple[Spec, Arrays]:
    structure = Structure(coloring.pattern, options.triangle)
    rule = StepRule.checked(options.step, options.typical_x, structure.n)
    route, plan = chosen or plain_route(coloring)
    spec = Spec(grad, options, coloring, structure, rule, route, Schedule(options.batch_limit))
    arrays = Arrays(
        _stored(plan, structure), np.column_stack([structure.rows, structure.cols]), rule
    )
    return spec, place(arrays, options.mesh)


def with_route(spec: Spec, arrays: Arrays, route: Route, plan: Plan) -> tuple[Spec, Arrays]:
    placed = place(_stored(plan, spec.structure), spec.options.mesh)
    return dataclasses.replace(spec, route=route), arrays._replace(plan=placed)


def _stored(plan: Plan, structure: Structure) -> Plan:
    sources = structure.select(plan.assembly.sources)
    return plan._replace(assembly=plan.assembly._replace(sources=sources))
