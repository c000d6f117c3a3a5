"""Steering XLA: what it may fold and fuse, what it need not check, and where it runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

Tree = TypeVar("Tree")
# Planned in NumPy, and then moved to the device.
Array = jax.Array | np.ndarray

# Marks a field of a dataclass as compiled in. The others are arrays, and leaves of its pytree.
STATIC = {"static": True}

# glibc takes larger buffers afresh from the system on every call. Their page faults cost more
# than most probes, so working memory is kept below this where there is a choice.
REUSED_BYTES = 32 * 2**20


def opaque(arrays: Tree) -> Tree:
    """Arrays that a user's `jit` closes over are constants, which XLA would fold at length."""
    return jax.lax.optimization_barrier(arrays)


def unfused(function: Callable[..., Tree], *operands: Any) -> Tree:
    """`function(*operands)`, with its operands and result held in memory.

    XLA fuses a producer into the gather that reads it, and then computes one element at a time,
    with no vector instructions. Its CPU back end drops barriers before it fuses, but it cannot
    fuse across a branch.
    """
    like = jax.eval_shape(function, *operands)

    def never(*_: Any) -> Tree:
        return jax.tree.map(jnp.zeros_like, like)

    return jax.lax.platform_dependent(
        *operands,
        cpu=lambda *operands: jax.lax.cond(opaque(True), function, never, *operands),
        default=lambda *operands: opaque(function(*opaque(operands))),
    )


def take(array: jax.Array, positions: Array) -> jax.Array:
    """`array[positions]` for planned positions, with no code to wrap or check them."""
    return array.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


@cache
def quickest_to_compile() -> dict[str, Any]:
    """Compiler options for a program that runs only a few times."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    # The older CPU emitters take a third of the time, but newer versions of XLA refuse the option.
    older = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(older)
    except Exception:
        return options
    return older


@contextmanager
def allowing_nans() -> Iterator[None]:
    """For values that the user never sees, such as those that a `where` will discard."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def is_traced(tree: Any) -> bool:
    # An operation shows a trace from which no argument comes.
    leaves = [*jax.tree.leaves(tree), jnp.negative(0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def platform(mesh: Mesh | None = None) -> str:
    if mesh is not None:
        return mesh.devices.flat[0].platform
    device = jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))
