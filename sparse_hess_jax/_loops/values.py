"""The values of a loop while it is translated, and their kinds."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Unsupported(TypeError):
    """A loop uses something that the compiler does not know."""


class Kind(NamedTuple):
    """The type of a value. A `"static"` value, such as a dtype, exists only while compiling."""

    name: str
    # The dtype of an array, pointer or record, the kinds in a tuple, the number of lanes in a pack
    # or a mask, or the static object itself.
    detail: Any = None
    ndim: int = 0

    @property
    def types(self) -> list[str]:
        """The LLVM types of a value's parts. An array is its address, and then its shape."""
        if self.name == "tuple":
            return [part for kind in self.detail for part in kind.types]
        if self.name in _LANE_TYPES:
            return [f"<{self.detail} x {_LANE_TYPES[self.name]}>"]
        return [] if self.name == "static" else [_TYPES.get(self.name, "ptr"), *self.ndim * ["i64"]]


BOOL, INT, FLOAT = NUMBERS = Kind("bool"), Kind("int"), Kind("float")
_TYPES = {"bool": "i1", "int": "i64", "float": "double"}
_LANE_TYPES = {"pack": "double", "mask": "i1"}


class Value(NamedTuple):
    """A value, with the LLVM register or literal that holds each of its parts."""

    kind: Kind
    parts: tuple[str, ...] = ()

    @property
    def typed(self) -> list[str]:
        """The parts with their types, as a call lists its arguments."""
        return [f"{kind} {part}" for kind, part in zip(self.kind.types, self.parts, strict=True)]

    @property
    def literal(self) -> int | None:
        """The integer, if this is one that is known while compiling."""
        return int(self.parts[0]) if self.kind == INT and self.parts[0][0] != "%" else None

    def items(self) -> list["Value"]:
        """Returns the items of a tuple."""
        if self.kind.name != "tuple":
            raise Unsupported(f"a value of kind {self.kind.name} is no tuple")
        parts = iter(self.parts)
        return [Value(kind, tuple(next(parts) for _ in kind.types)) for kind in self.kind.detail]


NONE = Value(Kind("static"))


def scalar(kind: Kind, part: str) -> Value:
    return Value(kind, (part,))


def tuple_of(items: Sequence[Value]) -> Value:
    kind = Kind("tuple", tuple(item.kind for item in items))
    return Value(kind, tuple(part for item in items for part in item.parts))


def constant(thing: Any) -> Value:
    """Returns a Python object as a value. Anything but numbers and tuples is static."""
    if isinstance(thing, bool | np.bool_):
        return scalar(BOOL, "true" if thing else "false")
    if isinstance(thing, int | np.integer):
        return scalar(INT, str((int(thing) + 2**63) % 2**64 - 2**63))
    if isinstance(thing, float | np.floating):
        return scalar(FLOAT, f"0x{struct.pack('>d', thing).hex()}")
    if isinstance(thing, tuple):
        return tuple_of([constant(item) for item in thing])
    return Value(Kind("static", thing))


def common_kind(kinds: Sequence[Kind]) -> Kind:
    """Returns the narrowest kind that holds values of all the `kinds`."""
    if all(kind in NUMBERS for kind in kinds):
        return max(kinds, key=NUMBERS.index)
    if all(kind == kinds[0] for kind in kinds):
        return kinds[0]
    if len(others := set(kinds) - set(NUMBERS)) == 1 and (pack := others.pop()).name == "pack":
        return pack
    if all(kind.name == "tuple" and len(kind.detail) == len(kinds[0].detail) for kind in kinds):
        columns = zip(*(kind.detail for kind in kinds), strict=True)
        return Kind("tuple", tuple(map(common_kind, columns)))
    raise Unsupported(f"the kinds {' and '.join(kind.name for kind in kinds)} do not mix")
