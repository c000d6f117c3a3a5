"""Choosing a route, and a coloring for the routes that need one."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from .._coloring import Coloring
from .._pattern import as_pattern
from .._routes.interface import Declined, Problem, Route
from .._routes.kernels.route import KernelRoute
from .._routes.options import Options
from .._routes.probing.route import ColoringRoute
from .._routes.sharding import place
from .._routes.terms.route import TermRoute

# `"auto"` takes the first that does not decline. The last never does.
_BY_PREFERENCE: tuple[type[Route], ...] = (KernelRoute, TermRoute, ColoringRoute)
_BY_NAME = {route.name: route for route in _BY_PREFERENCE}
ROUTES = ("auto", *sorted(_BY_NAME))


def plan_route(problem: Problem, name: str) -> Route:
    *optional, last = _BY_PREFERENCE if name == "auto" else (_BY_NAME[name],)
    for kind in optional:
        try:
            return place(kind.plan(problem, forced=False), problem.options.mesh)
        except Declined as declined:
            problem.notes += (declined.note,) if declined.note else ()
            if declined.instead:
                return place(declined.instead, problem.options.mesh)
    return place(last.plan(problem, forced=True), problem.options.mesh)


def other_routes(problem: Problem, route: Route) -> Iterator[Route]:
    """Those that can serve too, whatever their estimated speed."""
    for kind in _BY_PREFERENCE:
        if kind.name != route.name:
            with suppress(Declined):
                yield plan_route(problem, kind.name)


def problem_with_pattern(pattern: Any, options: Options) -> Problem:
    """`pattern` is a user's: a `Coloring`, or anything that `Pattern` takes."""
    if not isinstance(pattern, Coloring):
        return Problem(as_pattern(pattern), options)
    if options.coloring not in ("star", pattern.kind) or not np.array_equal(
        options.ordering, "auto"
    ):
        raise ValueError(
            f"pattern is already a {pattern.kind} coloring, so coloring and ordering cannot apply. "
            "Drop them, or pass its .pattern to color it anew."
        )
    problem = Problem(pattern.pattern, options._replace(coloring=pattern.kind))
    problem.coloring = pattern
    return problem
