"""Engineering code over its floor: one gradient or evaluation, plus writing the result."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj
from sparse_hess_jax._program.lapack import without_deadlock

from . import elements, more_elements
from .measure import geometric_mean, isolated, race, table, timed

OBJECTIVES = elements.OBJECTIVES | more_elements.OBJECTIVES
RESIDUALS = elements.RESIDUALS | more_elements.RESIDUALS
_HEADER = ["", "entries", "set-up, s", "floor, ms", "ours, ms", "over the floor"]


def _jitted(function: Callable) -> Callable:
    """On few cores, JAX's batched LAPACK calls can wait for each other for ever."""
    return jax.jit(lambda *args: without_deadlock(lambda: function(*args)))


def _beside_the_floor(
    vector: Callable, engine: Any, x: jax.Array, *args: Any, with_indices: bool = False
) -> list[Any]:
    """The entries, the floor, our time and their ratio. The matrix must match a true product."""

    def ours(engine: Any, *args: Any) -> Any:
        return engine(*args) if with_indices else engine.values(*args)

    def writing(x: jax.Array) -> Any:
        first = x.ravel()[0]
        indices = jnp.full(matrix.indices.shape, first, np.int32) if with_indices else None
        return jnp.full(matrix.nse, first), indices

    matrix, direction = engine(x, *args), np.random.default_rng(0).normal(size=x.shape)
    truth = _jitted(lambda x, *args: jax.jvp(lambda x: vector(x, *args), (x,), (direction,))[1])
    expected = np.ravel(truth(x, *args))
    product = matrix @ direction.ravel()
    np.testing.assert_allclose(product, expected, atol=1e-7 * abs(expected).max())
    calls = {
        "vector": partial(_jitted(vector), x, *args),
        "writing": partial(jax.jit(writing), x),
        "ours": partial(jax.jit(ours), engine, x, *args),
    }
    times = {label: 1e3 * seconds for label, seconds in race(calls, 7).items()}
    floor = times["vector"] + times["writing"]
    return [matrix.nse, floor, times["ours"], times["ours"] / floor]


def _measure(name: str) -> list[Any]:
    f, x, args = (OBJECTIVES | RESIDUALS)[name]()
    prepare = shj.prepare_hessian if name in OBJECTIVES else shj.prepare_jacobian
    engine, set_up = timed(prepare, f, x, args)
    set_up += timed(engine.values, x, *args)[1]
    entries, *times = _beside_the_floor(jax.grad(f) if name in OBJECTIVES else f, engine, x, *args)
    return [name, entries, set_up, *times]


def _tuned() -> list[Any]:
    energy, x, args = elements.solid(elements.neo_hookean, tetrahedra=False)
    forces = jax.grad(energy)
    plain = shj.sparse_hessian(forces, shj.detect_pattern(energy, x, args))
    engine, set_up = timed(plain.tune, x, *args)
    set_up += timed(engine.values, x, *args)[1]
    entries, *times = _beside_the_floor(forces, engine, x, *args)
    return ["hex_forces, by `tune`", entries, set_up, *times]


def _contacts() -> list[list[Any]]:
    """Timed on another list than the one that it was prepared with."""
    (f, x, args), (_, moved, other_args) = elements.contacts(), elements.contacts(seed=1)
    engine, set_up = timed(shj.prepare_hessian, f, x, args, dynamic_argnums=(1, 2))
    set_up += timed(engine, x, *args)[1]
    rows = []
    for name, with_indices in {"contacts": False, "contacts, with the indices": True}.items():
        times = _beside_the_floor(
            jax.grad(f), engine, moved, *other_args, with_indices=with_indices
        )
        rows.append([name, times[0], set_up, *times[1:]])
    return rows


def over_the_floor(names: Iterable[str]) -> str:
    rows = [isolated(_measure, name) for name in names]
    mean = f"**{geometric_mean(row[-1] for row in rows):.2f}**"
    return table(_HEADER, [*rows, ["mean", "", "", "", "", mean]])


def other_entry_points() -> str:
    return table(_HEADER, [isolated(_tuned), *isolated(_contacts)])


TABLES = {
    "engineering": partial(over_the_floor, elements.OBJECTIVES | elements.RESIDUALS),
    "more engineering": partial(over_the_floor, more_elements.OBJECTIVES | more_elements.RESIDUALS),
    "other entry points": other_entry_points,
}
