"""Giving every device of a mesh the whole of an array."""

from collections.abc import Sequence

import jax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec


def alike_on_all_devices(arrays: Sequence[jax.Array]) -> list[jax.Array]:
    """For a primitive that knows no mesh: each is whole, and varies under the same `shard_map`s."""
    types = [jax.typeof(array) for array in arrays]
    varying = [kind.manual_axis_type.varying for kind in types]
    alike = []
    for array, kind, own in zip(arrays, types, varying, strict=True):
        lacking = tuple(sorted(frozenset().union(*varying) - own))
        array = replicated(kind.sharding.mesh, array)
        alike.append(jax.lax.pcast(array, lacking, to="varying") if lacking else array)
    return alike


def replicated(mesh: Mesh | AbstractMesh, array: jax.Array) -> jax.Array:
    is_split = any(jax.typeof(array).sharding.spec)
    return jax.reshard(array, NamedSharding(mesh, PartitionSpec())) if is_split else array
