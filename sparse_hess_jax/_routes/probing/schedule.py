"""How many probes run at once, and where."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ..._base.xla import REUSED_BYTES, Array, platform
from ..._program.footprint import footprint
from ..._program.program import trace
from ..options import Schedule
from ..sharding import spread
from .schemes import Prober

# The working memory of one batch, unless the user sets `batch_size`.
MEMORY_BUDGET = 2**30
# Where all probes at once are too much for a CPU, batches pay only while they stay in cache.
_CACHE_BYTES = 2 * 2**20
# Time changes slowly with the batch size, and each candidate of `tune` is compiled.
_BATCH_SIZES_TRIED = (1, 4, 16)


def narrow_colors(colors: np.ndarray, num_colors: int) -> np.ndarray:
    """Every probe reads them."""
    return colors.astype(np.uint8 if num_colors <= np.iinfo(np.uint8).max else np.int32)


def compress(
    prober: Prober, colors: Array, num_colors: int, schedule: Schedule, mesh: Mesh | None
) -> jax.Array:
    """The compressed matrix, with one row for each color."""
    count = num_colors + prober.has_offset
    share = -(-count // (1 if mesh is None else mesh.size))
    limit = _largest_batch(schedule, prober, share, mesh)
    # Equal batches, padded, compile the probe once.
    batches = -(-share // limit)
    size = -(-share // batches)

    def one(color: jax.Array) -> jax.Array:
        return prober.probe((color == colors).astype(prober.x.dtype))

    def batch(chosen: jax.Array) -> jax.Array:
        if size == 1:
            return one(chosen[0])
        return (
            jax.vmap(one, out_axes=1)(chosen).T if schedule.colors_last else jax.vmap(one)(chosen)
        )

    def probe_from(first: jax.Array | int) -> jax.Array:
        # No variable has the color after the last, so its seed is zero.
        chosen = jnp.minimum(first + jnp.arange(batches * size), num_colors).astype(colors.dtype)
        chosen = chosen.reshape(batches, size)
        rows = batch(chosen[0]) if batches == 1 else jax.lax.map(batch, chosen)
        return rows.reshape(batches * size, -1)[:share]

    rows = probe_from(0) if mesh is None else spread(probe_from, share, mesh)
    return rows[:num_colors] - rows[num_colors] if prober.has_offset else rows[:num_colors]


def _largest_batch(schedule: Schedule, prober: Prober, count: int, mesh: Mesh | None) -> int:
    if schedule.batch_size and not schedule.within_budget:
        return schedule.batch_size
    needs = footprint(trace(prober.probe, prober.x))
    fits = max(1, MEMORY_BUDGET // max(needs.peak_bytes, 1))
    if schedule.batch_size:
        return min(fits, schedule.batch_size)
    if needs.calls_host or platform(mesh) != "cpu" or count * needs.unfused_bytes <= REUSED_BYTES:
        return fits
    return min(fits, max(1, _CACHE_BYTES // needs.unfused_bytes))


def schedules_to_try(num_colors: int, limit: int | None) -> list[Schedule]:
    """Candidates for `tune` beside the default, by size, with none above the user's `limit`."""
    if num_colors < 2:
        return []
    most = min(num_colors, limit or num_colors)
    sizes = sorted({min(size, most) for size in (*_BATCH_SIZES_TRIED, most)})
    layouts = [(size, last) for size in sizes for last in (False, True) if size > 1 or not last]
    return [Schedule(size, last, within_budget=limit is None) for size, last in layouts]
