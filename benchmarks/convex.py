"""`convex=`: what the projection costs, and what it does for `newton` from a bad start."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj

from .measure import isolated, race, table, timed
from .workloads import cloth, solid

_KINDS = (None, "clamp", "abs")
_MOST_STEPS = 1_000
# An objective, its start, and its arguments.
Problem = tuple[Callable[..., Any], np.ndarray, tuple]


def _cost(name: str) -> list[Any]:
    work = solid(20) if name == "solid" else cloth(120)
    engines = {kind: shj.prepare_hessian(work.f, work.x, work.args, convex=kind) for kind in _KINDS}
    seconds = race(
        {str(k): partial(hess.values, work.x, *work.args) for k, hess in engines.items()}
    )
    plain, *projected = seconds.values()
    return [name, work.x.size, 1e3 * plain, *(time / plain for time in projected)]


def cost() -> str:
    header = ["", "variables", "exact, ms", '`"clamp"` over exact', '`"abs"` over exact']
    return table(header, [isolated(_cost, name) for name in ("solid", "cloth")])


def _crushed(side: int = 10) -> Problem:
    """The neo-Hookean cube, pressed to a twentieth of its height."""
    work, rest = solid(side), np.indices((side,) * 3).reshape(3, -1).T
    noise = np.random.default_rng(0).uniform(-0.2, 0.2, rest.shape)
    return work.f, ((rest + noise) * [1, 1, 0.05] - rest).ravel(), work.args


def _tangled(side: int = 10) -> Problem:
    """A cube whose material allows inverted elements, with all nodes moved by about two edges."""

    def f(x: Any, tets: Any, inverse_edges: Any) -> Any:
        u = x.reshape(-1, 3)[tets]
        F = jnp.eye(3) + inverse_edges @ (u[:, 1:] - u[:, :1])
        volume = jnp.sum(F[:, 0] * jnp.cross(F[:, 1], F[:, 2]), axis=1)
        density = (jnp.sum(F**2, axis=(1, 2)) - 3) / 2 - (volume - 1) + 10 * (volume - 1) ** 2
        return jnp.sum(density) + 0.005 * x @ x

    return f, np.random.default_rng(0).normal(0, 2, 3 * side**3), solid(side).args


def _crumpled(side: int = 30) -> Problem:
    work = cloth(side)
    return work.f, np.random.default_rng(0).normal(0, 0.3, work.x.shape), work.args


STARTS = {"crushed solid": _crushed, "tangled solid": _tangled, "crumpled cloth": _crumpled}


def _runs(name: str) -> list[list[Any]]:
    (f, x, args), rows = STARTS[name](), []
    for kind in _KINDS:
        hess = shj.prepare_hessian(f, x, args, convex=kind)
        run = partial(shj.newton, f, x, args, hessian=hess, max_steps=_MOST_STEPS)
        run()
        result, seconds = timed(run)
        ending = f"{result.value:.6g}" + ("" if result.converged else f", {result.message}")
        rows.append([name, kind or "exact", int(result.steps), seconds, ending])
    return rows


def bad_starts() -> str:
    header = ["start", "Hessian", "steps", "prepared, s", "last value"]
    return table(header, [row for name in STARTS for row in isolated(_runs, name)])


TABLES = {"convex cost": cost, "convex starts": bad_starts}
