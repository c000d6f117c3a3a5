"""How time and memory grow at ten times the size."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import sparse_hess_jax as shj

from . import workloads
from .measure import (
    isolated,
    peak_growth,
    peak_resident_bytes,
    program_megabytes,
    race,
    reset_peak,
    resident_bytes,
    table,
    timed,
)
from .workloads import SMALL, Workload

# At `times=1` these are the suite's sizes.
_SCALED: dict[str, Callable[[int], Workload]] = {
    "band": lambda times: workloads.band(1_000_000 * times),
    "hierarchical": lambda times: workloads.hierarchical(10_000 * times, 8),
    "poisson": lambda times: workloads.poisson(50_000 * times, 500_000 * times),
    "surface": lambda times: workloads.surface(round(500 * times ** (1 / 2))),
    "solid": lambda times: workloads.solid(round(20 * times ** (1 / 3))),
    "network": lambda times: workloads.network(100_000 * times, 400_000 * times),
    "bordered": lambda times: workloads.bordered(100_000 * times),
}


def _shuffled(pattern: sp.csr_array) -> sp.csr_array:
    order = np.random.default_rng(0).permutation(pattern.shape[0])
    return pattern[order][:, order]


def _set_up(w: Workload, shuffle: bool) -> Callable[[], Any]:
    pattern = _shuffled(w.pattern) if shuffle else w.pattern
    return lambda: shj.sparse_hessian(jax.grad(w.f), pattern)


def _detection(w: Workload, _: bool) -> Callable[[], Any]:
    return lambda: shj.detect_pattern(w.f, w.x, w.args)


def _cost(job: Callable[..., Any], name: str, times: int, shuffle: bool) -> tuple[float, float]:
    job(SMALL[name](), shuffle)()
    w = _SCALED[name](times)
    run = job(w, shuffle)
    # Both sizes are timed on their first run, in memory that the process has not yet touched.
    result, seconds = timed(run)
    if job is _detection and result != shj.Pattern(w.pattern):
        raise AssertionError(f"The detected pattern of {name} is not the known one.")
    del result
    return seconds, peak_growth(run)[1] / 1e6


def _growth(job: Callable[..., Any], cases: list[tuple[str, bool]]) -> str:
    rows = []
    for name, shuffle in cases:
        small, large = (isolated(_cost, job, name, times, shuffle) for times in (1, 10))
        cells = [cell for a, b in zip(small, large, strict=True) for cell in (a, b, b / a)]
        rows.append([name + ", shuffled" * shuffle, *cells])
    return table(["", "s", "at 10 times", "ratio", "MB", "at 10 times", "ratio"], rows)


def set_up() -> str:
    shuffled = [(name, True) for name in ("hierarchical", "poisson", "bordered")]
    return _growth(_set_up, [(name, False) for name in _SCALED] + shuffled)


def detection() -> str:
    return _growth(_detection, [(name, False) for name in _SCALED])


def _prepared(name: str, times: int) -> list[float]:
    small = SMALL[name]()
    shj.prepare_hessian(small.f, small.x, small.args)
    w = _SCALED[name](times)._replace(pattern=None)
    before = resident_bytes()
    reset_peak()
    hess, set_up = timed(shj.prepare_hessian, w.f, w.x, w.args)
    peak, args = peak_resident_bytes() - before, (w.x, *w.args)
    seconds = race({"values": lambda: hess.values(*args)})["values"]
    return [set_up, peak / 1e6, 1e3 * seconds, program_megabytes(hess.values, *args)]


def prepared() -> str:
    rows = []
    for name in _SCALED:
        small, large = (isolated(_prepared, name, times) for times in (1, 10))
        rows.append(
            [name, *(cell for a, b in zip(small, large, strict=True) for cell in (b, b / a))]
        )
    titles = ("set-up, s", "set-up, MB", "evaluation, ms", "evaluation, MB")
    return table(["", *(cell for title in titles for cell in (title, "ratio"))], rows)


def _end_to_end(n: int) -> list[Any]:
    w = workloads.band(n)
    start = time.perf_counter()
    hess = shj.sparse_hessian(jax.grad(w.f), shj.Pattern.banded(n, 2))
    ready = time.perf_counter() - start
    first = timed(hess, w.x)[1]
    warm = race({"warm": lambda: hess(w.x)}, 3)["warm"]
    peak = peak_resident_bytes() / 1e6
    hess.check(w.x)
    return [n, ready, first, 1e3 * warm, peak]


def long_band() -> str:
    small, large = (isolated(_end_to_end, n) for n in (10**6, 10**7))
    ratios = ["ratio", *(b / a for a, b in zip(small[1:], large[1:], strict=True))]
    header = ["variables", "set-up, s", "first call, s", "evaluation, ms", "process peak, MB"]
    return table(header, [small, large, ratios])


TABLES = {
    "set-up growth": set_up,
    "detection growth": detection,
    "prepared growth": prepared,
    "long band": long_band,
}
