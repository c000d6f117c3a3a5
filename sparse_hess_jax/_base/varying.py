"""Adjusts the types of arrays inside `shard_map`, which say along which mesh axes each varies.

JAX demands the same axes of all operands of a primitive, before and after a step of a loop, and
from both sides of a branch. A constant does not vary until it is cast. A derivative by an array
that varies along fewer axes than the result is summed over the devices. Outside `shard_map`, every
function here returns its arrays as they are.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")
Axes = frozenset[Any]


def is_inside_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of_types(types: Sequence[Any]) -> Axes:
    """Returns the mesh axes along which any of the abstract values `types` varies."""
    arrays = (aval for aval in types if isinstance(aval, jax.core.ShapedArray))
    return Axes().union(*(aval.manual_axis_type.varying for aval in arrays))


def axes_of(compute: Callable[[], Any]) -> Axes:
    """Returns the mesh axes along which any result of `compute()` varies, by tracing it."""
    return axes_of_types(jax.make_jaxpr(compute)().out_avals) if is_inside_shard_map() else Axes()


def varying_along(axes: Axes, tree: Tree) -> Tree:
    """Returns `tree` with each array cast to vary along at least `axes`."""

    def vary(array: jax.Array) -> jax.Array:
        lacking = tuple(sorted(axes - axes_of_types([jax.typeof(array)])))
        return jax.lax.pcast(array, lacking, to="varying") if lacking else array

    return jax.tree.map(vary, tree) if axes else tree


def varying_like(tree: Tree, others: Any) -> Tree:
    """Returns `tree`, cast to vary along every axis along which an array in `others` varies."""
    if not is_inside_shard_map():
        return tree
    return varying_along(axes_of_types(list(map(jax.typeof, jax.tree.leaves(others)))), tree)


def on_each_device(
    function: Callable[..., list[Any]], operands: Sequence[Any], axes: Axes
) -> list[Any]:
    """Runs code that was traced for arrays which do not vary along `axes` on arrays that do."""
    local = [_RETYPE.bind(o, axes=axes, varies=False) for o in varying_along(axes, list(operands))]
    return [_RETYPE.bind(result, axes=axes, varies=True) for result in function(*local)]


def _retyped(array: Any, *, axes: Axes, varies: bool) -> Any:
    """Returns the abstract value `array` with `axes` added to its varying axes, or removed."""
    kind = array.manual_axis_type
    varying = kind.varying | axes if varies else kind.varying - axes
    mesh = jax.sharding.get_abstract_mesh()
    sharding = array.sharding if array.sharding.mesh == mesh else array.sharding.update(mesh=mesh)
    return array.update(manual_axis_type=kind.update(varying=varying), sharding=sharding)


def _retype_back(cotangent: Any, _: Any, *, axes: Axes, varies: bool) -> list[Any]:
    """Transposes `_RETYPE`, by applying the opposite change of type to the cotangent."""
    return [_RETYPE.bind(ad.instantiate_zeros(cotangent), axes=axes, varies=not varies)]


# This primitive changes only the axes along which an array is said to vary. Unlike the transpose of
# `pcast`, its transpose does not sum over the devices.
_RETYPE = core.Primitive("retype_varying")
_RETYPE.def_impl(lambda array, **_: array)
_RETYPE.def_abstract_eval(_retyped)
ad.deflinear2(_RETYPE, _retype_back)
batching.defvectorized(_RETYPE)
mlir.register_lowering(_RETYPE, lambda _, array, **__: [array])
