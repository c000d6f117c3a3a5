"""Inside `jit`, where nothing can raise, other index values than the prepared ones give NaN."""

import operator
from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from .._base.xla import Array, opaque
from .._routes.sharding import alike_on_all_devices

# XLA's CPU back end reduces one element at a time. So a long comparison is first folded this many
# times, which it does with vector instructions.
_FOLDS, _LONG = 16, 10_000


def narrowed(pinned: np.ndarray) -> np.ndarray:
    """In the least dtype that holds it, since each call reads it all."""
    if pinned.dtype.kind not in "iu" or not pinned.size:
        return pinned
    dtype = np.promote_types(*map(np.min_scalar_type, (pinned.min(), pinned.max())))
    is_smaller = dtype.kind in "iu" and dtype.itemsize < pinned.dtype.itemsize
    return pinned.astype(dtype) if is_smaller else pinned


def nan_unless_equal(values: jax.Array, pairs: Sequence[tuple[jax.Array, Array]]) -> jax.Array:
    """The derivatives are NaN too."""
    differs = reduce(operator.or_, (_differs(given, opaque(pinned)) for given, pinned in pairs))
    return _spoiled(*alike_on_all_devices([values, differs]))


def _differs(given: jax.Array, pinned: Array) -> jax.Array:
    given, pinned = alike_on_all_devices([given, jnp.asarray(pinned, given.dtype)])
    unequal = given.ravel() != pinned.ravel()
    if unequal.size < _LONG:
        return unequal.any()
    length = -(-unequal.size // _FOLDS)
    starts = np.minimum(length * np.arange(_FOLDS), unequal.size - length).tolist()
    return reduce(operator.or_, (unequal[start : start + length] for start in starts)).any()


def _times_nan(values: jax.Array, differs: jax.Array) -> jax.Array:
    return values * jnp.where(differs, jnp.nan, 1).astype(values.dtype)


@jax.custom_jvp
def _spoiled(values: jax.Array, differs: jax.Array) -> jax.Array:
    def only_if_needed(*state: jax.Array) -> jax.Array:
        # A product or a branch would copy the result of native code. A loop works in place.
        return jax.lax.while_loop(lambda s: s[1], lambda s: (_times_nan(*s), ~s[1]), state)[0]

    return jax.lax.platform_dependent(values, differs, cpu=only_if_needed, default=_times_nan)


@_spoiled.defjvp
def _spoiled_jvp(
    primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _spoiled(*primals), _times_nan(tangents[0], primals[1])
