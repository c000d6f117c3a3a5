"""Helpers that steer XLA: what it may fold and fuse, and what it need not check."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

Tree = TypeVar("Tree")
# An array that is built in NumPy while planning, and later moved to the device.
Array = jax.Array | np.ndarray

# The metadata that marks a field of a dataclass as compiled in. The other fields are arrays, and
# leaves of the dataclass's pytree.
STATIC = {"static": True}

# The size up to which glibc reuses freed buffers. It takes larger ones afresh from the system on
# every call, and their page faults cost more than most derivative products. So workspaces are kept
# below this size where there is a choice.
REUSED_BYTES = 32 * 2**20

# Whether batched LAPACK calls that run side by side can deadlock XLA's threads on a CPU. JAX 0.12
# is the first version that we have seen to be free of that.
LAPACK_MAY_DEADLOCK = jax.__version_info__ < (0, 12)


def opaque(arrays: Tree) -> Tree:
    """Returns `arrays` behind an optimization barrier, which keeps XLA from folding them.

    Arrays that a user's `jit` closes over are constants, and XLA would take long to fold those.
    """
    return jax.lax.optimization_barrier(arrays)


def traced_flat(function: Callable[..., Any], *args: Any) -> tuple[Any, PyTreeDef]:
    """Returns the jaxpr of `function` on these arrays, and the structure of its result.

    `jax.eval_shape` would leave that structure in a global cache, with any plan that it holds.
    """
    trees = []

    def flat(*args: Any) -> list[Any]:
        leaves, tree = jax.tree.flatten(function(*args))
        trees.append(tree)
        return leaves

    return jax.make_jaxpr(flat)(*args), trees[0]


def without_constants(closed: Any) -> Any:
    """Returns a closed jaxpr as one that takes its constants as its first inputs.

    In newer versions of JAX, every jaxpr holds its constants, and so would keep tracers alive.
    """
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def blank_result(function: Callable[[], Tree], zeros: Callable[..., Any] = jnp.zeros) -> Tree:
    """Returns zeros like the result of `function`, which is only traced."""
    jaxpr, tree = traced_flat(function)
    return cast(Tree, tree.unflatten(zeros(aval.shape, aval.dtype) for aval in jaxpr.out_avals))


def unfused(function: Callable[..., Tree], *operands: Any) -> Tree:
    """Returns `function(*operands)`, with its operands and result held in memory on a CPU.

    XLA fuses a producer into the gather that reads it, and then computes one element at a time,
    with no vector instructions. Its CPU back end drops barriers before it fuses, but it cannot fuse
    across a branch. On an accelerator, fusing only gains.
    """
    result_type = jax.eval_shape(function, *operands)

    def never(*_: Any) -> Tree:
        return jax.tree.map(jnp.zeros_like, result_type)

    return jax.lax.platform_dependent(
        *operands,
        cpu=lambda *operands: jax.lax.cond(opaque(True), function, never, *operands),
        default=function,
    )


def take(array: jax.Array, positions: Array) -> jax.Array:
    """Returns `array[positions]`, with no code to wrap or check positions known to be in bounds."""
    return array.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


def read_or(padding: float, vector: jax.Array, positions: Array) -> jax.Array:
    """Returns `vector[positions]`, with `padding` for a position past the end."""
    return vector.at[positions].get(mode="fill", fill_value=padding, wrap_negative_indices=False)


@cache
def quickest_to_compile() -> dict[str, Any]:
    """Returns XLA options for quick compilation, for a program that runs only a few times."""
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
    """Turns off JAX's checks for NaN and infinity.

    This is for values that the user never sees, such as those that a `where` will discard.
    """
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def is_traced(tree: Any) -> bool:
    """Returns whether `tree` holds a tracer, or the caller runs inside a trace such as `jit`'s."""
    # The result of a dummy operation reveals an enclosing trace, even if no leaf comes from it.
    # Outside a trace, this operation compiles nothing.
    leaves = [*jax.tree.leaves(tree), jax.lax.stop_gradient(np.float32(0))]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
