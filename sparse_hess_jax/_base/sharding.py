"""Probes or terms spread over the devices of a mesh.

Every device runs the whole program on its own copy of the inputs. They differ only in which
colors or terms they take, and exchange those results once.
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
    whole = PartitionSpec()
    mapped = jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return mapped(*jax.tree.map(partial(replicated, mesh), operands))


def spread(probe_from: Callable[[jax.Array], jax.Array], share: int, mesh: Mesh) -> jax.Array:
    """Inside `on_every_device`: each probes its `share` of the colors, and all get every result."""
    own = probe_from(jax.lax.axis_index(mesh.axis_names) * share)
    return jax.lax.all_gather(own, mesh.axis_names, tiled=True)


def place(arrays: Tree, mesh: Mesh | None) -> Tree:
    """Move an engine's arrays to where its calls will need them."""
    # JAX cannot close over an array that other processes hold a part of.
    local = mesh is not None and not mesh.is_multi_process
    target = NamedSharding(mesh, PartitionSpec()) if mesh is not None and local else None
    # An engine that is built inside a trace must still hold real arrays.
    with jax.ensure_compile_time_eval():
        return jax.device_put(arrays, target)


def own_share(count: int, mesh: Mesh) -> jax.Array:
    """Inside `on_every_device`: the numbers of this one's items. The last may run past `count`."""
    share = -(-count // mesh.size)
    return jax.lax.axis_index(mesh.axis_names) * share + jnp.arange(share, dtype=jnp.int32)
