"""Branches that stay branches under `vmap`, which would otherwise compute both sides."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from .control_flow import cond, while_loop

Tree = TypeVar("Tree")


@jax.custom_batching.custom_vmap
def any_in_batch(flag: jax.Array) -> jax.Array:
    """Returns whether `flag` is set for any batch element. The result is not batched."""
    return flag


@any_in_batch.def_vmap
def _over_batch(_: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_in_batch(flags.any()), False


def tree_where(flag: jax.Array, first: Tree, second: Tree) -> Tree:
    """Returns the pytree `first` where `flag` is set, and `second` otherwise."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)


def computed_if(flag: jax.Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Returns `compute()` where `flag` is set, and `otherwise` elsewhere.

    `compute` runs only if some batch element needs it.
    """
    return cond(
        any_in_batch(flag), lambda: tree_where(flag, compute(), otherwise), lambda: otherwise
    )


def updated_if(flag: jax.Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Returns `update(state)` for all batch elements if any has `flag` set, and else `state`.

    This is a loop of at most one step, because a branch would copy the state that it keeps.
    """
    start, done = (any_in_batch(flag), state), jnp.array(False)
    return while_loop(lambda pair: pair[0], lambda pair: (done, update(pair[1])), start)[1]
