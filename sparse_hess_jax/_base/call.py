"""A user's call, split into what is traced and what is not."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

ArgNums = int | tuple[int, ...]

# What tracing raises when a Python int was meant as a shape, a bound or a flag.
NEEDS_PYTHON_VALUE = (TypeError, IndexError, ValueError, jax.errors.JAXTypeError)


class Call(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def variable(self, argnums: ArgNums) -> Any:
        positions = self._positions(argnums)
        if isinstance(argnums, int):
            return self.args[argnums]
        return tuple(self.args[k] for k in positions)

    def with_variable(self, argnums: ArgNums, x: Any) -> "Call":
        parts = (x,) if isinstance(argnums, int) else x
        replaced = dict(zip(self._positions(argnums), parts, strict=True))
        return Call(tuple(replaced.get(k, arg) for k, arg in enumerate(self.args)), self.kwargs)

    def without_variable(self, argnums: ArgNums) -> "Call":
        return self.with_variable(
            argnums, None if isinstance(argnums, int) else [None] * len(argnums)
        )

    def _positions(self, argnums: ArgNums) -> list[int]:
        count = len(self.args)
        positions = [argnums] if isinstance(argnums, int) else argnums
        if not all(-count <= k < count for k in positions):
            raise TypeError(
                f"argnums={argnums} points past the {count} positional argument(s) of this call. "
                "Pass the variable by position."
            )
        return [k % count for k in positions]


class Signature(NamedTuple):
    """The part of a call that a compiled program depends on: its layout and non-array leaves."""

    tree: PyTreeDef
    # None for a traced leaf. The type keeps 1 and True apart.
    fixed: tuple[tuple[type, Any] | None, ...]

    def join(self, traced: Sequence[Any]) -> Call:
        rest = iter(traced)
        return self.tree.unflatten([next(rest) if leaf is None else leaf[1] for leaf in self.fixed])


def split(call: Call, fix_integers: bool = False) -> tuple[Signature, list[Any]]:
    leaves, tree = jax.tree.flatten(call)
    fixed = tuple(_fixed(leaf, fix_integers) for leaf in leaves)
    traced = [leaf for leaf, kept in zip(leaves, fixed, strict=True) if kept is None]
    return Signature(tree, fixed), traced


def has_python_integers(call: Call) -> bool:
    return any(isinstance(leaf, int) for leaf in jax.tree.leaves(call))


def _fixed(leaf: Any, fix_integers: bool) -> tuple[type, Any] | None:
    if isinstance(leaf, enum.Enum | str) or (fix_integers and isinstance(leaf, int)):
        return type(leaf), leaf
    if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
        return None
    # An object that is compared by identity could change after it was compiled in.
    hashing: Any = type(leaf).__hash__
    if hashing is None or (hashing is object.__hash__ and not callable(leaf)):
        raise TypeError(
            f"An argument of type {type(leaf).__name__} can be neither traced nor compared by "
            "value. Convert it to an array, register it as a pytree, or close over it."
        )
    return type(leaf), leaf


def sample_call(x: Any, args: Any) -> Call:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple of the objective's other arguments, but it is "
            f"{type(args).__name__}. For one argument, write args=(value,)."
        )
    return Call((x, *args), {})
