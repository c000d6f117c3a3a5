"""Chooses the route, that is, the way in which an engine computes its stored entries."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.checks import check_choice
from .._base.log import logger
from .._base.sharding import place
from .._coloring import Coloring
from .._pattern import as_pattern
from .routes.coloring import ColoringRoute
from .routes.convex import convex_route
from .routes.interface import AnyProblem, Route, RouteDeclined
from .routes.kernels import KernelRoute, TermRoute
from .routes.options import Options
from .routes.problems import HessianProblem, JacobianProblem, Problem
from .routes.two_sided import TwoSidedRoute

# `"auto"` takes the first route that does not decline. The last route never declines.
_BY_PREFERENCE: dict[type[Problem], tuple[type[Route[Any]], ...]] = {
    HessianProblem: (KernelRoute, TermRoute, ColoringRoute),
    JacobianProblem: (KernelRoute, TwoSidedRoute),
}


def check_route(kind: type[Problem], name: str) -> None:
    """Raises unless `name` is `"auto"` or names a route for this kind of problem."""
    check_choice("route", name, ("auto", *sorted(route.name for route in _BY_PREFERENCE[kind])))


def plan_route(problem: AnyProblem, name: str) -> Route[AnyProblem]:
    """Plans the route called `name`, or for `"auto"` the first route that does not decline."""
    if problem.order == 2 and problem.options.convex:
        route: Any = convex_route(problem, name)
        return _taken(route, problem, "it projects the terms")
    *optional, last = (
        candidate for candidate in _BY_PREFERENCE[type(problem)] if name in ("auto", candidate.name)
    )
    for kind in optional:
        try:
            return _taken(kind.plan(problem, forced=False), problem, "it should be the fastest")
        except RouteDeclined as declined:
            reasons = "; ".join(filter(None, [str(declined), declined.note]))
            logger.info("route %r was declined: %s", kind.name, reasons)
            problem.notes += (declined.note,) if declined.note else ()
    reason = "no other applies or should be faster" if name == "auto" else "it was asked for"
    return _taken(last.plan(problem, forced=True), problem, reason)


def _taken(route: Route[AnyProblem], problem: AnyProblem, reason: str) -> Route[AnyProblem]:
    """Logs the choice, and returns the route with its arrays on the device."""
    logger.info("route %r was taken, since %s: %s", route.name, reason, route.describe(problem))
    return place(route, problem.options.mesh)


def other_routes(problem: AnyProblem, route: Route[AnyProblem]) -> Iterator[Route[AnyProblem]]:
    """Yields every other route that can serve the problem, whatever its estimated speed."""
    for kind in _BY_PREFERENCE[type(problem)]:
        if kind.name != route.name:
            with suppress(RouteDeclined):
                yield plan_route(problem, kind.name)


def problem_with_pattern(pattern: Any, options: Options) -> HessianProblem:
    """Returns the problem for a user's `pattern`: a `Coloring`, or anything `Pattern` takes."""
    if not isinstance(pattern, Coloring):
        return HessianProblem(as_pattern(pattern), options)
    if options.coloring not in ("star", pattern.kind) or not np.array_equal(
        options.ordering, "auto"
    ):
        raise ValueError(
            f"pattern is already a {pattern.kind} coloring, so coloring and ordering cannot apply. "
            "Drop them, or pass its .pattern to color it anew."
        )
    problem = HessianProblem(pattern.pattern, options._replace(coloring=pattern.kind))
    problem.coloring = pattern
    return problem
