"""Beside CasADi's generated C, at sizes that it can compile in about a minute."""

import os
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi
import jax
import numpy as np

import sparse_hess_jax as shj

from . import workloads
from .measure import isolated, race, table, timed
from .workloads import Workload


def _band(x: Any) -> Any:
    return casadi.sumsqr(x[:-2] * x[1:-1] * x[2:])


def _hierarchical(
    x: Any, covariates: np.ndarray, successes: np.ndarray, precision: np.ndarray
) -> Any:
    units, k = covariates.shape
    beta, mu = casadi.reshape(x[:-k], k, units), x[-k:]
    eta, spread = casadi.sum1(covariates.T * beta).T, beta - casadi.repmat(mu, 1, units)
    fit = casadi.sum1(20 * casadi.log1p(casadi.exp(eta)) - successes * eta)
    return fit + 0.5 * casadi.dot(casadi.DM(precision) @ spread, spread) + 0.5 * casadi.sumsqr(mu)


def _poisson(x: Any, level: np.ndarray, covariate: np.ndarray, counts: np.ndarray) -> Any:
    eta = x[level.tolist()] + x[-1] * casadi.DM(covariate)
    return casadi.sum1(casadi.exp(eta) - casadi.DM(counts) * eta) / level.size


def _surface(x: Any, target: np.ndarray) -> Any:
    u = casadi.reshape(x, *[round(target.size**0.5)] * 2)
    rising, falling = u[1:, 1:] - u[:-1, :-1], u[1:, :-1] - u[:-1, 1:]
    area = casadi.sum1(casadi.vec(casadi.sqrt(1 + 0.5 * (rising**2 + falling**2))))
    return area + 0.05 * casadi.sumsqr(x - target)


def _network(x: Any, tail: np.ndarray, head: np.ndarray) -> Any:
    stretch = x[tail.tolist()] - x[head.tolist()]
    return casadi.sum1(casadi.sqrt(1 + stretch**2)) + casadi.sum1(casadi.cosh(x))


def _bordered(x: Any, basis: np.ndarray) -> Any:
    state, parameters = x[: -basis.shape[1]], x[-basis.shape[1] :]
    drift = casadi.tanh(state[:-1] + casadi.DM(basis) @ parameters)
    return casadi.sumsqr(state[1:] - drift) + 0.5 * casadi.sumsqr(x)


# For each workload its objective, and its size for scalar code (SX) and for loops (MX).
_CASES: dict[str, tuple[Callable[..., Any], tuple[int, ...], tuple[int, ...]]] = {
    "band": (_band, (1_000,), (100_000,)),
    "hierarchical": (_hierarchical, (120, 8), (1_000, 8)),
    "poisson": (_poisson, (700, 7_000), (5_000, 50_000)),
    "surface": (_surface, (32,), (150,)),
    "network": (_network, (700, 2_800), (10_000, 40_000)),
    "bordered": (_bordered, (1_000,), (10_000,)),
}
# Scalar code is one long function, on which higher levels take many times as long, for little.
_OPTIMIZATION = {"SX": "-O1", "MX": "-O3"}


def _compiled(objective: Callable[..., Any], w: Workload, kind: str) -> Callable[[], Any]:
    """Evaluates into one buffer, so that no conversion is timed."""
    x = getattr(casadi, kind).sym("x", w.x.size)
    matrix = casadi.hessian(objective(x, *map(np.asarray, w.args)), x)[0]
    with tempfile.TemporaryDirectory() as folder:
        generator = casadi.CodeGenerator("hessian")
        generator.add(casadi.Function("hessian", [x], [matrix]))
        source, library = generator.generate(folder + os.sep), os.path.join(folder, "hessian.so")
        flags = [_OPTIMIZATION[kind], "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
        buffer, evaluate = casadi.external("hessian", library).buffer()
    point, values = np.array(w.x), np.empty(matrix.nnz())
    buffer.set_arg(0, memoryview(point))
    buffer.set_res(0, memoryview(values))

    def run(keep_alive: Any = (buffer, point)) -> np.ndarray:
        evaluate()
        return values

    return run


def _measure(name: str, kind: str) -> list[Any]:
    objective, *sizes = _CASES[name]
    w = getattr(workloads, name)(*sizes[kind == "MX"])
    hess, set_up = timed(shj.prepare_hessian, w.f, w.x, w.args)
    # CasADi has its data compiled in too.
    ours = partial(jax.jit(lambda x: hess.values(x, *w.args)), w.x)
    expected, first = timed(ours)
    theirs, their_set_up = timed(_compiled, objective, w, kind)
    np.testing.assert_allclose(theirs(), expected, atol=1e-10 * abs(expected).max())
    mine, other = race({"ours": ours, "theirs": theirs}, 21).values()
    return [
        name,
        kind,
        w.x.size,
        1e6 * mine,
        1e6 * other,
        other / mine,
        set_up + first,
        their_set_up,
    ]


def beside_casadi() -> str:
    rows = [isolated(_measure, name, kind) for kind in ("MX", "SX") for name in _CASES]
    header = ["", "graph", "variables", "ours, µs", "CasADi, µs", "CasADi / ours"]
    return table([*header, "our set-up, s", "CasADi's, s"], rows)


TABLES = {"casadi": beside_casadi}
