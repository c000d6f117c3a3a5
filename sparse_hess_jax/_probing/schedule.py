"""Runs the probes of a coloring, and decides how many run at once and on which devices.

A probe is one product of the matrix with a seed: a vector that is 1 for the variables of one color,
and 0 elsewhere.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._base.device import or_on_other_device, platform
from .._base.sharding import spread
from .._base.xla import REUSED_BYTES, Array, take, unfused, without_constants
from .._program.footprint import Footprint, footprint
from .._program.program import trace
from .schemes import Prober

# The most working memory of one batch of probes, in bytes, unless the user sets `batch_size`.
MEMORY_BUDGET = 2**30
# The bytes that are taken to fit a CPU's cache. Where all probes at once need too much memory,
# batches pay only while they stay in the cache.
_CACHE_BYTES = 2 * 2**20
# The batch sizes that `tune` tries. They are few, since time changes slowly with the batch size and
# each candidate must be compiled.
_BATCH_SIZES_TRIED = (1, 4, 16)

Probe = Callable[[jax.Array], jax.Array]


class Schedule(NamedTuple):
    """How probes are batched."""

    # The most probes at once. With None, it is chosen from the traced probe and the platform.
    batch_size: int | None = None
    # Whether a batch's results have the color on their last axis while they are computed.
    colors_last: bool = False
    # Whether `batch_size` is capped by `MEMORY_BUDGET`. A size that `tune` tries is capped, but a
    # size that a user chose is not.
    within_budget: bool = False


class _Batches(NamedTuple):
    """A schedule as it is applied to one probe on one device."""

    largest: int
    is_unfused: bool = False


def narrow_colors(colors: np.ndarray, num_colors: int) -> np.ndarray:
    """Returns the colors as bytes if they fit, since every probe reads them all."""
    return colors.astype(np.uint8 if num_colors <= np.iinfo(np.uint8).max else np.int32)


def compress(
    prober: Prober, colors: Array, num_colors: int, schedule: Schedule, mesh: Mesh | None
) -> jax.Array:
    """Runs all probes, and returns the compressed matrix, with one row for each color."""
    num_probes = num_colors + prober.has_offset
    count = -(-num_probes // (1 if mesh is None else mesh.size))
    if schedule.batch_size and not schedule.within_budget:
        own = other = _Batches(schedule.batch_size)
    else:
        memory = footprint(trace(prober.probe, prober.x))
        own, other = (_batches(schedule, memory, count, on_cpu) for on_cpu in (True, False))
        own, other = (own, other) if platform(mesh) == "cpu" else (other, own)
    rows_of = partial(_rows, num_colors, count, prober.x.dtype, schedule.colors_last)
    own_rows = partial(rows_of, own, prober.probe, colors)
    rows = own_rows(0) if mesh is None else spread(own_rows, count, mesh)
    if mesh is None and own != other:
        # The arrays that the probe closes over must be passed on as operands.
        closed = jax.make_jaxpr(prober.probe)(prober.x)
        jaxpr, arrays = without_constants(closed), list(closed.consts)

        def other_rows(arrays: list[jax.Array], colors: jax.Array) -> jax.Array:
            return rows_of(
                other, lambda seed: jax.core.eval_jaxpr(jaxpr, [], *arrays, seed)[0], colors, 0
            )

        rows = rows if jaxpr.effects else or_on_other_device(rows, other_rows, arrays, colors)
    return rows[:num_colors] - rows[num_colors, None] if prober.has_offset else rows[:num_colors]


def _rows(
    num_colors: int,
    count: int,
    dtype: np.dtype,
    colors_last: bool,
    plan: _Batches,
    probe: Probe,
    colors: Array,
    first: jax.Array | int,
) -> jax.Array:
    """Returns the results of `count` probes, from the color `first` on."""
    # The batches are padded to one size, so that the probe is compiled only once.
    batches = -(-count // plan.largest)
    size = -(-count // batches)

    def probe_one(color: jax.Array) -> jax.Array:
        seed = (color == colors).astype(dtype)
        return unfused(probe, seed) if plan.is_unfused else probe(seed)

    def batch(probe_colors: jax.Array) -> jax.Array:
        if size == 1:
            return probe_one(probe_colors[0])
        return (
            jax.vmap(probe_one, out_axes=1)(probe_colors).T
            if colors_last
            else jax.vmap(probe_one)(probe_colors)
        )

    # No variable has the color after the last, so its seed is zero.
    probe_colors = jnp.minimum(first + jnp.arange(batches * size, dtype=jnp.int32), num_colors)
    probe_colors = probe_colors.astype(colors.dtype).reshape(batches, size)
    rows = batch(probe_colors[0]) if batches == 1 else jax.lax.map(batch, probe_colors)
    return rows.reshape(batches * size, -1)[:count]


def gathered(sums: jax.Array, sources: Array) -> jax.Array:
    """Returns the entries, read at the positions `sources` of the flat compressed matrix."""
    return take(sums, sources) if sums.nbytes > REUSED_BYTES else unfused(take, sums, sources)


def _batches(schedule: Schedule, memory: Footprint, count: int, on_cpu: bool) -> _Batches:
    """Returns how to batch `count` probes, each of which needs this `memory`."""
    most = min(max(1, MEMORY_BUDGET // max(memory.peak_bytes, 1)), count)
    if schedule.batch_size:
        return _Batches(min(most, schedule.batch_size))
    if memory.calls_host or not on_cpu or count * memory.peak_bytes <= _CACHE_BYTES:
        return _Batches(most)
    # A pure stencil (slices and elementwise arithmetic) fuses into a few loops, which then read
    # what the probes share only once.
    if not memory.unfused_bytes:
        return _Batches(most)
    # XLA holds about half of a stencil's arrays in memory.
    bytes_per_probe = max(memory.unfused_bytes, memory.peak_bytes // 2)
    if count * bytes_per_probe <= REUSED_BYTES:
        return _Batches(most)
    # A stencil's loop is fast only if it fuses neither with its seed nor with storing its result.
    if memory.unfused_bytes < bytes_per_probe:
        return _Batches(1, is_unfused=True)
    return _Batches(min(most, max(1, _CACHE_BYTES // bytes_per_probe)))


def schedules_to_try(num_colors: int, limit: int | None) -> list[Schedule]:
    """Returns the schedules that `tune` tries beside the default, by increasing batch size.

    No batch size is above `limit`, which is the user's `batch_size`.
    """
    if num_colors < 2:
        return []
    most = min(num_colors, limit or num_colors)
    sizes = sorted({min(size, most) for size in (*_BATCH_SIZES_TRIED, most)})
    layouts = [
        (size, colors_last)
        for size in sizes
        for colors_last in (False, True)
        if size > 1 or not colors_last
    ]
    return [
        Schedule(size, colors_last, within_budget=limit is None) for size, colors_last in layouts
    ]
