"""Branches that stay branches under `vmap`, which would otherwise compute both sides."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from .control_flow import cond, while_loop

Tree = TypeVar("Tree")


@jax.custom_batching.custom_vmap
def any_member(flag: jax.Array) -> jax.Array:
    """Whether the flag is set for any member of a batch. It is the same for all of them."""
    return flag


@any_member.def_vmap
def _over_members(_: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_member(flags.any()), False


def chosen(flag: jax.Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)


def when(flag: jax.Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` runs only if some member needs it."""
    return cond(any_member(flag), lambda: chosen(flag, compute(), otherwise), lambda: otherwise)


def updated_if(flag: jax.Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """For all members, if any needs it. It loops, as a branch would copy the state it keeps."""
    start, done = (any_member(flag), state), jnp.array(False)
    return while_loop(lambda pair: pair[0], lambda pair: (done, update(pair[1])), start)[1]
