"""Implements `tune`: times an engine's routes and schedules, and skips those that cannot win.

A route is a way to compute the stored entries. A schedule says how its probes, which are
Hessian-vector products, are batched.
"""

import math
import time
from collections.abc import Iterator
from typing import TypeVar

import jax

from .._base.call import Call
from .._probing.schedule import Schedule, schedules_to_try
from .choice import other_routes
from .engine import Engine
from .routes.problems import HessianProblem
from .tasks import Evaluate
from .unrolled_gradient import on_kernels, on_probes, with_fallback

Tuned = TypeVar("Tuned", bound=Engine[HessianProblem])

# How often each candidate is timed at first. The first call includes compilation, so the least of
# several times is taken.
_FIRST_TIMINGS = 3
# How often each finalist is timed again. The least of five timings is steady to within the
# differences that matter.
_FINAL_ROUNDS = 5
# One timing can be off by this factor, so candidates within it count as tied.
_TIE_RATIO = 1.3
# A route that is this many times slower than the best gets no other schedules, since no schedule
# makes up for so much.
_MOST_SLOWDOWN = 3


def tuned(engine: Tuned, call: Call) -> Tuned:
    """Returns a copy of `engine` with the route and schedule that are fastest for `call`."""
    engine = on_probes(engine)
    times = {candidate: _seconds(candidate, call) for candidate in on_each_route(engine, call)}
    for candidate in list(times):
        if times[candidate] < _MOST_SLOWDOWN * min(times.values()):
            times |= _on_other_schedules(candidate, call)
    finalists = [
        candidate for candidate in times if times[candidate] <= _TIE_RATIO * min(times.values())
    ]
    # The finalists take turns, so that the machine's noise affects them all alike.
    for _ in range(_FINAL_ROUNDS if len(finalists) > 1 else 0):
        times |= {finalist: min(times[finalist], _once(finalist, call)) for finalist in finalists}
    return with_fallback(min(finalists, key=times.__getitem__), engine)


def on_each_route(engine: Tuned, call: Call) -> Iterator[Tuned]:
    """Yields a copy of `engine` on each route that is worth timing."""
    static, route = engine._static, engine._route
    problem, default = static.problem, Schedule(static.problem.options.batch_limit)
    if static.call_spec is None and (unrolled := on_kernels(engine, call)):
        yield unrolled
        if unrolled._route.is_unrivalled(problem):
            return
    yield engine._on(route, default)
    if static.route_is_free and not route.is_unrivalled(problem):
        yield from map(engine._on, other_routes(problem, route))


def _on_other_schedules(engine: Tuned, call: Call) -> dict[Tuned, float]:
    """Returns copies of `engine` on other schedules, each with its time in seconds.

    The batch size grows until that is clearly slower. The best size is then also tried with the
    colors on the last axis.
    """
    route, limit = engine._route, engine._static.problem.options.batch_limit
    schedules = schedules_to_try(max(route.probes, default=0), limit)
    times: dict[Tuned, float] = {}

    def tried(schedule: Schedule) -> float:
        other = engine._on(route, schedule)
        times[other] = _seconds(other, call)
        return times[other]

    best, best_seconds = None, math.inf
    for schedule in (option for option in schedules if not option.colors_last):
        seconds = tried(schedule)
        if seconds > _TIE_RATIO * best_seconds:
            break
        best, best_seconds = min(
            (best, best_seconds), (schedule, seconds), key=lambda pair: pair[1]
        )
    if best and (other := best._replace(colors_last=True)) in schedules:
        tried(other)
    return times


def _seconds(engine: Engine[HessianProblem], call: Call) -> float:
    return min(_once(engine, call) for _ in range(_FIRST_TIMINGS))


def _once(engine: Engine[HessianProblem], call: Call) -> float:
    start = time.perf_counter()
    jax.block_until_ready(engine._evaluate(Evaluate(), call))
    return time.perf_counter() - start
