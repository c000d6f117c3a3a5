"""How many probes run at once, and where."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from .._tracing.footprint import footprint
from .._tracing.program import trace
from .schemes import Prober
from .sharding import spread

# The working memory of one batch, unless the user sets `batch_size`.
MEMORY_BUDGET = 2**30
# On a CPU, batches pay only while the arrays that cannot be fused stay in cache.
_CACHE_BUDGET = 8 * 2**20


class Schedule(NamedTuple):
    # None chooses from the traced probe and the back end.
    batch_size: int | None = None
    colors_last: bool = False
    # A batch size that a user chose stands. One that `tune` tries must fit the budget.
    within_budget: bool = False


def compress(
    prober: Prober,
    colors: jax.Array,
    num_colors: int,
    schedule: Schedule,
    mesh: Mesh | None,
) -> jax.Array:
    """The compressed matrix, with one row for each color."""
    # No variable has a color past the last, so those seeds are zero.
    count = num_colors + prober.has_offset
    share = -(-count // (1 if mesh is None else mesh.size))
    limit = _largest_batch(prober, schedule, mesh)

    def probe(color: jax.Array) -> jax.Array:
        return prober.probe((colors == color).astype(prober.x.dtype))

    def probe_from(first: jax.Array | int) -> jax.Array:
        return _in_batches(probe, first, share, limit, schedule.colors_last)

    rows = probe_from(0) if mesh is None else spread(probe_from, share, mesh)
    return rows[:num_colors] - rows[num_colors] if prober.has_offset else rows[:num_colors]


def _in_batches(
    probe: Callable[[jax.Array], jax.Array],
    first: jax.Array | int,
    count: int,
    limit: int,
    colors_last: bool,
) -> jax.Array:
    # Equal batches, padded, compile the probe once and waste the least.
    batches = -(-count // limit)
    size = -(-count // batches)
    colors = first + jnp.arange(batches * size, dtype=jnp.int32)
    if size == 1:
        return probe(colors[0])[None] if count == 1 else jax.lax.map(probe, colors)

    def batch(colors: jax.Array) -> jax.Array:
        return jax.vmap(probe, out_axes=1)(colors).T if colors_last else jax.vmap(probe)(colors)

    if batches == 1:
        return batch(colors)
    return jax.lax.map(batch, colors.reshape(batches, size)).reshape(batches * size, -1)[:count]


def _largest_batch(prober: Prober, schedule: Schedule, mesh: Mesh | None) -> int:
    if schedule.batch_size and not schedule.within_budget:
        return schedule.batch_size
    needs = footprint(trace(prober.probe, prober.x))
    fits = max(1, MEMORY_BUDGET // max(needs.peak_bytes, 1))
    if schedule.batch_size:
        return min(fits, schedule.batch_size)
    if needs.calls_host or _platform(mesh) != "cpu" or not needs.unfused_bytes:
        return fits
    return min(fits, max(1, _CACHE_BUDGET // needs.unfused_bytes))


def _platform(mesh: Mesh | None) -> str:
    if mesh is not None:
        return mesh.devices.flat[0].platform
    device = jax.default_device.value
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def schedules_to_try(num_colors: int, limit: int | None) -> list[Schedule]:
    """Candidates for `tune`, with no batch above the user's `limit`."""
    most = min(num_colors, limit or num_colors)
    sizes = sorted({min(size, most) for size in (1, 4, 16, most)})
    layouts = [(size, last) for size in sizes for last in (False, True) if size > 1 or not last]
    schedules = [Schedule(size, last, within_budget=limit is None) for size, last in layouts]
    return schedules if limit else [Schedule(), *schedules]
