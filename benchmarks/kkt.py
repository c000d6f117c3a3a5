"""The `"ldl"` factorization and one solve beside other libraries, on KKT systems at optima."""

import runpy
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.flatten_util import ravel_pytree
from scipy.sparse.linalg import splu

import sparse_hess_jax as shj

from .measure import CACHE, SHARED, isolated, race, table, timed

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
_PEERS = ("splu", "rslab", "QDLDL")


def _flat(sides: tuple[Any, Any], like: Any) -> list[np.ndarray]:
    """Lower and upper limits as vectors. Each is a scalar, or a pytree like `like`."""
    size = ravel_pytree(like)[0].size
    return [np.broadcast_to(ravel_pytree(side)[0], size).astype(float) for side in sides]


def system_at_optimum(name: str, *arguments: int) -> sp.csr_array:
    """The matrix of an interior-point method's last step, from the point where Ipopt ends.

    Fixed variables, slacks and the multipliers of bounds are eliminated. Nothing is regularized, so
    each equation has a zero on the diagonal.
    """
    import cyipopt

    p = runpy.run_path(str(SHARED.parent / "constrained.py"))["PROBLEMS"][name](*arguments)
    x0, unravel = ravel_pytree(p.x0)
    (lower, upper), (least, most) = _flat(p.bounds, p.x0), _flat(p.limits, p.c(p.x0, *p.args))

    def f(x: jax.Array) -> jax.Array:
        return p.f(unravel(x), *p.args)

    def c(x: jax.Array) -> jax.Array:
        return ravel_pytree(p.c(unravel(x), *p.args))[0]

    jac = shj.prepare_jacobian(c, x0)
    hess = shj.prepare_hessian(
        lambda x, y, weight: weight * f(x) + y @ c(x),
        x0,
        (np.zeros(least.size), 1.0),
        triangle="lower",
    )
    callbacks = SimpleNamespace(
        objective=jax.jit(f),
        gradient=jax.jit(jax.grad(f)),
        constraints=jax.jit(c),
        jacobianstructure=lambda: (jac.rows, jac.cols),
        jacobian=jac.values,
        hessianstructure=lambda: (hess.rows, hess.cols),
        hessian=hess.values,
    )
    problem = cyipopt.Problem(x0.size, least.size, callbacks, lower, upper, least, most)
    # Without relaxed bounds, the last point is strictly inside the given ones.
    for option in (("print_level", 0), ("sb", "yes"), ("bound_relax_factor", 0.0)):
        problem.add_option(*option)
    x, report = problem.solve(np.asarray(x0))
    assert abs(report["obj_val"] / p.value - 1) < 1e-3, report["status_msg"]

    free, y, g = np.flatnonzero(lower < upper), report["mult_g"], report["g"]
    with np.errstate(all="ignore"):
        barrier = report["mult_x_L"] / (x - lower) + report["mult_x_U"] / (upper - x)
        gap = np.maximum(np.minimum(g - least, most - g), np.spacing(abs(g)))
        # Each side of an inequality has a multiplier of about the barrier parameter over its gap.
        centre = np.median((gap * abs(y))[least < most]) if (least < most).any() else 0.0
        softness = np.where(least < most, gap / np.maximum(abs(y), centre / gap), 0)
    H = hess.matrix(x, y, 1.0).take(free, free) + shj.SparseMatrix.diag(barrier[free])
    J = jac.matrix(x).take(slice(None), free)
    return shj.SparseMatrix.block([[H, J.T], [J, shj.SparseMatrix.diag(-softness)]]).to_scipy()


def cached_system(name: str) -> sp.csr_array:
    path = CACHE / f"kkt_{name}.npz"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        sp.save_npz(path, system_at_optimum(name, *PROBLEMS[name]))
    return sp.load_npz(path)


def backward_error(matrix: sp.csr_array, x: np.ndarray, b: np.ndarray) -> float:
    return float(abs(matrix @ x - b).max() / (abs(matrix) @ abs(x) + abs(b)).max())


def _peers(matrix: sp.csr_array, b: np.ndarray) -> dict[str, Callable[[], np.ndarray]]:
    """The peers that can factor the matrix. All but `splu` have their analysis done."""
    import qdldl
    import rslab

    whole, upper, lower = matrix.tocsc(), sp.triu(matrix, 0, "csc"), sp.tril(matrix, 0, "csc")
    calls = {"splu": lambda: splu(whole).solve(b)}
    with suppress(RuntimeError, ValueError):
        symbolic = rslab.analyze(lower, path="ldlt")
        symbolic.factor(lower.data)
        calls["rslab"] = lambda: symbolic.factor(lower.data).solve(b)
    # QDLDL does not pivot, so it refuses most matrices with zeros on the diagonal.
    with suppress(RuntimeError, ValueError):
        solver = qdldl.Solver(upper, upper=True)
        calls["QDLDL"] = lambda: (solver.update(upper, upper=True), solver.solve(b))[1]
    return calls


def _measure(name: str) -> list[Any]:
    matrix = cached_system(name)
    b = np.random.default_rng(0).normal(size=matrix.shape[0])
    ours = jax.jit(lambda K, b: shj.factor(K, "ldl").solve(b))
    calls = {"ours": partial(ours, shj.SparseMatrix(matrix), jnp.asarray(b))} | _peers(matrix, b)
    first = {label: timed(call) for label, call in calls.items()}
    errors = {label: backward_error(matrix, np.asarray(x), b) for label, (x, _) in first.items()}
    # Those that take seconds are timed once.
    times = {label: seconds for label, (_, seconds) in first.items()}
    times |= race({k: call for k, call in calls.items() if k == "ours" or times[k] < 1})
    accurate = [times[peer] for peer in _PEERS[1:] if errors.get(peer, np.inf) < _ACCURATE]

    def cell(label: str) -> str:
        return f"{1e3 * times[label]:,.1f} ({errors[label]:.0e})" if label in times else "fails"

    over_best = times["ours"] / min(accurate) if accurate else None
    cells = map(cell, ("ours", *_PEERS))
    return [name, b.size, *cells, times["splu"] / times["ours"], over_best]


def systems() -> str:
    header = ["ms (backward error)", "rows", '`"ldl"`', *_PEERS, "splu / ours", "ours / best"]
    return table(header, [isolated(_measure, name) for name in PROBLEMS])


TABLES = {"KKT systems": systems}
