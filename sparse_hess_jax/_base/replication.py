"""Gives every device of a mesh the whole of an array."""

from collections.abc import Sequence

import jax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from .varying import varying_like


def alike_on_all_devices(arrays: Sequence[jax.Array]) -> list[jax.Array]:
    """Prepares `arrays` as the operands of a primitive that knows nothing of meshes.

    Each array is replicated. Inside `shard_map`, all are made to vary along the same mesh axes.
    """
    whole = [replicated(jax.typeof(array).sharding.mesh, array) for array in arrays]
    return varying_like(whole, whole)


def replicated(mesh: Mesh | AbstractMesh, array: jax.Array) -> jax.Array:
    """Returns `array` replicated over `mesh` if its type says that it is sharded."""
    is_split = any(jax.typeof(array).sharding.spec)
    return jax.reshard(array, NamedSharding(mesh, PartitionSpec())) if is_split else array
