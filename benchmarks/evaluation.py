"""Set-up, compilation, evaluation and memory on the workloads, beside asdex."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np

import sparse_hess_jax as shj

from . import closed_forms
from .measure import CACHE, ROOT, geometric_mean, isolated, program_megabytes, race, table, timed
from .peers import ASDEX_CHUNKS, asdex_coloring, asdex_hessian
from .workloads import SMALL, SUITE, Workload

OURS: dict[str, Callable[[Workload], shj.SparseHessian]] = {
    "star": lambda w: shj.sparse_hessian(jax.grad(w.f), w.pattern),
    "acyclic": lambda w: shj.sparse_hessian(jax.grad(w.f), w.pattern, coloring="acyclic"),
    "prepared": lambda w: shj.prepare_hessian(w.f, w.x, w.args),
}


def _our_values(hess: shj.SparseHessian, *args: Any) -> jax.Array:
    return hess.values(*args)


def _their_values(function: Callable[..., Any], *args: Any) -> jax.Array:
    return function(*args).data


def _measure(name: str) -> dict[str, Any]:
    w = SUITE[name]()
    args, calls, facts = (w.x, *w.args), {}, {}
    for label, build in OURS.items():
        build(SMALL[name]())
        hess, facts[f"{label} set-up"] = timed(build, w)
        calls[label] = partial(jax.jit(_our_values), hess, *args)
        reference, facts[f"{label} first"] = timed(calls[label])
        facts[f"{label} MB"] = program_megabytes(_our_values, hess, *args)
        facts[f"{label} probes"] = " + ".join(map(str, hess._route.probes)) or "none"

    coloring, facts["asdex set-up"] = asdex_coloring(w.pattern)
    facts["asdex probes"] = str(coloring.num_colors)
    theirs = {
        str(chunk): partial(_their_values, asdex_hessian(w.f, coloring, chunk))
        for chunk in ASDEX_CHUNKS
    }
    jitted = {chunk: partial(jax.jit(function), *args) for chunk, function in theirs.items()}
    firsts = {chunk: timed(call)[1] for chunk, call in jitted.items()}
    trial = race(jitted, 1)
    # Chunk sizes that are far behind would only add minutes.
    for chunk in [chunk for chunk in trial if trial[chunk] < 1.6 * min(trial.values())]:
        calls[f"asdex {chunk}"] = jitted[chunk]
    if name in closed_forms.BY_NAME:
        calls["closed form"] = partial(jax.jit(closed_forms.BY_NAME[name](w)), *args)
        np.testing.assert_allclose(calls["closed form"](), reference, rtol=1e-9, atol=1e-12)

    times = {label: 1e3 * seconds for label, seconds in race(calls, 21).items()}
    best = min(trial, key=lambda chunk: times.get(f"asdex {chunk}", np.inf))
    facts["asdex"] = times[f"asdex {best}"]
    facts["asdex first"], facts["asdex MB"] = firsts[best], program_megabytes(theirs[best], *args)
    return facts | times


@cache
def results() -> dict[str, dict[str, Any]]:
    found = {name: isolated(_measure, name) for name in SUITE}
    CACHE.mkdir(exist_ok=True)
    (CACHE / "evaluation.json").write_text(json.dumps(found, indent=1))
    return found


def _row(title: str, key: str) -> list[Any]:
    return [title, *(facts.get(key) for facts in results().values()), ""]


def _ratio_row(title: str, peer: str, ours: str) -> list[Any]:
    ratios = [facts[peer] / facts[ours] for facts in results().values()]
    return [title, *(f"{ratio:.2f}" for ratio in ratios), f"**{geometric_mean(ratios):.2f}**"]


def speed() -> str:
    rows = [_row(f"{label}, ms", label) for label in ("asdex", *OURS, "closed form")]
    rows += [_ratio_row(f"asdex / {label}", "asdex", label) for label in OURS]
    return table(["", *SUITE, "mean"], rows)


def costs() -> str:
    titles = {"probes": "probes", "set-up": "set-up, s", "first": "first call, s", "MB": "peak, MB"}
    labels = ("asdex", *OURS)
    rows = [
        _row(f"{who}, {title}", f"{who} {key}") for key, title in titles.items() for who in labels
    ]
    return table(["", *SUITE], [row[:-1] for row in rows])


_FIRST_CALL = """
import sys, time, jax
from benchmarks import measure, workloads
w = workloads.SUITE[sys.argv[1]]()
start = time.perf_counter()
import sparse_hess_jax as shj
if sys.argv[2] == "star":
    hess = shj.sparse_hessian(jax.grad(w.f), w.pattern)
else:
    hess = shj.prepare_hessian(w.f, w.x, w.args, route=sys.argv[2])
jax.block_until_ready(hess(w.x, *w.args))
print(time.perf_counter() - start, measure.peak_resident_bytes() / 1e6)
"""


def first_call() -> str:
    def run(name: str, route: str, folder: str) -> list[float]:
        command = [sys.executable, "-c", _FIRST_CALL, name, route]
        environment = os.environ | {"SPARSE_HESS_JAX_CACHE_DIR": folder}
        return list(map(float, subprocess.check_output(command, cwd=ROOT, env=environment).split()))

    rows, cold = [], []
    titles = {"star": "star", "auto": "prepared", "coloring": 'prepared, `route="coloring"`'}
    with tempfile.TemporaryDirectory() as scratch:
        for route, title in titles.items():
            folder = os.path.join(scratch, "star" if route == "star" else "prepared")
            if not os.path.exists(folder):
                # These workloads run all the compiled loops, and the first most of them.
                cold.append(run("solid", route, folder)[0])
                run("network", route, folder)
            seconds, megabytes = zip(*(run(name, route, folder) for name in SUITE), strict=True)
            rows += [[f"{title}, s", *seconds], [f"{title}, process peak, MB", *megabytes]]
    return (
        f"{table(['', *SUITE], rows)}\n\nWith an empty cache, as on the first call after "
        f"installing, solid takes {cold[0]:.1f} s by star coloring and {cold[1]:.1f} s prepared."
    )


def chart() -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
    for offset, label, title in [
        (-0.2, "star", "sparse_hessian"),
        (0.2, "prepared", "prepare_hessian"),
    ]:
        ratios = [facts["asdex"] / facts[label] for facts in results().values()]
        ax.bar_label(ax.bar(np.arange(len(SUITE)) + offset, ratios, 0.4, label=title), fmt="%.1f")
    ax.axhline(1, color="black", linewidth=0.8, linestyle="--", label="asdex")
    ax.set_xticks(range(len(SUITE)), SUITE)
    ax.set_ylabel(f"speed over asdex ({jax.default_backend().upper()})")
    ax.margins(y=0.1)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left")
    figure.savefig(ROOT / "docs" / "speed.png", dpi=130)


TABLES = {"speed": speed, "costs": costs, "first call": first_call}
