"""Wraps native code as a JAX primitive that handles a whole batch in one call.

On a CPU the primitive is lowered to a `Routine`, which is machine code that XLA calls directly.
Elsewhere it is lowered to a portable fallback.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import batching, mlir

from .._base.device import planning_for
from .._base.replication import alike_on_all_devices
from .bridge import HostRoutine, Routine
from .support import obstacle

# For each operand, whether it has a leading batch axis. The result has one if any operand does.
Batched = tuple[bool, ...]


class Operation(ABC):
    """A computation with one result, which has both a native and a portable implementation.

    Calling the operation binds its class's `primitive`, with the operation as a parameter.
    """

    primitive: ClassVar[core.Primitive]
    # The shapes and dtypes of the operands and of the result, for one batch element.
    inputs: Sequence[Any]
    result: jax.ShapeDtypeStruct
    # The estimated time for one batch element, on one thread.
    nanoseconds: float

    def __call__(self, *operands: jax.Array, batched: Batched | None = None) -> jax.Array:
        flags = batched or (False,) * len(operands)
        return self.primitive.bind(*alike_on_all_devices(operands), operation=self, batched=flags)

    @abstractmethod
    def natively(self, batch_size: int, batched: Batched) -> tuple[Routine, Callable[..., Any]]:
        """Returns the routine for a batch of `batch_size` elements, and a function to feed it.

        That function maps the operation's operands to the operands that the routine takes.
        """

    @abstractmethod
    def on_host(
        self, batch_size: int, batched: Batched
    ) -> tuple[HostRoutine, Callable[..., Any] | None]:
        """Like `natively`, but for NumPy arrays. A function that does nothing may be None."""

    @abstractmethod
    def portably(self, *operands: jax.Array, batched: Batched) -> jax.Array:
        """Returns the same result without a routine, as other devices and `jax.export` need."""


def new_primitive(name: str) -> core.Primitive:
    """Returns a primitive for `Operation`s, with lowering and batching rules but no derivative."""
    primitive = core.Primitive(name)
    primitive.def_abstract_eval(_result_type)
    primitive.def_impl(partial(_run_alone, primitive))
    mlir.register_lowering(primitive, partial(_lower_portably, "gpu"))
    mlir.register_lowering(primitive, _lower_for_cpu, platform="cpu")
    batching.primitive_batchers[primitive] = _batch
    return primitive


def batch_shape(operands: Sequence[Any], batched: Batched) -> tuple[int, ...]:
    """Returns the shape of the batch: `(size,)`, or `()` if no operand is batched."""
    return next((o.shape[:1] for o, flag in zip(operands, batched, strict=True) if flag), ())


def portably(*operands: jax.Array, operation: Operation, batched: Batched) -> jax.Array:
    return operation.portably(*operands, batched=batched)


def _lower_portably(platform: str, context: Any, *operands: Any, **params: Any) -> Any:
    with planning_for(platform):
        return mlir.lower_fun(portably, multiple_results=False)(context, *operands, **params)


def _result_type(*operands: Any, operation: Operation, batched: Batched) -> Any:
    """Returns the abstract value of the result, after checking the operands' shapes and dtypes."""
    batch_dims, result = batch_shape(operands, batched), operation.result
    for operand, like, flag in zip(operands, operation.inputs, batched, strict=True):
        if (operand.shape, operand.dtype) != (batch_dims * flag + like.shape, like.dtype):
            raise TypeError(
                f"The native code {operation} was made for {like.dtype}{list(like.shape)}, but got "
                f"{operand.str_short()}. Pass native=False, and please report this."
            )
    # The result is replicated over the devices of the first operand.
    replicated = operands[0].sharding.update(spec=jax.sharding.PartitionSpec())
    shape = (*batch_dims, *result.shape)
    return operands[0].update(shape=shape, dtype=result.dtype, weak_type=False, sharding=replicated)


def _run_alone(primitive: core.Primitive, *operands: jax.Array, **params: Any) -> jax.Array:
    """Evaluates the primitive eagerly, by compiling a program that holds only this call."""
    with jax.disable_jit(False):
        return jax.jit(partial(primitive.bind, **params))(*operands)


def _lower_for_cpu(context: Any, *operands: Any, operation: Operation, batched: Batched) -> Any:
    """Lowers the operation to a call of its routine, or to the fallback where none can be used."""
    module, batch_dims = context.module_context, batch_shape(context.avals_in, batched)
    if module.lowering_parameters.for_export or batch_dims == (0,) or obstacle():
        return _lower_portably("cpu", context, *operands, operation=operation, batched=batched)
    routine, routine_operands = operation.natively(batch_dims[0] if batch_dims else 1, batched)
    module.add_keepalive(routine)

    def run(*arrays: jax.Array) -> jax.Array:
        return routine(*routine_operands(*arrays))[0].reshape(context.avals_out[0].shape)

    return mlir.lower_fun(run, multiple_results=False)(context, *operands)


def _batch(
    operands: Sequence[Any], axes: Sequence[Any], *, operation: Operation, batched: Batched
) -> tuple[jax.Array, int]:
    """The batching rule. It merges the new batch axis with any that the operands already have."""
    outer = next(o.shape[axis] for o, axis in zip(operands, axes, strict=True) if axis is not None)
    moved = [
        o[None] if axis is None else jnp.moveaxis(o, axis, 0)
        for o, axis in zip(operands, axes, strict=True)
    ]
    inner = next((o.shape[1:2] for o, flag in zip(moved, batched, strict=True) if flag), ())
    flags = tuple(flag or axis is not None for flag, axis in zip(batched, axes, strict=True))
    joined = []
    for array, was_batched, flag in zip(moved, batched, flags, strict=True):
        if flag and inner:
            shape = array.shape[1 + was_batched :]
            array = jnp.broadcast_to(
                array if was_batched else array[:, None], (outer, *inner, *shape)
            )
            array = array.reshape(outer * inner[0], *shape)
        joined.append(array if flag else array[0])
    result = operation(*joined, batched=flags)
    return result.reshape(outer, *inner, *result.shape[1:]), 0
