"""Machine code beyond one evaluation: new indices, transformations, and many engines."""

import gc
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj

from . import other_fields, workloads
from .measure import allocated_bytes, isolated, race, resident_bytes, table, timed

_PAIRS, _REBUILDS = 100_000, 9
_ENGINES, _THREADS, _ROUNDS = 500, 4, 5


def _first_hessian(w: Any, **options: Any) -> jax.Array:
    return shj.prepare_hessian(w.f, w.x, w.args, **options)(w.x, *w.args).data


def _rebuilt(check: bool) -> list[float]:
    # The length of a list changes too, so JAX has compiled nothing that it could use again.
    lists = (other_fields.molecules(20, _PAIRS + k, seed=k) for k in range(1 + _REBUILDS))
    first, *later = (timed(_first_hessian, w, check=check)[1] for w in lists)
    return [first, float(np.median(later)), min(later), max(later)]


def rebuilt() -> str:
    rows = [[f"`check={check}`", *isolated(_rebuilt, check)] for check in (True, False)]
    return table(["", "first list, s", "later lists, median", "least", "most"], rows)


def _transformed(name: str) -> list[Any]:
    w, small = (
        (workloads.SUITE | workloads.APPLIED)[name](),
        workloads.SMALL | workloads.SMALL_APPLIED,
    )
    s, calls = small[name](), {}
    xs = jax.tree.map(lambda leaf: jnp.stack([leaf] * 1_000), s.x)
    for native in (True, False):
        prepare = partial(shj.prepare_hessian, route="kernels", native=native, check=False)
        hess, little = prepare(w.f, w.x, w.args), prepare(s.f, s.x, s.args)
        weights = jnp.cos(jnp.arange(hess.cols.size))

        def weighted(x: Any, hess: Any, weights: jax.Array, *args: Any) -> jax.Array:
            return weights @ hess.values(x, *args)

        batched = jax.vmap(lambda x, little=little: little.values(x, *s.args))
        calls |= {
            (native, "values"): partial(hess.values, w.x, *w.args),
            (native, "reverse"): partial(jax.jit(jax.grad(weighted)), w.x, hess, weights, *w.args),
            (native, "vmap"): partial(jax.jit(batched), xs),
        }
    times = race(calls, 3)
    return [
        name,
        *(1e3 * times[key] for key in sorted(times, key=lambda key: (key[1], not key[0]))),
    ]


def transformed() -> str:
    rows = [
        isolated(_transformed, name) for name in ("hierarchical", "poisson", "surface", "crossed")
    ]
    titles = [
        f"{what}, {how}"
        for what in ("reverse mode", "values", "`vmap`")
        for how in ("native", "JAX")
    ]
    return table(["ms", *titles], rows)


def _build_and_drop(seed: int) -> None:
    f, x, (pairs, box) = other_fields.molecules(10, 10_000, seed)
    # Its own constant is in its own trace, but its machine code is that of all the others.
    hess = shj.prepare_hessian(lambda *args: (1 + seed) * f(*args), x, (pairs, box))
    hess.check(x, pairs, box)
    # This call is still running when its engine goes.
    hess.values(x, pairs, box)


def _stress() -> list[tuple[float, float]]:
    sizes = []
    with ThreadPoolExecutor(_THREADS) as pool:
        for seeds in np.split(np.arange(_ENGINES), _ROUNDS):
            list(pool.map(_build_and_drop, seeds.tolist()))
            gc.collect()
            sizes.append((allocated_bytes() / 1e6, resident_bytes() / 1e6))
    return sizes


def stress() -> str:
    counts = [f"{_ENGINES * (k + 1) // _ROUNDS}" for k in range(_ROUNDS)]
    rows = zip(("allocated, MB", "resident, MB"), *isolated(_stress), strict=True)
    return table(["engines built and dropped", *counts], rows)


TABLES = {"rebuilt list": rebuilt, "transformed": transformed, "stress": stress}
