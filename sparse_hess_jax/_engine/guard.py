"""Inside `jit`, where nothing can raise, other index values than the prepared ones give NaN."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from .._base.replication import alike_on_all_devices
from .._base.xla import Array
from .routes.pinned import any_differs


def nan_unless_equal(values: jax.Array, pairs: Sequence[tuple[jax.Array, Array]]) -> jax.Array:
    """The derivatives are NaN too."""
    return _spoiled(*alike_on_all_devices([values, any_differs(pairs)]))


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
