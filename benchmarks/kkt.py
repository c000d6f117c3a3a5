"""The `"ldl"` factorization and one solve beside other libraries, on KKT systems at optima."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sparse_hess_jax as shj

from . import constrained
from .measure import CACHE, isolated, race, table, timed
from .nonlinear_program import Program

# Each problem's arguments, which give it 10,000 to 100,000 rows.
PROBLEMS = {
    "rocket": (2_000,),
    "chain": (10_000,),
    "steering": (5_000,),
    "case1354_pegase": (),
    "case2000_goc": (),
    "case2869_pegase": (),
    "case10000_goc": (),
}
# A peer counts as accurate up to this backward error.
_ACCURATE = 1e-12
_PEERS = ("rslab", "QDLDL")
# What solvers that do not pivot add to the variables' diagonal, and take from the constraints'.
_REGULARIZATION = 1e-8


def system_at_optimum(name: str, *arguments: int) -> sp.csr_array:
    """The matrix of an interior-point method's last step, from the point where Ipopt ends.

    Fixed variables, slacks and the multipliers of bounds are eliminated. Nothing is regularized, so
    each equation has a zero on the diagonal.
    """
    import cyipopt

    program = Program(p := constrained.PROBLEMS[name](*arguments))
    (lower, upper), (least, most) = program.bounds, program.limits
    # Without relaxed bounds, the last point is strictly inside the given ones.
    x, report = program.by_peer(cyipopt, bound_relax_factor=0.0)
    assert abs(report["obj_val"] / p.value - 1) < 1e-3, report["status_msg"]

    free, y, g = np.flatnonzero(lower < upper), report["mult_g"], report["g"]
    with np.errstate(all="ignore"):
        barrier = report["mult_x_L"] / (x - lower) + report["mult_x_U"] / (upper - x)
        gap = np.maximum(np.minimum(g - least, most - g), np.spacing(abs(g)))
        # Each side of an inequality has a multiplier of about the barrier parameter over its gap.
        centre = np.median((gap * abs(y))[least < most]) if (least < most).any() else 0.0
        softness = np.where(least < most, gap / np.maximum(abs(y), centre / gap), 0)
    H = program.hess.matrix(x, y, 1.0, *p.args).take(free, free) + shj.SparseMatrix.diag(
        barrier[free]
    )
    J = program.jac.matrix(x, *p.args).take(slice(None), free)
    return shj.SparseMatrix.block([[H, J.T], [J, shj.SparseMatrix.diag(-softness)]]).to_scipy()


def cached_system(name: str) -> sp.csr_array:
    path = CACHE / f"kkt_{name}.npz"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        sp.save_npz(path, system_at_optimum(name, *PROBLEMS[name]))
    return sp.load_npz(path)


def backward_error(matrix: sp.csr_array, x: np.ndarray, b: np.ndarray) -> float:
    return float(abs(matrix @ x - b).max() / (abs(matrix) @ abs(x) + abs(b)).max())


def _refined(factorize: Callable[[], Any], matrix: sp.csr_array, b: np.ndarray, steps: int) -> Any:
    solve = factorize().solve
    x = solve(b)
    for _ in range(steps):
        x = x + solve(b - matrix @ x)
    return x


def _peers(matrix: sp.csr_array, b: np.ndarray) -> dict[str, Callable[[], np.ndarray]]:
    """The peers that become accurate, each with its analysis done and the fewest refinements."""
    import qdldl
    import rslab

    upper, lower = sp.triu(matrix, 0, "csc"), sp.tril(matrix, 0, "csc")
    symbolic = rslab.analyze(lower, path="ldlt")
    # rslab refuses many of these matrices unless it may raise small pivots.
    floors = [{}, {"preconditioner": 1e-13}, {"preconditioner": 1e-8}]
    ways = [("rslab", partial(symbolic.factor, lower.data, **floor)) for floor in floors]
    # QDLDL does not pivot, so it refuses most matrices with zeros on the diagonal.
    with suppress(RuntimeError, ValueError):
        solver = qdldl.Solver(upper, upper=True)
        ways.append(("QDLDL", lambda: solver.update(upper, upper=True) or solver))
    calls = {}
    for steps, (peer, factorize) in itertools.product((0, 1, 2, 4, 8), ways):
        call = partial(_refined, factorize, matrix, b, steps)
        with suppress(RuntimeError, ValueError):
            if peer not in calls and backward_error(matrix, call(), b) < _ACCURATE:
                calls[peer] = call
    return calls


def _measure(name: str, is_regularized: bool) -> list[Any]:
    matrix = cached_system(name)
    if is_regularized:
        variables = int(shj.factor(matrix, "ldl").inertia.positive)
        signs = np.where(np.arange(matrix.shape[0]) < variables, 1, -1)
        matrix = sp.csr_array(matrix + sp.diags_array(_REGULARIZATION * signs))
    b, by_columns = np.random.default_rng(0).normal(size=matrix.shape[0]), matrix.tocsc()
    solve = jax.jit(lambda K, b: shj.factor(K, "ldl").solve(b))
    ours = partial(solve, shj.SparseMatrix(matrix), jnp.asarray(b))
    error = backward_error(matrix, np.asarray(ours()), b)
    times = race({"ours": ours} | _peers(matrix, b))
    # It is far behind, and so is timed once.
    by_splu = timed(lambda: splu(by_columns).solve(b))[1]
    best = min((times[peer] for peer in _PEERS if peer in times), default=None)
    milliseconds = [1e3 * times[k] if k in times else None for k in ("ours", *_PEERS)]
    ratios = best and times["ours"] / best, by_splu / times["ours"]
    return [name, b.size, f"{error:.0e}", *milliseconds, *ratios]


def _systems(is_regularized: bool) -> str:
    header = ["ms", "rows", "backward error", '`"ldl"`', *_PEERS, "ours / best", "splu / ours"]
    return table(header, [isolated(_measure, name, is_regularized) for name in PROBLEMS])


TABLES = {
    "KKT systems": partial(_systems, False),
    "regularized KKT systems": partial(_systems, True),
}
