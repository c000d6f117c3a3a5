"""Records the state of an object that is compiled in, so that a change to it is noticed."""

import enum
import functools
import hashlib
import types
from collections.abc import Hashable, Iterator, Mapping

import numpy as np

# The most objects that one snapshot may visit. A snapshot is taken on every call, so an argument
# that refers to a whole application is refused.
_MOST_OBJECTS = 100_000
_VALUES = (type(None), int, str, bytes, enum.Enum, np.dtype)
# As under `jax.jit`, a function is taken to be pure. JAX's arrays and wrappers do not change.
_UNCHANGING = (types.FunctionType, types.ModuleType, type)
_UNCHANGING_PACKAGES = ("jax", "jaxlib", "numba", "logging")


class _Identity:
    """Compares an object by identity, and keeps it alive so that no other object gets its `id`."""

    def __init__(self, item: object) -> None:
        self.item = item

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.item is self.item

    def __hash__(self) -> int:
        return id(self.item)


def snapshot(root: object) -> Hashable:
    """Returns a hashable record of everything that can be reached from `root`.

    Two snapshots are equal if no attribute or container item has changed between them.
    """
    facts: list[object] = []
    seen: dict[int, tuple[int, object]] = {}
    waiting = [root]
    while waiting:
        item = waiting.pop()
        kind = type(item)
        if isinstance(item, _VALUES):
            facts.append((kind, item))
        elif isinstance(item, float | complex | np.generic):
            # The bytes are compared, because NaN is not equal to itself.
            facts.append((kind, np.asarray(item).tobytes()))
        elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
            facts.append((item.dtype, item.shape, hashlib.sha1(item.tobytes()).digest()))
        elif id(item) in seen:
            facts.append(seen[id(item)][0])
        else:
            seen[id(item)] = len(seen), item
            contents = list(_contents(item))
            is_container = isinstance(item, list | tuple | set | frozenset | dict)
            facts.append((kind, len(contents)) if contents or is_container else _Identity(item))
            waiting += contents
        if len(facts) + len(waiting) > _MOST_OBJECTS:
            raise TypeError(
                f"An argument of type {type(root).__name__} holds too many objects to watch for "
                "changes. Register it as a pytree, or close over it."
            )
    return tuple(facts)


def _contents(item: object) -> Iterator[object]:
    """Yields the objects that `item` holds, or nothing if it is taken never to change."""
    kind = type(item)
    if isinstance(item, functools.partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, types.BuiltinMethodType):
        yield from (item.__name__, item.__self__)
    elif isinstance(item, _UNCHANGING) or kind.__module__.split(".")[0] in _UNCHANGING_PACKAGES:
        return
    elif isinstance(item, Mapping):
        for pair in item.items():
            yield from pair
    elif isinstance(item, list | tuple | set | frozenset):
        yield from item
    elif isinstance(item, np.ndarray):
        yield from (item.shape, *item.flat)
    else:
        yield from _attributes(item)


def _attributes(item: object) -> Iterator[object]:
    """Yields the object's instance attributes, its slots, and the data of its classes."""
    for pair in getattr(item, "__dict__", {}).items():
        yield from pair
    for kind in type(item).__mro__:
        for name, value in vars(kind).items():
            if name.startswith("__"):
                continue
            if isinstance(value, types.MemberDescriptorType):
                yield getattr(item, name, None)
            elif not hasattr(value, "__get__"):
                yield value
