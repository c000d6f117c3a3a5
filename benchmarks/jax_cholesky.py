"""The Cholesky factorization in pure JAX beside the one on the host, on JAX's default device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import sparse_hess_jax as shj
from sparse_hess_jax._linalg.analysis import Analysis
from sparse_hess_jax._pattern.structure import Structure

from .measure import isolated, race, table, timed
from .workloads import APPLIED, SUITE, Workload, grid_laplacian


def _definite_hessian(build: Callable[[], Workload]) -> sp.csr_array:
    """A workload's Hessian at its start, shifted if need be, as Newton's method would."""
    w = build()
    hess = shj.prepare_hessian(w.f, w.x, w.args, check=False)
    matrix = hess.to_scipy(hess.values(w.x, *w.args))
    shift = 1e-3 * abs(matrix.diagonal()).mean()
    while not shj.factor(matrix).ok:
        matrix.setdiag(matrix.diagonal() + shift)
        shift *= 4
    return matrix


MATRICES: dict[str, Callable[[], sp.csr_array]] = {
    "chain": lambda: sp.csr_array(grid_laplacian(50_000, 1) + 1e-4 * sp.eye_array(50_000)),
    "shell": partial(_definite_hessian, APPLIED["cloth"]),
    "tetrahedra": partial(_definite_hessian, SUITE["solid"]),
    "bundle": partial(_definite_hessian, APPLIED["bundle"]),
}


def solve_and_logdet(matrix: shj.SparseMatrix, b: jax.Array, native: bool) -> tuple[jax.Array, ...]:
    factor = shj.factor(matrix, native=native)
    return factor.solve(b), factor.logdet()


def _measure(name: str) -> list[Any]:
    given = MATRICES[name]()
    matrix, b = shj.SparseMatrix(given), jnp.sin(jnp.arange(given.shape[0], dtype=float))
    calls = {
        native: partial(jax.jit(partial(solve_and_logdet, native=native)), matrix, b)
        for native in (True, False)
    }
    (expected, _), (found, first_call) = map(timed, calls.values())
    error = max(
        float(abs(a - b).max() / abs(b).max()) for a, b in zip(found, expected, strict=True)
    )
    times = race({str(native): call for native, call in calls.items()})
    schedule = Analysis(Structure(shj.Pattern(given), "full")).jax_schedule(np.inf)
    widths, heights = (schedule.supernodes.nodes[side].astype(int) for side in ("width", "height"))
    padding = schedule.numbers / int(np.sum(widths * (widths + 1) // 2 + widths * heights))
    in_jax, on_host = 1e3 * times["False"], 1e3 * times["True"]
    return [name, len(b), len(schedule.groups), padding, first_call, in_jax, on_host, error]


def beside_the_host() -> str:
    header = ["", "n", "batches", "stored over the factor's entries", "first call, s"]
    header += ["in JAX, ms", "on the host, ms", "relative difference"]
    return table(header, [isolated(_measure, name) for name in MATRICES])


TABLES = {"jax cholesky": beside_the_host}
