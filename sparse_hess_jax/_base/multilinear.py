"""Gives a function of vectors its derivatives of every order, in both of JAX's modes.

`jax.custom_jvp` is not enough where a derivative is itself computed by native code, since JAX
cannot transpose that code for the reverse mode. Here the function states its transposes too.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .replication import alike_on_all_devices


class Multilinear(ABC):
    """A function from vectors of one dtype to a vector, which is linear in some of them.

    The operands of a call may share leading batch axes. `derivative` and `transposed` get such
    operands, and pass them on to calls of multilinear functions.
    """

    def __call__(self, *operands: jax.Array) -> jax.Array:
        return _primitive.bind(*alike_on_all_devices(operands), function=self)

    @property
    @abstractmethod
    def size(self) -> int:
        """The length of the result."""

    @abstractmethod
    def evaluate(self, *vectors: jax.Array) -> jax.Array:
        """Returns the result for one batch element. JAX never differentiates this code."""

    def derivative(self, k: int, operands: Sequence[jax.Array], change: jax.Array) -> jax.Array:
        """Returns the derivative along a `change` of operand `k`. By default it is linear in it."""
        return self(*operands[:k], change, *operands[k + 1 :])

    @abstractmethod
    def transposed(self, k: int, operands: Sequence[Any], cotangent: jax.Array) -> jax.Array:
        """Applies the transpose of the linear map from operand `k`, whose own value is missing."""


def _evaluate(*operands: jax.Array, function: Multilinear) -> jax.Array:
    evaluate = function.evaluate
    for _ in range(operands[0].ndim - 1):
        evaluate = jax.vmap(evaluate)
    return evaluate(*operands)


def _result_type(first: Any, *_: Any, function: Multilinear) -> Any:
    return first.update(shape=(*first.shape[:-1], function.size), weak_type=False)


def _jvp(operands: Any, changes: Any, *, function: Multilinear) -> tuple[jax.Array, jax.Array]:
    terms = [
        function.derivative(k, operands, change)
        for k, change in enumerate(changes)
        if not isinstance(change, ad.Zero)
    ]
    result = function(*operands)
    return result, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(result)


def _transpose(cotangent: Any, *operands: Any, function: Multilinear) -> list[jax.Array | None]:
    is_needed = not isinstance(cotangent, ad.Zero)
    return [
        function.transposed(k, operands, cotangent)
        if is_needed and ad.is_undefined_primal(operand)
        else None
        for k, operand in enumerate(operands)
    ]


def _batch(operands: Any, axes: Any, *, function: Multilinear) -> tuple[jax.Array, int]:
    size = next(o.shape[axis] for o, axis in zip(operands, axes, strict=True) if axis is not None)
    batched = [
        jnp.broadcast_to(o, (size, *o.shape)) if axis is None else jnp.moveaxis(o, axis, 0)
        for o, axis in zip(operands, axes, strict=True)
    ]
    return function(*batched), 0


_primitive = core.Primitive("multilinear")
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_result_type)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
