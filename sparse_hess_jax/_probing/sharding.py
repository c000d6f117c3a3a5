"""Probes spread over the devices of a mesh."""

from collections.abc import Callable

import jax
from jax.sharding import Mesh, PartitionSpec


def spread(probe_from: Callable[[jax.Array], jax.Array], share: int, mesh: Mesh) -> jax.Array:
    """Each device probes its `share` of the colors, and then all hold every result."""

    def on_device() -> jax.Array:
        own = probe_from(jax.lax.axis_index(mesh.axis_names) * share)
        return jax.lax.all_gather(own, mesh.axis_names, tiled=True)

    whole = PartitionSpec()
    return jax.shard_map(on_device, mesh=mesh, in_specs=(), out_specs=whole, check_vma=False)()
