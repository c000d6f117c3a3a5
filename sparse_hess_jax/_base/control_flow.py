"""Loops and branches that also work inside `shard_map`.

There, JAX demands that a loop's state before and after a step, or the results of two branches, vary
along the same mesh axes. These wrappers cast the arrays so that they do.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from .varying import Tree, axes_of, varying_along


def while_loop(goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], start: Tree) -> Tree:
    """Runs `jax.lax.while_loop`."""
    vary = partial(varying_along, axes_of(lambda: (start, goes_on(start), step(start))))
    return jax.lax.while_loop(goes_on, lambda state: vary(step(state)), vary(start))


def fold(step: Callable[[Tree, Any], Tree], start: Tree, rows: Any) -> Tree:
    """Runs `jax.lax.scan` over `rows` and returns the last state. `step` returns only a state."""
    vary = partial(varying_along, axes_of(lambda: step(start, jax.tree.map(lambda a: a[0], rows))))
    return jax.lax.scan(lambda state, row: (vary(step(state, row)), None), vary(start), rows)[0]


def cond(flag: jax.Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Runs `jax.lax.cond`."""
    vary = partial(varying_along, axes_of(lambda: (flag, if_true(), if_false())))
    return jax.lax.cond(flag, lambda: vary(if_true()), lambda: vary(if_false()))


def by_platform(on_cpu: Callable[[], Tree], elsewhere: Callable[[], Tree]) -> Tree:
    """Runs `jax.lax.platform_dependent`, with one branch for the CPU and one for other devices."""
    vary = partial(varying_along, axes_of(lambda: (on_cpu(), elsewhere())))
    return jax.lax.platform_dependent(cpu=lambda: vary(on_cpu()), default=lambda: vary(elsewhere()))
