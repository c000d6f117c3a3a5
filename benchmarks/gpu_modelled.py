"""Prints times for an H100 as XLA models them, on a machine that needs no GPU.

Each engine is prepared on the CPU and then compiled for the GPU, so its arrays are constants.
"""

import argparse
import os
from collections.abc import Iterable
from functools import partial
from operator import attrgetter
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = "--xla_gpu_collect_cost_model_stats=true"

import jax
import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj

from . import elements, more_elements
from .__main__ import write
from .floor import WORKLOADS
from .gpu_model import cost
from .jax_cholesky import MATRICES, solve_and_logdet
from .measure import geometric_mean, isolated, table
from .other_fields import OTHER_FIELDS

ENGINEERING = elements.OBJECTIVES | more_elements.OBJECTIVES


def _listed(unpriced: dict[str, int]) -> str:
    return ", ".join(f"{count} {name}" for name, count in sorted(unpriced.items())) or "-"


def _hessian(name: str) -> list[Any]:
    if name in ENGINEERING:
        f, x, data = ENGINEERING[name]()
    else:
        f, x, data = attrgetter("f", "x", "args")((WORKLOADS | OTHER_FIELDS)[name]())
    args, first = (x, *data), jax.tree.leaves(x)[0].ravel()
    hess = shj.prepare_hessian(f, x, data, check=False)
    ours = cost(hess.values, *args)
    probing = cost(shj.sparse_hessian(jax.grad(f), hess.pattern).values, *args)
    parts = cost(jax.grad(f), *args), cost(lambda x: jnp.full(hess.cols.size, x[0]), first)
    floor = sum(part.microseconds for part in parts)
    times = [floor, ours.microseconds, ours.launches, probing.microseconds, probing.launches]
    unpriced = (_listed(own.unpriced) for own in (parts[0], ours, probing))
    return [name, *times, ours.microseconds / floor, " / ".join(unpriced)]


def hessians(names: Iterable[str]) -> str:
    rows = [isolated(_hessian, name) for name in names]
    header = ["", "floor, µs", "prepared, µs", "launches", "probing, µs", "launches"]
    header += ["prepared over the floor", "not priced: floor / prepared / probing"]
    mean = f"**{geometric_mean(row[-2] for row in rows):.2f}**"
    return table(header, [*rows, ["mean", "", "", "", "", "", mean, ""]])


def _cholesky(name: str) -> list[Any]:
    matrix = shj.SparseMatrix(MATRICES[name]())
    found = cost(partial(solve_and_logdet, native=False), matrix, np.ones(matrix.shape[0]))
    return [f"`factor`, solve and `logdet`: {name}", found]


def _newton(name: str, solver: str) -> list[Any]:
    w = WORKLOADS[name]()
    hess = shj.prepare_hessian(w.f, w.x, w.args, check=False)

    def minimum(x: Any, *args: Any) -> Any:
        return shj.newton(w.f, x, args, hessian=hess, solver=solver).x

    return [f"`newton` by `{solver}`: {name}", cost(minimum, w.x, *w.args)]


def solvers() -> str:
    found = [isolated(_cholesky, name) for name in MATRICES]
    found += [isolated(_newton, "bordered", solver) for solver in ("jax_cholesky", "cg")]
    rows = [
        [label, c.launches, c.microseconds, c.working_bytes / 1e6, _listed(c.unpriced)]
        for label, c in found
    ]
    return table(["", "launches", "priced part, µs", "workspace, MB", "not priced"], rows)


TABLES = {
    "gpu-workloads": partial(hessians, WORKLOADS),
    "gpu-solvers": solvers,
    "gpu-other-fields": partial(hessians, OTHER_FIELDS),
    "gpu-engineering": partial(hessians, ENGINEERING),
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu_modelled", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; all by default")
    parser.add_argument("--write", action="store_true", help="replace the figures in docs/")
    options = parser.parse_args()
    for marker in options.tables or TABLES:
        text = TABLES[marker]()
        print(f"\n## {marker}, modelled with JAX {jax.__version__}\n\n{text}", flush=True)
        if options.write:
            write(marker, text)


if __name__ == "__main__":
    main()
