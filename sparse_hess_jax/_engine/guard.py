"""Makes a result NaN if an index argument differs from the one that it was prepared for.

This takes the place of an exception inside `jit`, where the arguments' values are not known.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from .._base.replication import alike_on_all_devices
from .._base.xla import Array
from .routes.pinned import any_differs


def nan_unless_equal(values: jax.Array, pairs: Sequence[tuple[jax.Array, Array]]) -> jax.Array:
    """Returns `values`, or NaN with NaN derivatives if the arrays of any pair differ."""
    return _nan_if(*alike_on_all_devices([values, any_differs(pairs)]))


def _times_nan(values: jax.Array, differs: jax.Array) -> jax.Array:
    return values * jnp.where(differs, jnp.nan, 1).astype(values.dtype)


@jax.custom_jvp
def _nan_if(values: jax.Array, differs: jax.Array) -> jax.Array:
    """Returns `values`, or NaN if `differs` is set."""

    def only_if_needed(*state: jax.Array) -> jax.Array:
        # A multiplication or a `cond` would copy the result of native code. This loop, which runs
        # at most once, works in place.
        return jax.lax.while_loop(lambda s: s[1], lambda s: (_times_nan(*s), ~s[1]), state)[0]

    return jax.lax.platform_dependent(values, differs, cpu=only_if_needed, default=_times_nan)


@_nan_if.defjvp
def _nan_if_jvp(
    primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _nan_if(*primals), _times_nan(tangents[0], primals[1])
