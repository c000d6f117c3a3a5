"""How many probes run at once, and where."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._base.sharding import spread
from .._base.xla import REUSED_BYTES, Array, platform, take, unfused
from .._program.footprint import footprint
from .._program.program import trace
from .schemes import Prober

# The working memory of one batch, unless the user sets `batch_size`.
MEMORY_BUDGET = 2**30
# Where all probes at once are too much for a CPU, batches pay only while they stay in cache.
_CACHE_BYTES = 2 * 2**20
# Time changes slowly with the batch size, and each candidate of `tune` is compiled.
_BATCH_SIZES_TRIED = (1, 4, 16)

Probe = Callable[[jax.Array], jax.Array]


class Schedule(NamedTuple):
    # None chooses from the traced probe and the back end.
    batch_size: int | None = None
    colors_last: bool = False
    # A batch size that a user chose stands. One that `tune` tries must fit the budget.
    within_budget: bool = False


def narrow_colors(colors: np.ndarray, num_colors: int) -> np.ndarray:
    """Every probe reads them."""
    return colors.astype(np.uint8 if num_colors <= np.iinfo(np.uint8).max else np.int32)


def compress(
    prober: Prober, colors: Array, num_colors: int, schedule: Schedule, mesh: Mesh | None
) -> jax.Array:
    """The compressed matrix, with one row for each color."""
    count = num_colors + prober.has_offset
    share = -(-count // (1 if mesh is None else mesh.size))
    limit, probe = _batch_and_probe(schedule, prober, share, mesh)
    # Equal batches, padded, compile the probe once.
    batches = -(-share // limit)
    size = -(-share // batches)

    def one(color: jax.Array) -> jax.Array:
        return probe((color == colors).astype(prober.x.dtype))

    def batch(chosen: jax.Array) -> jax.Array:
        if size == 1:
            return one(chosen[0])
        return (
            jax.vmap(one, out_axes=1)(chosen).T if schedule.colors_last else jax.vmap(one)(chosen)
        )

    def probe_from(first: jax.Array | int) -> jax.Array:
        # No variable has the color after the last, so its seed is zero.
        chosen = jnp.minimum(first + jnp.arange(batches * size, dtype=jnp.int32), num_colors)
        chosen = chosen.astype(colors.dtype).reshape(batches, size)
        rows = batch(chosen[0]) if batches == 1 else jax.lax.map(batch, chosen)
        return rows.reshape(batches * size, -1)[:share]

    rows = probe_from(0) if mesh is None else spread(probe_from, share, mesh)
    return rows[:num_colors] - rows[num_colors, None] if prober.has_offset else rows[:num_colors]


def gathered(sums: jax.Array, sources: Array) -> jax.Array:
    """The entries, from where they lie in the flat compressed matrix."""
    return take(sums, sources) if sums.nbytes > REUSED_BYTES else unfused(take, sums, sources)


def _batch_and_probe(
    schedule: Schedule, prober: Prober, count: int, mesh: Mesh | None
) -> tuple[int, Probe]:
    """The most probes at once, and the way to run each."""
    if schedule.batch_size and not schedule.within_budget:
        return schedule.batch_size, prober.probe
    needs = footprint(trace(prober.probe, prober.x))
    fits = max(1, MEMORY_BUDGET // max(needs.peak_bytes, 1))
    if schedule.batch_size:
        return min(fits, schedule.batch_size), prober.probe
    if needs.calls_host or platform(mesh) != "cpu" or count * needs.peak_bytes <= _CACHE_BYTES:
        return fits, prober.probe
    # A pure stencil fuses into a few loops, which then read what the probes share only once.
    if not needs.unfused_bytes:
        return fits, prober.probe
    # XLA holds about half of a stencil's arrays in memory.
    held = max(needs.unfused_bytes, needs.peak_bytes // 2)
    if count * held <= REUSED_BYTES:
        return fits, prober.probe
    # A stencil's loop is fast only if it fuses neither with its seed nor with storing its result.
    if needs.unfused_bytes < held:
        return 1, partial(unfused, prober.probe)
    return min(fits, max(1, _CACHE_BYTES // held)), prober.probe


def schedules_to_try(num_colors: int, limit: int | None) -> list[Schedule]:
    """Candidates for `tune` beside the default, by size, with none above the user's `limit`."""
    if num_colors < 2:
        return []
    most = min(num_colors, limit or num_colors)
    sizes = sorted({min(size, most) for size in (*_BATCH_SIZES_TRIED, most)})
    layouts = [(size, last) for size in sizes for last in (False, True) if size > 1 or not last]
    return [Schedule(size, last, within_budget=limit is None) for size, last in layouts]
