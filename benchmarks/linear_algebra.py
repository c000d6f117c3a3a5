"""A new factorization and one solve beside other libraries, and what follows from a factor."""

import itertools
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import rslab
import scipy.sparse as sp
import sparsax

import sparse_hess_jax as shj
from sparse_hess_jax._linalg.analysis import analysis_of

from .measure import isolated, race, table, timed
from .workloads import APPLIED, SUITE, grid_laplacian

# The factor of `network` fills in, and `control` is indefinite.
_WORKLOADS = {k: v for k, v in (SUITE | APPLIED).items() if k not in ("network", "control")}
_GRIDS = {"grid, 500²": (500, 2), "grid, 40³": (40, 3)}
NAMES = (*_WORKLOADS, *_GRIDS)
# Past this many operations, QDLDL takes several seconds.
_MOST_FOR_QDLDL = 5e9
_PEERS = ("QDLDL", "CHOLMOD", "rslab")


def matrix_named(name: str) -> sp.csr_array:
    """A grid's Laplacian, or a workload's Hessian at its start."""
    if name in _GRIDS:
        return grid_laplacian(*_GRIDS[name])
    w = _WORKLOADS[name]()
    hess = shj.prepare_hessian(w.f, w.x, w.args, check=False)
    return hess.to_scipy(hess.values(w.x, *w.args))


def _positive_definite(hess: shj.SparseHessian, values: np.ndarray) -> np.ndarray:
    """Shifted, if need be, as Newton's method would."""
    is_diagonal = hess.rows == hess.cols
    shifts = (1e-3 * 4**k * abs(values[is_diagonal]).mean() for k in itertools.count())
    shifted = itertools.chain([values], (values + shift * is_diagonal for shift in shifts))
    return next(own for own in shifted if np.isfinite(shj.logdet(hess, own)))


def _peers(matrix: sp.csr_array, b: np.ndarray, work: float) -> dict[str, list[Callable[[], Any]]]:
    """Each has its analysis done, and its values in the form that it takes."""
    upper, lower = sp.triu(matrix, format="csc"), sp.tril(matrix, format="csc")
    rows, cols = (jnp.asarray(own, jnp.int32) for own in upper.tocoo().coords)
    symbolic, cholmod = rslab.analyze(lower, path="ldlt"), jax.jit(sparsax.solve)
    calls = {
        "rslab": [lambda: symbolic.factor(lower.data).solve(b)],
        "CHOLMOD": [partial(cholmod, rows, cols, jnp.asarray(upper.data), jnp.asarray(b))],
    }
    # It keeps its last factor, so it gets two matrices by turns.
    sparsax.set_num_cache_size(1)
    calls["CHOLMOD"].append(partial(cholmod, rows, cols, 2 * jnp.asarray(upper.data), 2 * b))
    if work <= _MOST_FOR_QDLDL:
        solver = qdldl.Solver(upper, upper=True)
        calls["QDLDL"] = [lambda: (solver.update(upper, upper=True), solver.solve(b))[1]]
    return calls


def _in_turns(calls: list[Callable[[], Any]]) -> Callable[[], Any]:
    turns = itertools.cycle(calls)
    return lambda: next(turns)()


@contextmanager
def _one_core_busy() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def _measure(name: str) -> dict[str, float]:
    matrix = matrix_named(name)
    hess = shj.sparse_hessian(jnp.sin, shj.color(matrix, effort=0))
    shj.logdet(shj.sparse_hessian(jnp.sin, np.eye(1)), np.ones(1))
    cholesky, set_up = timed(analysis_of(hess._structure).cholesky)
    matrix.data = _positive_definite(hess, matrix.data)
    b = np.random.default_rng(0).normal(size=matrix.shape[0])
    values, side = jnp.asarray(matrix.data), jnp.asarray(b)

    solves = {own: partial(shj.solve, solver=own) for own in ("direct", "cg", "auto")}
    calls = {own: partial(jax.jit(solve), hess, values, side) for own, solve in solves.items()}
    calls |= {peer: _in_turns(own) for peer, own in _peers(matrix, b, cholesky.work).items()}
    for label, call in calls.items():
        residual = np.linalg.norm(matrix @ np.asarray(call()) - b)
        assert residual < 1e-6 * np.linalg.norm(b), (label, residual)
    others = {"logdet": shj.logdet, "diagonal": shj.inverse_diagonal}
    others["gradient"] = lambda hess, v: jax.grad(partial(shj.logdet, hess))(v)
    calls |= {label: partial(jax.jit(own), hess, values) for label, own in others.items()}
    # The trace of the inverse times the matrix is n.
    np.testing.assert_allclose(jnp.vdot(calls["gradient"](), values), b.size, rtol=1e-8)
    jax.block_until_ready([calls["logdet"](), calls["diagonal"]()])

    # Those far behind are timed once, as more would only add minutes.
    times = {label: timed(call)[1] for label, call in calls.items()}
    close = [own for own in calls if own not in (*_PEERS, "cg") or times[own] < 2 * times["direct"]]
    times |= race({label: calls[label] for label in close}, 3)
    with _one_core_busy():
        times |= race({"busy": calls["direct"]}, 3)
    return {label: 1e3 * seconds for label, seconds in times.items()} | {"set-up": set_up}


@cache
def results() -> dict[str, dict[str, float]]:
    return {name: isolated(_measure, name) for name in NAMES}


def factorizations() -> str:
    rows = []
    for name, t in results().items():
        over_best = t["direct"] / min(t[peer] for peer in _PEERS if peer in t)
        choice = t["cg"], t["auto"], t["auto"] / min(t["direct"], t["cg"])
        ratios = over_best, t["busy"] / t["direct"]
        rows.append([name, t["set-up"], t["direct"], *map(t.get, _PEERS), *ratios, *choice])
    header = ["ms", "analysis, s", '`"direct"`', *_PEERS, "ours / best", "busy / quiet"]
    return table([*header, '`"cg"`', '`"auto"`', "auto / faster"], rows)


def inverses() -> str:
    rows = [
        [name, t["logdet"], t["gradient"] / t["logdet"], t["diagonal"] / t["logdet"]]
        for name, t in results().items()
    ]
    return table(["", "`logdet`, ms", "its gradient, times that", "`inverse_diagonal`"], rows)


def small_systems() -> str:
    rows = []
    for n in (20, 200):
        hess = shj.sparse_hessian(jnp.sin, shj.Pattern.banded(n, 2))
        values = jnp.where(hess.rows == hess.cols, 5, -1) * jnp.linspace(1, 2, 1_000)[:, None]
        dense = jnp.zeros((1_000, n, n)).at[:, hess.rows, hess.cols].set(values)
        b = jnp.ones(n)
        ours = jax.jit(jax.vmap(partial(shj.solve, hess, b=b)))
        theirs = jax.jit(jax.vmap(partial(jax.scipy.linalg.solve, b=b, assume_a="pos")))
        np.testing.assert_allclose(ours(values), theirs(dense))
        times = race({"ours": partial(ours, values), "dense": partial(theirs, dense)})
        rows.append([n, *(1e3 * seconds for seconds in times.values())])
    return table(["variables", "`solve`, ms", "dense Cholesky, ms"], rows)


TABLES = {"factorizations": factorizations, "inverses": inverses, "small systems": small_systems}
