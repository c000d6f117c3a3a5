"""The Hessian or Jacobian pattern of a program, and the arguments that it depends on."""

from collections.abc import Callable, Mapping, Set
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax.typing import ArrayLike

from .._pattern import Pattern
from .._pattern.structure import Entries
from .._program.program import Op, Program
from .._program.settle import settle
from . import rules  # noqa: F401
from .sparsity import TooDense, hessian_pattern, jacobian_entries
from .tape import Tape
from .walk import AbstractValue, KnownValue, Walk

Found = TypeVar("Found", Pattern, Entries)


class Detection(NamedTuple, Generic[Found]):
    program: Program
    pattern: Found
    # The inputs that must keep their values for the pattern to hold.
    pinned: dict[int, np.ndarray]
    # Whether it rests on a value that compiled code may round another way.
    is_unsteady: bool
    unknown: list[Op]
    main_cause: Callable[[], str]
    reads_amounts: bool
    is_dense: bool
    # The warning for a known index that is out of range, if there is one.
    bad_indices: str


class Shortcut(NamedTuple):
    """A quicker way to walk a program, which holds while some inputs keep their values."""

    pinned: set[int]
    run: Callable[[Walk, list[AbstractValue]], list[AbstractValue]]


def detect(
    program: Program,
    integers: Mapping[int, np.ndarray],
    limit: int,
    shortcut: Shortcut | None = None,
) -> tuple[Program, Detection[Any]]:
    """The pattern of the first result by the first input, and the program that it holds for.

    That is the Hessian's for a scalar, and the Jacobian's for a vector.
    """
    found = _with_fewest_pinned(program.first_result(), integers, limit, shortcut)
    if found.pinned:
        program = settle(program, found.pinned)
    if not found.is_unsteady:
        return program, found._replace(program=program.first_result())
    again = read_pattern(program.first_result(), found.pinned, limit, found.reads_amounts)
    return program, again._replace(pinned=found.pinned)


def helpful_constants(
    program: Program,
    integers: Mapping[int, np.ndarray],
    floats: Mapping[int, ArrayLike],
    limit: int,
) -> list[int]:
    """The floating inputs whose values would make a dense pattern sparse, if they were fixed."""
    # All zeros stand for values yet to come.
    data = {k: np.asarray(a, program.inputs[k].dtype) for k, a in floats.items() if np.any(a)}
    if not data:
        return []
    try:
        found = read_pattern(
            program.first_result(), {**integers, **data}, limit, True, doubts_rounding=False
        )
    except TooDense:
        return []
    return [] if found.is_dense else [k for k in found.pinned if k in data]


def _with_fewest_pinned(
    program: Program, integers: Mapping[int, np.ndarray], limit: int, shortcut: Shortcut | None
) -> Detection[Any]:
    """Only those `integers` that make the pattern smaller are pinned."""
    read = partial(read_pattern, program, doubts_rounding=False, shortcut=shortcut)
    try:
        found = read(integers, limit)
    except TooDense:
        if not integers:
            raise
        found = None
    if found is None or (found.is_dense and integers):
        # Zeros in integer weights are chance, unless nothing else makes the Hessian sparse.
        found = read(integers, limit, reads_amounts=True)

    for k in list(found.pinned):
        others = {position: array for position, array in found.pinned.items() if position != k}
        try:
            if shortcut and k in shortcut.pinned and (ignored := shortcut.pinned & set(others)):
                # This gives only a part of the pattern, but quickly, and that mostly shows enough.
                part = read(others, found.pattern.nnz, found.reads_amounts, ignored=ignored)
                if (part.pattern | found.pattern).nnz > found.pattern.nnz:
                    continue
            freed = read(others, found.pattern.nnz, found.reads_amounts)
        except TooDense:
            continue
        found = found._replace(pinned=freed.pinned, is_unsteady=freed.is_unsteady)
    return found


def read_pattern(
    program: Program,
    integers: Mapping[int, np.ndarray],
    limit: int,
    reads_amounts: bool = False,
    doubts_rounding: bool = True,
    shortcut: Shortcut | None = None,
    ignored: Set[int] = frozenset(),
) -> Detection[Any]:
    """The pattern of a scalar's Hessian, or of the Jacobian of some arrays, by the first input."""
    x, order = program.inputs[0], 1 if program.outputs[0].shape else 2
    walk = Walk(Tape(x.size), limit, reads_amounts, order, doubts_rounding, ignored)
    reading, run = walk.reading, partial(walk.run, program)
    if shortcut and shortcut.pinned.issubset(integers):
        reading.consulted |= shortcut.pinned
        run = partial(shortcut.run, walk)
    inputs = [
        AbstractValue.labelled(walk.tape.variables()),
        *(AbstractValue(v.shape) for v in program.inputs[1:]),
    ]
    for k, array in integers.items():
        inputs[k] = AbstractValue(
            array.shape, known=KnownValue(array, frozenset([k]), array.dtype != bool)
        )
    results = np.concatenate([walk.labels(value).ravel() for value in run(inputs)])
    try:
        find: Any = hessian_pattern if order == 2 else jacobian_entries
        pattern, main_cause = find(walk.tape, results, limit)
    except TooDense as error:
        notes = [*map(unknown_primitive, reading.unknown.values()), *reading.notes]
        raise TooDense(" ".join([str(error), *notes])) from None
    pinned = {k: integers[k] for k in sorted(reading.consulted)}
    return Detection(
        program,
        pattern,
        pinned,
        reading.is_unsteady,
        list(reading.unknown.values()),
        main_cause,
        reads_amounts,
        pattern.nnz > walk.tape.n * (walk.tape.n if order == 2 else results.size) / 2,
        reading.bad_indices,
    )


def unknown_primitive(op: Op) -> str:
    return (
        f"Detection has no rule for the primitive {op.name!r} at {op.location}, so it takes all "
        "its operands to interact. If that is too dense, pass pattern=."
    )
