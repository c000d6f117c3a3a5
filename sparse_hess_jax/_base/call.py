"""Splits a user's call into the leaves that are traced and the static ones that are compiled in."""

import enum
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .advice import add_advice
from .snapshot import snapshot

ArgNums = int | tuple[int, ...]

_TRACED = (np.ndarray, np.generic, float, complex, jax.ShapeDtypeStruct)


class Call(NamedTuple):
    """The arguments of one call of a user's function.

    The "variable" is the argument, or the tuple of arguments, that `argnums` selects.
    """

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def variable(self, argnums: ArgNums) -> Any:
        positions = self._positions(argnums)
        if isinstance(argnums, int):
            return self.args[argnums]
        return tuple(self.args[k] for k in positions)

    def with_variable(self, argnums: ArgNums, x: Any) -> "Call":
        args, parts = list(self.args), (x,) if isinstance(argnums, int) else x
        for k, part in zip(self._positions(argnums), parts, strict=True):
            args[k] = part
        return Call(tuple(args), self.kwargs)

    def without_variable(self, argnums: ArgNums) -> "Call":
        """Returns the call with None in place of the variable."""
        return self.with_variable(
            argnums, None if isinstance(argnums, int) else [None] * len(argnums)
        )

    def with_arrays_at(self, positions: Sequence[int]) -> "Call":
        """Returns the call with the whole numbers in some arguments as arrays, which are traced."""

        def as_array(leaf: Any) -> Any:
            return np.asarray(leaf) if is_whole_number(leaf) else leaf

        args = (jax.tree.map(as_array, a) if k in positions else a for k, a in enumerate(self.args))
        return Call(tuple(args), self.kwargs) if positions else self

    def apply(self, function: Callable[..., Any]) -> Any:
        """Calls `function` with these arguments.

        JAX refuses a Python int that overflows its integer type, such as `n**2`, even beside a
        float array. The call is then retried with int arguments turned into floats, one by one and
        the largest first.
        """
        try:
            return function(*self.args, **self.kwargs)
        except (TypeError, IndexError) as error:
            add_advice(error, function, self.args, self.kwargs)
            raise
        except OverflowError:
            leaves, tree = jax.tree.flatten(self)
            ints = [k for k, leaf in enumerate(leaves) if type(leaf) is int]
            for k in sorted(ints, key=lambda k: -abs(leaves[k])):
                leaves[k] = float(leaves[k])
                args, kwargs = jax.tree.unflatten(tree, leaves)
                try:
                    return function(*args, **kwargs)
                except OverflowError:
                    continue
                except (TypeError, IndexError):
                    # The function needs this argument as an int, so it is restored.
                    leaves[k] = jax.tree.leaves(self)[k]
            raise

    def _positions(self, argnums: ArgNums) -> list[int]:
        count = len(self.args)
        positions = [argnums] if isinstance(argnums, int) else argnums
        if not all(-count <= k < count for k in positions):
            raise TypeError(
                f"argnums={argnums} points past the {count} positional argument(s) of this call. "
                "Pass the variable by position."
            )
        return [k % count for k in positions]


class StaticLeaf(NamedTuple):
    """A leaf of a call that is compiled in, and not traced."""

    # The type keeps 1 and True apart, which compare equal.
    kind: type
    value: Any
    # A snapshot of the value's contents at the time of the call, if they can change.
    state: Hashable = None


class Signature(NamedTuple):
    """The part of a call that a compiled program depends on: its tree and its static leaves."""

    tree: PyTreeDef
    # There is one item for each leaf, which is None if the leaf is traced.
    fixed: tuple[StaticLeaf | None, ...]

    def join(self, traced: Sequence[Any]) -> Call:
        """Rebuilds the call from its traced leaves, undoing `split`."""
        remaining = iter(traced)
        return self.tree.unflatten(
            [next(remaining) if static is None else static.value for static in self.fixed]
        )


def split(call: Call) -> tuple[Signature, list[Any]]:
    """Returns the call's signature and the leaves that are to be traced."""
    leaves, tree = jax.tree.flatten(call)
    fixed = tuple(map(as_static_leaf, leaves))
    traced = [leaf for leaf, static in zip(leaves, fixed, strict=True) if static is None]
    return Signature(tree, fixed), traced


def is_whole_number(leaf: object) -> bool:
    """Returns whether `leaf` is a Python or NumPy integer or boolean scalar, but not an enum.

    Such a leaf is kept static. Tracing would cost it its range, its exact arithmetic, and its use
    as a shape or a flag.
    """
    return isinstance(leaf, int | np.integer | np.bool_) and not isinstance(leaf, enum.Enum)


def as_static_leaf(leaf: Any) -> StaticLeaf | None:
    """Returns `leaf` as a `StaticLeaf`, or None if it is to be traced."""
    if isinstance(leaf, jax.Array):
        return None
    if is_whole_number(leaf) or isinstance(leaf, enum.Enum | str):
        return StaticLeaf(type(leaf), leaf)
    if isinstance(leaf, _TRACED):
        return None
    hashing: object = type(leaf).__hash__
    if hashing is None or (hashing is object.__hash__ and not callable(leaf)):
        raise TypeError(
            f"An argument of type {type(leaf).__name__} can be neither traced nor compared by "
            "value. Convert it to an array, register it as a pytree, or close over it."
        )
    return StaticLeaf(type(leaf), leaf, snapshot(leaf))


def sample_call(x: Any, args: Any) -> Call:
    """Returns the call `f(x, *args)`, after checking that `args` is a tuple or a list."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple of the objective's other arguments, but it is "
            f"{type(args).__name__}. For one argument, write args=(value,)."
        )
    return Call((x, *args), {})
