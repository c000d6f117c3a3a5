"""Says which device code is planned for, and plans anew if it is lowered for another kind.

A trace does not know its device, so plans are made for the default one. But a program can be
lowered for any device: by the placement of its arguments, or by `jax.export`. There are two kinds
of device here, the CPU and *accelerators*.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import Mesh

_planned_for: ContextVar[str | None] = ContextVar("planned_for", default=None)


def platform(mesh: Mesh | None = None) -> str:
    """Returns the platform, such as "cpu", of `mesh` or else of the device to plan for."""
    if mesh is not None:
        return mesh.devices.flat[0].platform
    device = _planned_for.get() or jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))


@contextmanager
def planning_for(name: str) -> Iterator[None]:
    """Makes `platform` return `name`, whether or not such a device is present."""
    token = _planned_for.set(name)
    try:
        yield
    finally:
        _planned_for.reset(token)


def or_on_other_device(
    result: jax.Array, compute: Callable[..., jax.Array], *operands: Any
) -> jax.Array:
    """Returns `result`, or `compute(*operands)` in a program for the other kind of device.

    `compute` is traced only when such a program is lowered, and `platform` then names that device.
    So it costs nothing otherwise, but it must not close over traced values. JAX's transformations
    see only `result`: its derivative is used, and it must depend on all operands that matter.
    """
    leaves, tree = jax.tree.flatten(operands)
    x64 = jax.enable_x64.value

    def from_leaves(_: jax.Array, *leaves: jax.Array) -> jax.Array:
        with jax.enable_x64(x64):
            return compute(*jax.tree.unflatten(tree, leaves))

    return _BY_DEVICE.bind(result, *leaves, compute=from_leaves, is_for_cpu=platform() == "cpu")


def _lower(
    name: str, context: Any, *operands: Any, compute: Callable[..., jax.Array], is_for_cpu: bool
) -> Any:
    """Lowers the primitive for the platform `name`. XLA removes the way that is not taken."""
    if is_for_cpu == (name == "cpu"):
        return operands[:1]

    def like_result(result: jax.Array, *others: jax.Array) -> jax.Array:
        return compute(result, *others).astype(result.dtype)

    with planning_for(name):
        return mlir.lower_fun(like_result, multiple_results=False)(context, *operands)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    return _BY_DEVICE.bind(*primals, **params), tangents[0]


def _transpose(cotangent: Any, result: Any, *operands: Any, **_: Any) -> list[Any]:
    return [cotangent if ad.is_undefined_primal(result) else None, *(None for _ in operands)]


def _batch(
    operands: Sequence[Any], axes: Sequence[Any], *, compute: Any, is_for_cpu: bool
) -> tuple[jax.Array, int | None]:
    if axes[0] is not None:
        mapped = jax.vmap(compute, tuple(axes), axes[0])
        return _BY_DEVICE.bind(*operands, compute=mapped, is_for_cpu=is_for_cpu), axes[0]
    # The result does not depend on the batch, so any member serves. An empty batch has none.
    if any(axis is not None and not o.shape[axis] for o, axis in zip(operands, axes, strict=True)):
        return operands[0], None
    members = (
        o if axis is None else jax.lax.index_in_dim(o, 0, axis, keepdims=False)
        for o, axis in zip(operands, axes, strict=True)
    )
    return _BY_DEVICE.bind(*members, compute=compute, is_for_cpu=is_for_cpu), None


def _first(result: Any, *_: Any, **__: Any) -> Any:
    return result


_BY_DEVICE = core.Primitive("or_on_other_device")
_BY_DEVICE.def_impl(_first)
_BY_DEVICE.def_abstract_eval(_first)
ad.primitive_jvps[_BY_DEVICE] = _jvp
ad.primitive_transposes[_BY_DEVICE] = _transpose
batching.primitive_batchers[_BY_DEVICE] = _batch
mlir.register_lowering(_BY_DEVICE, partial(_lower, "gpu"))
mlir.register_lowering(_BY_DEVICE, partial(_lower, "cpu"), platform="cpu")
# If an objective itself calls an engine, sparsity detection and unrolling read this in its place.
_BY_DEVICE.in_plain_jax = _first  # type: ignore[attr-defined]
