"""`least_squares` on public data, beside Ceres if `libceres-dev` is installed."""

import ctypes
import os
import subprocess
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

import sparse_hess_jax as shj

from .measure import CACHE, ROOT, isolated, table, timed
from .residuals import PROBLEMS, Problem

_SOLVERS_FOR_BUNDLES = ("dense_schur", "sparse_schur", "iterative_schur")
_ROUNDS = 3


class _Run(NamedTuple):
    seconds: float
    cost: float
    steps: float


@cache
def _library() -> ctypes.CDLL | None:
    CACHE.mkdir(exist_ok=True)
    source, library = ROOT / "benchmarks" / "ceres.cpp", CACHE / "ceres.so"
    flags = ["-O3", "-DNDEBUG", "-std=c++17", "-shared", "-fPIC", "-I/usr/include/eigen3"]
    try:
        if not library.exists() or library.stat().st_mtime < source.stat().st_mtime:
            command = ["c++", *flags, source, "-lceres", "-lglog", "-o", library]
            subprocess.run(command, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return ctypes.CDLL(str(library))


def _ceres(library: ctypes.CDLL, problem: Problem, solver: str) -> _Run:
    arrays = [np.array(leaf, order="C") for leaf in jax.tree.leaves((problem.x0, problem.args))]
    outcome, count = np.zeros(3), len(problem.args[0])
    given = *(array.ctypes for array in arrays), solver.encode(), os.cpu_count(), outcome.ctypes
    if isinstance(problem.x0, dict):
        library.bundle(count, *given)
    else:
        library.pose_graph(len(problem.x0), count, *given)
    return _Run(*outcome.tolist())


def _measure(name: str) -> list[Any]:
    problem, library = PROBLEMS[name](), _library()

    def ours() -> tuple[shj.NewtonResult, float]:
        return timed(shj.least_squares, problem.r, problem.x0, problem.args)

    result, first_call = ours()
    assert result.converged
    solvers = _SOLVERS_FOR_BUNDLES if isinstance(problem.x0, dict) else ("sparse_normal_cholesky",)
    seconds, runs = [], []
    for _ in range(_ROUNDS):
        seconds.append(ours()[1])
        runs += [_ceres(library, problem, solver) for solver in solvers] if library else []
    row = [name, f"{result.value:.7g}", int(result.steps), first_call, min(seconds)]
    if not runs:
        return row + 4 * [None]
    best = min(runs)
    return [*row, f"{best.cost:.7g}", int(best.steps), best.seconds, best.seconds / min(seconds)]


def beside_ceres() -> str:
    _library()
    header = ["", "cost", "steps", "from nothing, s", "prepared, s"]
    header += ["Ceres's cost", "its steps", "its time, s", "its time over ours"]
    return table(header, [isolated(_measure, name) for name in PROBLEMS])


TABLES = {"beside ceres": beside_ceres}
