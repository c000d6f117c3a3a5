"""The wait for a first answer, from the import of the library on.

With `BASELINE=<commit>` in the environment, the tables also give that commit's time over ours.
Its own requirements must then be installed.
"""

import compileall
import gc
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from . import mixed_models, workloads
from .measure import ROOT, geometric_mean, isolated, resident_bytes, table, timed

# Each job has problems of several kinds. A workload is built at two sizes.
_WORKLOADS = {
    "poisson": lambda step: workloads.poisson(500 + 100 * step, 5_000),
    "hierarchical": lambda step: workloads.hierarchical(100 + 20 * step, 4),
    "cloth": lambda step: workloads.cloth(12 + 2 * step),
}
_MODELS = ("cbpp", "sleepstudy", "grouseticks")
_JOBS = {"prepare_hessian": _WORKLOADS, "newton": _WORKLOADS, "fit": _MODELS}
_LARGE = workloads.SUITE | workloads.APPLIED
_COLUMNS = ("after installing", "first in a process", "the same call again", "another size")
_CLOSURES = 1_000


def _run(job: str, problem: Any) -> Any:
    import sparse_hess_jax as shj

    if job == "prepare_hessian":
        hess = shj.prepare_hessian(problem.f, problem.x, problem.args)
        return hess.values(problem.x, *problem.args)
    if job == "newton":
        result = shj.newton(problem.f, problem.x, problem.args)
    else:
        result = shj.laplace(problem.f, problem.u0, problem.theta0, problem.args).fit()
    assert result.converged
    return result.value


def _time_in_this_process(job: str, name: str) -> list[float]:
    """Seconds for the first call with the library's import, for a second, and for another size."""
    if job == "fit":
        problems = 2 * [mixed_models.MODELS[name]()]
    elif job == "set-up":
        job, problems = "prepare_hessian", [_LARGE[name]()]
    else:
        problems = [*2 * [_WORKLOADS[name](0)], _WORKLOADS[name](1)]
    assert "sparse_hess_jax" not in sys.modules, "its import must be part of the first call"
    return [timed(_run, job, problem)[1] for problem in problems]


def _in_a_new_process(job: str, name: str, library: Path, cache: str) -> list[float]:
    """The times of one problem, with the package in the folder `library`."""
    # Earlier commits know the cache only by Numba's name for it.
    folders = dict.fromkeys(("SPARSE_HESS_JAX_CACHE_DIR", "NUMBA_CACHE_DIR"), cache)
    environment = os.environ | folders | {"PYTHONPATH": str(ROOT)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-m", __spec__.name, job, name]
    # Python looks in its working directory first, which so decides whose package is imported.
    return json.loads(subprocess.check_output(command, cwd=library, env=environment))


@contextmanager
def _libraries() -> Iterator[dict[str, Path]]:
    """Yields the folder of this checkout, and then that of any baseline under its commit."""
    with tempfile.TemporaryDirectory() as folder:
        if not (commit := os.environ.get("BASELINE")):
            yield {"": ROOT}
            return
        archive = subprocess.check_output(["git", "archive", commit, "sparse_hess_jax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        # An installation compiles Python's bytecode too.
        compileall.compile_dir(folder, quiet=1)
        yield {"": ROOT, commit: Path(folder)}


def _cells(job: str, name: str, library: Path) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (_in_a_new_process(job, name, library, cache) for _ in range(2))
    return [cold[0], *warm]


def _rows(title: str, times: dict[str, list[float]], width: int) -> list[list[Any]]:
    """Our times, and a row of ratios for any baseline, padded to `width` numbers."""
    ours = times.pop("")
    rows = [[title, *ours]]
    for commit, theirs in times.items():
        rows.append([f"{commit} over that", *(a / b for a, b in zip(theirs, ours, strict=True))])
    return [row + [None] * (1 + width - len(row)) for row in rows]


def waits() -> str:
    rows = []
    with _libraries() as libraries:
        for job, names in _JOBS.items():
            # The libraries take turns.
            runs = [{k: _cells(job, name, path) for k, path in libraries.items()} for name in names]
            columns = {k: zip(*(run[k] for run in runs), strict=True) for k in libraries}
            means = {k: list(map(geometric_mean, cells)) for k, cells in columns.items()}
            rows += _rows(f"`{job}`", means, len(_COLUMNS))
    return table(["seconds", *_COLUMNS], rows)


def set_up() -> str:
    with _libraries() as libraries, tempfile.TemporaryDirectory() as cache:
        times: dict[str, list[float]] = {key: [] for key in libraries}
        for name in _LARGE:
            for key, path in libraries.items():
                # The first of the two runs may have to fill the cache.
                runs = [_in_a_new_process("set-up", name, path, cache)[0] for _ in range(2)]
                times[key].append(min(runs))
    times = {key: [*seconds, geometric_mean(seconds)] for key, seconds in times.items()}
    return table(["", *_LARGE, "mean"], _rows("seconds", times, 1 + len(_LARGE)))


def _megabytes_over_closures() -> list[float]:
    import sparse_hess_jax as shj

    sizes, x = [], jnp.zeros(1_000)
    for k in range(_CLOSURES + 1):
        counts = np.random.default_rng(k).uniform(1, 2, x.size)
        shj.newton(lambda x, y=counts: jnp.sum(jnp.exp(x) - y * x) + jnp.sum(jnp.diff(x) ** 2), x)
        if k and k % (_CLOSURES // 5) == 0:
            gc.collect()
            sizes.append(resident_bytes() / 1e6)
    return sizes


def closures() -> str:
    counts = [f"{k * _CLOSURES // 5:,}" for k in range(1, 6)]
    return table(["calls", *counts], [["process, MB", *isolated(_megabytes_over_closures)]])


TABLES = {"first answer": waits, "set-up": set_up, "closures": closures}

if __name__ == "__main__":
    print(json.dumps(_time_in_this_process(*sys.argv[1:])))
