"""Checks each call of a prepared engine against the sample call that prepared it.

Each leaf of the arguments other than x is either traced, as arrays are, or fixed. A fixed leaf,
such as a Python int or a string, is compiled in. A traced integer or boolean leaf is pinned if the
detected pattern depends on its values, so that later calls must keep them.
"""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.call import ArgNums, Call, StaticLeaf, as_static_leaf, is_whole_number, split
from .._base.dtypes import common_dtype, with_weak_type
from .._base.errors import PatternError
from .._base.layout import Layout
from .._base.xla import Array
from .._program.objective import Objective
from .guard import nan_unless_equal

# The leaves in which a call differs from the prepared one. Each pair holds a leaf's position, and
# either its new fixed value or the new type in which it is traced.
ChangedArguments = tuple[tuple[int, StaticLeaf | jax.ShapeDtypeStruct], ...]


class _Slot(NamedTuple):
    """One leaf of the arguments other than x, as it was prepared."""

    name: str
    fixed: StaticLeaf | None
    # For a traced leaf, these are its type and its position among the traced leaves.
    like: jax.ShapeDtypeStruct | None
    position: int


class CallSpec:
    """What later calls must share with the sample call: structure, types and pinned values.

    `noun` is "Hessian" or "Jacobian", for the error messages.
    """

    def __init__(
        self,
        objective: Objective,
        pinned: dict[int, np.ndarray],
        sample: Call,
        argnums: ArgNums,
        noun: str,
    ) -> None:
        self._layout, self._tree = objective.layout, objective.signature.tree
        self._argnums, self._noun = argnums, noun
        # The dtypes in a trace depend on whether 64-bit mode was on when it was made.
        self.x64 = jax.enable_x64.value
        # The keys are positions among the traced leaves. The program's inputs count x as well.
        self.pinned = {k - 1: array for k, array in pinned.items()}
        others = sample.without_variable(argnums)
        self._samples = weakref.WeakValueDictionary(
            (k, leaf) for k, leaf in enumerate(split(others)[1]) if isinstance(leaf, jax.Array)
        )
        self._slots: list[_Slot] = []
        count = 0
        leaves = zip(jax.tree.flatten_with_path(others)[0], objective.signature.fixed, strict=True)
        for (path, leaf), fixed in leaves:
            like = None if fixed else jax.eval_shape(lambda array: array, leaf)
            self._slots.append(_Slot(argument_name(path), fixed, like, count))
            count += fixed is None

    def changes(self, call: Call) -> ChangedArguments:
        """Returns the leaves of `call` for which the objective must be traced again.

        Raises `PatternError` for a difference that a new trace cannot serve.
        """
        if not self._layout.is_that_of(x := call.variable(self._argnums)):
            self._check_variable(Layout.of(x))
        leaves, tree = jax.tree.flatten(call.without_variable(self._argnums))
        if tree != self._tree:
            raise PatternError(
                "This call differs from the prepared one in the number or structure of its "
                f"arguments, with {len(call.args)} by position and {len(call.kwargs)} by keyword. "
                f"Pass the same, by position and unpacked, as (x, *args). Or: {_again(self._noun)}"
            )
        leaf_changes = map(partial(_change, self._noun), self._slots, leaves)
        return tuple((k, change) for k, change in enumerate(leaf_changes) if change is not None)

    def sample_with(self, changes: ChangedArguments) -> Call:
        """Returns the prepared call with `changes` applied, for tracing the objective again.

        Only fixed and pinned leaves have values, as the pattern may depend on them. The other
        leaves are shapes and dtypes.
        """
        changed, leaves = dict(changes), []
        for k, slot in enumerate(self._slots):
            change = changed.get(k, slot.fixed)
            known = slot.fixed.value if slot.fixed else self.pinned.get(slot.position)
            like = _in_this_mode(slot.like) if change is None else change
            if isinstance(like, StaticLeaf):
                leaves.append(like.value)
            elif like is not None and known is not None and _holds(like.dtype, known):
                leaves.append(with_weak_type(np.asarray(known, like.dtype), like.weak_type))
            else:
                leaves.append(like)
        layout = self._layout
        array_types = map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes)
        x = layout.tree.unflatten(map(_in_this_mode, array_types))
        return self._tree.unflatten(leaves).with_variable(self._argnums, x)

    def refusal(self, changes: ChangedArguments) -> PatternError:
        """Returns the error for `changes` that need entries outside the prepared pattern."""
        names = " and ".join(self._slots[k].name for k, _ in changes) or "jax_enable_x64"
        return PatternError(
            f"{names} was compiled in, and shapes the {self._noun}'s pattern: this call needs "
            f"entries that the prepared pattern lacks. {_again(self._noun)}"
        )

    def admit(self, call: Call) -> Call:
        """Returns `call` as the traced program takes it: x, and then the traced leaves.

        The call must have no `changes`. Raises `PatternError` if a pinned leaf has other values.
        """
        given = jax.tree.leaves(call.without_variable(self._argnums))
        leaves = []
        for slot, leaf in zip(self._slots, given, strict=True):
            if slot.fixed is None:
                self._check_pinned(slot, leaf)
                leaves.append(float(leaf) if is_whole_number(leaf) else leaf)
        return Call((call.variable(self._argnums), *leaves), {})

    def _check_pinned(self, slot: _Slot, leaf: Any) -> None:
        """Raises if a pinned leaf has other values. A tracer is left for `guard` to compare."""
        if slot.position not in self.pinned or isinstance(leaf, jax.core.Tracer):
            return
        # A JAX array is immutable, so the sample's own array needs no comparison.
        same_object = leaf is self._samples.get(slot.position)
        if not (same_object or np.array_equal(leaf, self.pinned[slot.position])):
            raise PatternError(
                f"{slot.name} shapes the {self._noun}'s pattern, and its values differ from those "
                f"that the pattern was detected with. {_again(self._noun)}"
            )

    def guard(self, values: jax.Array, admitted: Call, pinned: Sequence[Array]) -> jax.Array:
        """Returns `values`, or NaN if a tracer in `admitted` differs from its pinned value.

        The derivatives are then NaN too.
        """
        leaves = [admitted.args[1 + k] for k in self.pinned]
        pairs = [
            (leaf, expected)
            for leaf, expected in zip(leaves, pinned, strict=True)
            if isinstance(leaf, jax.core.Tracer)
        ]
        return nan_unless_equal(values, pairs) if pairs else values

    def _check_variable(self, layout: Layout) -> None:
        """Raises unless x has the prepared structure and shapes, and no wider dtype."""
        prepared = self._layout
        layout.check_size(prepared.size)
        alike = (layout.tree, layout.shapes) == (prepared.tree, prepared.shapes)
        if not alike or any(
            new.itemsize > old.itemsize
            for new, old in zip(layout.dtypes, prepared.dtypes, strict=True)
        ):
            raise PatternError(
                f"x is {_describe(layout)}, but the {self._noun} was prepared for "
                f"{_describe(prepared)}. {_again(self._noun)}"
            )


def _again(noun: str) -> str:
    return f"Call prepare_{noun.lower()} again with these arguments."


def _change(noun: str, slot: _Slot, leaf: Any) -> StaticLeaf | jax.ShapeDtypeStruct | None:
    """Returns the new fixed value or traced type of `leaf`, if that needs a new trace.

    Returns None if the prepared program computes for this leaf what the objective would. Raises
    `PatternError` if the leaf differs too much for a new trace to serve.
    """
    # The usual case comes first, since the other tests take longer than evaluating a small problem.
    if (
        slot.like is not None
        and isinstance(leaf, jax.Array)
        and (leaf.shape, leaf.dtype) == (slot.like.shape, slot.like.dtype)
    ):
        return None
    now, was = as_static_leaf(leaf), slot.fixed
    if was and now:
        alike = is_whole_number(leaf) and is_whole_number(was.value)
        if now == was or alike or (now.kind, now.value) == (was.kind, was.value):
            return None if now == was else now
    if (was and not is_whole_number(was.value)) or (now and not is_whole_number(leaf)):
        raise PatternError(
            f"{slot.name} differs from the prepared one, and one of them is compiled in, as "
            f"strings and functions are. Pass the same. Or: {_again(noun)}"
        )
    given, wanted = _type_of(leaf, now), _type_of(_in_this_mode(slot.like), was)
    if given.shape == wanted.shape:
        if given.dtype == wanted.dtype and not (now or was):
            return None
        kinds = _kind(given.dtype) + _kind(wanted.dtype)
        if kinds in ("ii", "bb", "bf") or (kinds == "bi" and now):
            # A new trace is needed: integers of another dtype overflow at other values, and
            # booleans do not add as numbers do.
            return now or jax.ShapeDtypeStruct(given.shape, given.dtype, weak_type=given.weak_type)
        if kinds == "if" or (kinds in ("ff", "fc", "cc") and _widens(leaf, wanted.dtype)):
            return None
    raise PatternError(
        f"{slot.name} is {given.str_short()}, but the {noun} was prepared for "
        f"{wanted.str_short()}. {_again(noun)}"
    )


def _in_this_mode(like: jax.ShapeDtypeStruct | None) -> jax.ShapeDtypeStruct | None:
    """Returns `like`, with a 64-bit dtype narrowed if 64-bit mode is now off."""
    if like is None:
        return None
    dtype = jax.dtypes.canonicalize_dtype(like.dtype, allow_extended_dtype=True)
    return like if dtype == like.dtype else like.update(dtype=dtype)


def _type_of(leaf: Any, fixed: StaticLeaf | None) -> jax.core.ShapedArray:
    # Zero stands in for a fixed value, since a Python int may be too large for any dtype.
    return jax.typeof(fixed.kind(0) if fixed else leaf)


def _kind(dtype: np.dtype) -> str:
    kinds = {"b": jnp.bool_, "i": jnp.integer, "f": jnp.floating, "c": jnp.complexfloating}
    return next((name for name, kind in kinds.items() if jnp.issubdtype(dtype, kind)), "?")


def _widens(leaf: Any, dtype: np.dtype) -> bool:
    """Returns whether `leaf` is weakly typed or promotes to `dtype`."""
    return jax.typeof(leaf).weak_type or common_dtype(leaf.dtype, dtype) == dtype


def _holds(dtype: np.dtype, values: Any) -> bool:
    """Returns whether `values` lie in the range of `dtype`. Only integer dtypes are checked."""
    if _kind(dtype) != "i":
        return True
    limits = jnp.iinfo(dtype)
    return bool(np.all((limits.min <= values) & (values <= limits.max)))


def argument_name(path: jax.tree_util.KeyPath) -> str:
    """Returns the name that messages use for a leaf, given the leaf's path in a `Call`."""
    return f"Argument {path[1].idx}{jax.tree_util.keystr(path[2:])} (counted from 0)"


def _describe(layout: Layout) -> str:
    leaves = zip(layout.dtypes, layout.shapes, strict=True)
    return f"{layout.tree} of {', '.join(f'{dtype}{list(shape)}' for dtype, shape in leaves)}"
