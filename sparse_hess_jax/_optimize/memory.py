"""Remembers the latest preparations, so that the same call of a solver compiles nothing again.

A preparation is found by what the objective computes, and not by which Python function it is. It
holds copies of the objective's constants and index arguments, and none of the user's own arrays.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.call import Call
from .._base.errors import PatternError, recording_warnings, warn
from .._base.xla import is_traced
from .._coloring import Coloring
from .._engine import SparseHessian
from .._engine.access import structure_of, was_compared
from .._pattern import as_pattern
from .._program.frozen import FrozenObjective, NotComparable, without_objects
from .flat_objective import FlatObjective, FunctionKey

# The most preparations that are kept, and the most entries of their Hessians, with which their
# memory grows. The latest preparation is kept whatever its size.
_MOST_KEPT, _MOST_ENTRIES = 8, 2**22


class Preparation(NamedTuple):
    """An objective with the engine for its Hessian."""

    flat_objective: FlatObjective
    hess: SparseHessian


class _Memory(NamedTuple):
    key: Hashable
    preparation: Preparation
    # What the user was told while it was prepared, and is told again with each use.
    warnings: list[str]
    # If the trace holds things of the user's, such as derivative rules, this is a weak reference to
    # the function that they came with. The preparation then serves only it, and goes when it goes.
    owner: Callable[[], Any] | None


# The most recently used comes first. The tuple is replaced whole, so threads need no lock.
_memories: tuple[_Memory, ...] = ()


def remembered(
    f: Callable[..., Any], call: Call, kind: type[FlatObjective] = FlatObjective, /, **options: Any
) -> Preparation | None:
    """Returns a preparation for `without_objects(call)`, which is made only if none is kept.

    It serves arguments of exactly these types, and with these Python ints. Returns None for a call
    that cannot be compared with others. `options` go to `prepare_hessian`.
    """
    try:
        settings = _settings(call, options)
        frozen, owner = FrozenObjective(f, call, kind.returns_scalar), kind.owner_of(f)
    except NotComparable:
        return None
    key, call = (kind.__name__, settings, frozen.key), without_objects(call)
    for memory in _memories:
        if memory.key == key and _serves(memory, owner, call):
            _keep(memory)
            for message in memory.warnings:
                warn(message)
            return memory.preparation

    frozen.own_constants()
    with recording_warnings() as warnings:
        preparation = Preparation(*kind.prepared(FunctionKey(frozen), call, **options))
    # A start at which nothing could be checked must not spare later calls their check.
    if was_compared(preparation.hess):
        try:
            reference = None if frozen.is_self_contained else weakref.ref(owner, _forget)
        except TypeError:
            return preparation
        _keep(_Memory(key, preparation, warnings, reference))
    return preparation


def _settings(call: Call, options: dict[str, Any]) -> Hashable:
    """Returns all that a preparation depends on, apart from the objective and its arguments."""
    # A preparation is made for the values of integer arguments, and for real numbers.
    tracers = [leaf for leaf in jax.tree.leaves(call) if isinstance(leaf, jax.core.Tracer)]
    has_unknown_integers = not all(jax.dtypes.issubdtype(t.dtype, np.inexact) for t in tracers)
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    if has_unknown_integers or has_mesh or options.get("method") == "complex_step":
        raise NotComparable
    named: dict[str, Any] = {name: (type(v), v) for name, v in options.items() if name != "pattern"}
    if not all(isinstance(value, str | int | float | None) for _, value in named.values()):
        raise NotComparable
    if (pattern := options.get("pattern")) is not None:
        named["pattern"] = pattern if isinstance(pattern, Coloring) else as_pattern(pattern)
    # Inside a trace, a preparation is not checked.
    modes = is_traced(call), jax.enable_x64.value, jax.default_device.value
    return *modes, *sorted(named.items())


def _serves(memory: _Memory, owner: Any, call: Call) -> bool:
    if memory.owner is not None and memory.owner() is not owner:
        return False
    try:
        memory.preparation.flat_objective.check(memory.preparation.hess, call)
    except PatternError:
        # It was prepared for other index arguments.
        return False
    return True


def _keep(latest: _Memory) -> None:
    """Puts `latest` first, and drops the oldest preparations that do not fit behind it."""
    global _memories
    kept, entries = [latest], _entries(latest)
    for memory in _memories:
        is_orphaned = memory.owner is not None and memory.owner() is None
        if memory is not latest and not is_orphaned and entries + _entries(memory) <= _MOST_ENTRIES:
            kept.append(memory)
            entries += _entries(memory)
    _memories = tuple(kept[:_MOST_KEPT])


def _forget(owner: Callable[[], Any]) -> None:
    global _memories
    _memories = tuple(memory for memory in _memories if memory.owner is not owner)


def _entries(memory: _Memory) -> int:
    return structure_of(memory.preparation.hess)[0].pattern.nnz
