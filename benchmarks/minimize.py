"""`minimize` beside Ipopt and POUNCE, which both run on our derivatives."""

import importlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .constrained import PROBLEMS, Problem, trapezoid_defects
from .measure import geometric_mean, isolated, table, timed
from .nonlinear_program import Program, minimized

_PEERS = ("cyipopt", "pounce")
_LARGEST = ("case1354_pegase", "case2000_goc", "case2869_pegase", "case10000_goc")
_BATCH, _HORIZON, _MOVES = 256, 50, 30


def _beside_peers(name: str) -> list[Any]:
    p = PROBLEMS[name]()
    result, first = timed(minimized, p)
    assert result.converged and abs(result.value / p.value - 1) < 1e-4, result.message
    second = timed(minimized, p)[1]
    solve = jax.jit(lambda x0, args: minimized(p._replace(x0=x0, args=args)).x)
    solve(p.x0, p.args)
    program, peers = Program(p), []
    for module in map(importlib.import_module, _PEERS):
        program.by_peer(module, max_iter=1)
        (_, report), seconds = timed(program.by_peer, module)
        peers.append(seconds if abs(report["obj_val"] / p.value - 1) < 1e-4 else None)
    again = float(np.median([timed(solve, p.x0, p.args)[1] for _ in range(3)]))
    facts = f"{abs(result.value / p.value - 1):.0e}", f"{result.violation:.0e}", int(result.steps)
    best = min(filter(None, peers))
    return [
        name,
        program.x0.size,
        *facts,
        first,
        second,
        again,
        *peers,
        best / second,
        best / again,
    ]


def beside_peers() -> str:
    rows = [isolated(_beside_peers, name) for name in PROBLEMS]
    header = ["", "variables", "off the optimum", "violation", "steps", "from nothing, s"]
    header += ["again", "in `jit`", "Ipopt", "POUNCE", "faster peer / again", "/ in `jit`"]
    large = [row for row in rows if row[0] in _LARGEST]
    again, in_jit = (geometric_mean(row[k] for row in large) for k in (-2, -1))
    means = f"the two ratios have geometric means of {again:.1f} and {in_jit:.1f}"
    return f"{table(header, rows)}\n\nOver the four largest power flows, {means}."


def oscillator(state: jax.Array) -> Problem:
    """Brings a Van der Pol oscillator from `state` to rest, with a bounded push."""

    def f(x: dict[str, jax.Array], state: jax.Array) -> jax.Array:
        return jnp.sum(x["state"] ** 2) + jnp.sum(x["push"] ** 2)

    def c(x: dict[str, jax.Array], state: jax.Array) -> Any:
        position, speed = x["state"].T
        rates = jnp.stack([speed, (1 - position**2) * speed - position + x["push"]], axis=1)
        return x["state"][0] - state, trapezoid_defects(x["state"], rates, 0.1)

    most = {"push": np.full(_HORIZON + 1, 0.75), "state": np.full((_HORIZON + 1, 2), np.inf)}
    bounds = jax.tree.map(np.negative, most), most
    return Problem(f, jax.tree.map(jnp.zeros_like, most), (state,), bounds, c, (0.0, 0.0), np.nan)


def _batch() -> list[list[Any]]:
    import cyipopt

    states = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (_BATCH, 2)))
    solve = jax.jit(jax.vmap(lambda state: minimized(oscillator(state))))
    (results, first), again = timed(solve, states), timed(solve, states)[1]
    program = Program(oscillator(states[0]))
    program.by_peer(cyipopt)

    def by_ipopt(state: jax.Array) -> float:
        program.args = (state,)
        return program.by_peer(cyipopt)[1]["obj_val"]

    values, seconds = timed(lambda: list(map(by_ipopt, states)))
    assert results.converged.all() and np.allclose(results.value, values, rtol=1e-5)
    return [
        ["`vmap`, from nothing", first],
        ["`vmap`, again", again],
        ["a loop over Ipopt", seconds],
    ]


def batch() -> str:
    return table([f"{_BATCH} control problems", "s"], isolated(_batch))


def _warm_starts() -> list[list[Any]]:
    rng, steps = np.random.default_rng(0), []
    last = minimized(oscillator(jnp.array([1.0, 0.5])))
    for _ in range(_MOVES):
        problem = oscillator(last.x["state"][1] + rng.normal(0, 0.01, 2))
        cold, last = minimized(problem), minimized(problem, start=last)
        assert cold.converged and last.converged and np.isclose(cold.value, last.value, 1e-5)
        steps.append([cold.steps, last.steps])
    rows = [[f"control, mean of {_MOVES} moves", *map(float, np.mean(steps, axis=0))]]
    for name in ("case118_ieee", "case1354_pegase"):
        p = PROBLEMS[name]()
        changed = p._replace(args=(p.args[0] * rng.normal(1, 0.01, p.args[0].shape),))
        cold, warm = minimized(changed), minimized(changed, start=minimized(p))
        assert cold.converged and warm.converged
        rows.append([f"{name}, demands moved by 1%", int(cold.steps), int(warm.steps)])
    return rows


def warm_starts() -> str:
    return table(["steps", "cold", "warm"], isolated(_warm_starts))


TABLES = {"minimize": beside_peers, "minimize batch": batch, "warm starts": warm_starts}
