"""Spreads the work of a derivative over the devices of a mesh.

The work is either probes (one matrix-vector product for each color) or the terms of a sum. Every
device runs the whole program on its own copy of the inputs. The devices differ only in which colors
or terms they take, and they exchange their results once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .replication import replicated
from .xla import Tree


def on_every_device(function: Callable[..., Any], mesh: Mesh, *operands: Any) -> Any:
    """Runs `function` under `shard_map`, with its operands and results replicated over `mesh`."""
    whole = PartitionSpec()
    mapped = jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return mapped(*jax.tree.map(partial(replicated, mesh), operands))


def spread(probe_from: Callable[[jax.Array], jax.Array], share: int, mesh: Mesh) -> jax.Array:
    """Lets each device probe `share` colors, and returns all devices' results on every device.

    `probe_from` takes the number of a device's first color. Call this inside `on_every_device`.
    """
    local_results = probe_from(jax.lax.axis_index(mesh.axis_names) * share)
    return jax.lax.all_gather(local_results, mesh.axis_names, tiled=True)


def place(arrays: Tree, mesh: Mesh | None) -> Tree:
    """Moves `arrays` to the devices that will use them: those of `mesh`, or the default device."""
    # JAX cannot close over an array that other processes hold a part of.
    local = mesh is not None and not mesh.is_multi_process
    target = NamedSharding(mesh, PartitionSpec()) if mesh is not None and local else None
    # The caller keeps these arrays, so they must be concrete even if it runs inside a trace.
    with jax.ensure_compile_time_eval():
        return jax.device_put(arrays, target)


def own_share(count: int, mesh: Mesh) -> jax.Array:
    """Returns the indices of this device's share of `count` items, inside `on_every_device`.

    All shares have the same length, so the last indices may reach or pass `count`.
    """
    share = -(-count // mesh.size)
    return jax.lax.axis_index(mesh.axis_names) * share + jnp.arange(share, dtype=jnp.int32)
