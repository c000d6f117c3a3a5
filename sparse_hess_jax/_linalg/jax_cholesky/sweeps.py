"""The passes over a factor's batches: elimination, substitution and the selected inverse.

`plan.py` explains panels, updates, the storage and slots. Each batch takes a few operations, so
their number grows with the depth of the elimination tree, and not with the size of the matrix.

If a supernode's columns of the Cholesky factor are `[L; B]`, then its stored panel is
`[I; -B] @ inv(L)`. That makes a step of a solve one product, which suits an accelerator better than
a substitution.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.xla import Array, opaque, read_or
from .panels import eliminated, mirrored, times
from .plan import Batch, Plan


def eliminate(plan: Plan, storage: jax.Array) -> jax.Array:
    """Returns the factor's storage, given the one that holds the matrix."""
    row_addresses = opaque(plan.row_addresses)
    for batch in plan.batches:
        panels = eliminated(_panels(batch, storage))
        result, below = panels[:, : batch.width].mT, panels[:, batch.width :]
        if batch.rows.size:
            addresses = _update_addresses(plan, batch, row_addresses)
            storage = _added(storage, addresses, -times(below, below.mT))
            result = jnp.concatenate([result, -times(below, result)], axis=1)
        storage = _replaced(storage, batch.first_address, result)
    return storage


def forward(plan: Plan, factor: jax.Array, b: jax.Array) -> jax.Array:
    """Returns `inv(L) @ b`, for a vector with one element in each slot."""
    # The result collects in front of the right-hand side, so that one scatter serves both.
    x = jnp.pad(b, (b.size, 0))
    for batch in plan.batches:
        count, first = len(batch.rows), b.size + batch.first_slot
        own = x[first : first + count * batch.width].reshape(count, 1, batch.width)
        x = _added(x, _slots(plan, batch), jnp.sum(_panels(batch, factor) * own, axis=2))
    return x[: b.size]


def backward(plan: Plan, factor: jax.Array, b: jax.Array) -> jax.Array:
    """Returns `inv(L.T) @ b`. This is the transpose of `forward`, step by step."""
    x = jnp.pad(b, (0, b.size))
    for batch in reversed(plan.batches):
        known = read_or(0, x, _slots(plan, batch))
        own = jnp.sum(_panels(batch, factor) * known[:, :, None], axis=1)
        x = _replaced(x, b.size + batch.first_slot, own)
    return x[b.size :]


def selected_inverse(plan: Plan, factor: jax.Array) -> jax.Array:
    """Returns a storage that holds the inverse wherever the factor has an entry.

    This is the recurrence of Takahashi, Fagan and Chin (1973), from the roots to the leaves.
    """
    storage, row_addresses = jnp.zeros(plan.numbers, factor.dtype), opaque(plan.row_addresses)
    for batch in reversed(plan.batches):
        panels = _panels(batch, factor)
        inverse, multipliers = panels[:, : batch.width], panels[:, batch.width :]
        result = times(inverse.mT, inverse)
        if batch.rows.size:
            known = mirrored(read_or(0, storage, _update_addresses(plan, batch, row_addresses)))
            beside = times(known, multipliers)
            result = jnp.concatenate([result + times(multipliers.mT, beside), beside], axis=1)
        storage = _replaced(storage, batch.first_address, result)
    return storage


def _added(vector: jax.Array, positions: Array, amounts: jax.Array) -> jax.Array:
    return vector.at[positions].add(amounts, mode="drop", wrap_negative_indices=False)


def _update_addresses(plan: Plan, batch: Batch, row_addresses: Array) -> jax.Array:
    """Returns the address of each entry of the updates, or the storage's end if it has none.

    They are computed on the device, since a table of them would be larger than the factor.
    """
    rows, starts, columns = opaque((batch.rows, batch.starts, batch.columns))
    height = batch.rows.shape[1]
    listed = starts[:, None] + jnp.arange(height, dtype=jnp.int32)[None, :, None]
    addresses = jnp.take(row_addresses, listed, mode="clip")
    is_real = jnp.tri(height, dtype=bool)[None] & (rows < plan.slot_count)[:, :, None]
    return jnp.where(is_real, addresses + columns[:, None], plan.numbers)


def _panels(batch: Batch, storage: jax.Array) -> jax.Array:
    first = batch.first_address
    return storage[first : first + math.prod(batch.shape)].reshape(batch.shape)


def _replaced(vector: jax.Array, first: int, part: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_slice(vector, part.ravel(), (first,))


def _slots(plan: Plan, batch: Batch) -> Array:
    """Returns for each row of the panels its position in two vectors, laid end to end.

    A supernode's own rows lie in the first vector, and the rows below it in the second.
    """
    own = batch.first_slot + np.arange(len(batch.rows) * batch.width, dtype=np.int32)
    return opaque(np.hstack([own.reshape(-1, batch.width), plan.slot_count + batch.rows]))
