"""Makes a result NaN if an index argument differs from the one that it was prepared for.

This takes the place of an exception inside `jit`, where the arguments' values are not known.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._base.replication import alike_on_all_devices
from .._base.xla import Array
from .routes.pinned import any_differs


def nan_unless_equal(values: jax.Array, pairs: Sequence[tuple[jax.Array, Array]]) -> jax.Array:
    """Returns `values`, or NaN with NaN derivatives if the arrays of any pair differ."""
    values, differs = alike_on_all_devices([values, any_differs(pairs)])
    return changed_if(_times_nan, values, differs)


def _times_nan(values: jax.Array, differs: jax.Array) -> jax.Array:
    return values * jnp.where(differs, jnp.nan, 1).astype(values.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def changed_if(
    change: Callable[..., jax.Array], values: jax.Array, is_needed: jax.Array, *operands: Array
) -> jax.Array:
    """Returns `change(values, is_needed, *operands)`, at no cost on a CPU unless it is needed.

    `change` must be linear in `values`, and must leave them as they are if it is not needed. All
    its work should depend on `is_needed`, or else XLA does that work in any case.
    """

    def only_if_needed(*state: jax.Array) -> jax.Array:
        # A multiplication or a `cond` would copy the result of native code. This loop, which runs
        # at most once, works in place.
        return jax.lax.while_loop(lambda s: s[1], lambda s: (change(*s, *operands), ~s[1]), state)[
            0
        ]

    def always(*state: jax.Array) -> jax.Array:
        return change(*state, *operands)

    return jax.lax.platform_dependent(values, is_needed, cpu=only_if_needed, default=always)


@changed_if.defjvp
def _changed_if_jvp(
    change: Callable[..., jax.Array], primals: Sequence[Any], tangents: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return changed_if(change, *primals), change(tangents[0], *primals[1:])
