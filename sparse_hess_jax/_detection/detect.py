"""Detects the Hessian or Jacobian pattern of a program, and the arguments that it rests on.

The variables are the program's first input. `integers` maps the positions of integer and boolean
inputs to their values. Such an input is "pinned" if the pattern rests on its values, so that later
calls must keep them. `limit` is the most entries that a pattern may have.

A "walk" runs the program on labels, which are nodes of a dependency graph, in place of numbers.
"""

from collections.abc import Callable, Collection, Mapping, Set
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

PatternType = TypeVar("PatternType", Pattern, Entries)
# A pattern counts as dense once more than this share of the matrix is in it.
_DENSE_SHARE = 0.5


class Detection(NamedTuple, Generic[PatternType]):
    """A detected pattern, with the program and the assumptions for which it holds."""

    program: Program
    pattern: PatternType
    # The inputs that must keep their values for the pattern to hold.
    pinned: dict[int, np.ndarray]
    # Whether the pattern rests on a value that compiled code may round another way.
    depends_on_rounding: bool
    # One operation for each primitive that has no rule.
    unknown: list[Op]
    # Returns a phrase that names the operation that adds the most entries.
    main_cause: Callable[[], str]
    # Whether zeros in integer counts or weights were taken as zeros for the pattern.
    trusts_zero_weights: bool
    # Whether the pattern holds more than half of the matrix's entries.
    is_dense: bool
    # The warning for a known index that is out of range, if there is one.
    bad_indices: str


class Shortcut(NamedTuple):
    """A quicker way to walk a program, which holds while the `pinned` inputs keep their values.

    `run` takes the place of `Walk.run` for that program.
    """

    pinned: set[int]
    run: Callable[[Walk, list[AbstractValue]], list[AbstractValue]]


def detect(
    program: Program,
    integers: Mapping[int, np.ndarray],
    limit: int,
    shortcut: Shortcut | None = None,
    kept: Collection[int] = (),
) -> tuple[Program, Detection[Any]]:
    """Returns the program to evaluate from now on, and the detection of its first result.

    The pattern is the Hessian's for a scalar result, and the Jacobian's for a vector. If inputs are
    pinned, the returned program holds as constants the indices and masks that `program` computes
    from known values in floating point. Detection and evaluation then see the same values. The
    inputs in `kept` are pinned even if the pattern does not rest on them.
    """
    detection = _with_fewest_pinned(program.first_result(), integers, limit, shortcut)
    detection = detection._replace(pinned=detection.pinned | {k: integers[k] for k in kept})
    if detection.pinned:
        program = settle(program, detection.pinned)
    if not detection.depends_on_rounding:
        return program, detection._replace(program=program.first_result())
    repeated = read_pattern(
        program.first_result(), detection.pinned, limit, detection.trusts_zero_weights
    )
    return program, repeated._replace(pinned=detection.pinned)


def helpful_constants(
    program: Program,
    integers: Mapping[int, np.ndarray],
    floats: Mapping[int, ArrayLike],
    limit: int,
) -> list[int]:
    """Returns the floating inputs whose values, if fixed, would make a dense pattern sparse."""
    # An array of all zeros is taken as a placeholder for values yet to come.
    data = {k: np.asarray(a, program.inputs[k].dtype) for k, a in floats.items() if np.any(a)}
    if not data:
        return []
    try:
        detection = read_pattern(
            program.first_result(), {**integers, **data}, limit, True, doubts_rounding=False
        )
    except TooDense:
        return []
    return [] if detection.is_dense else [k for k in detection.pinned if k in data]


def _with_fewest_pinned(
    program: Program, integers: Mapping[int, np.ndarray], limit: int, shortcut: Shortcut | None
) -> Detection[Any]:
    """Detects the pattern, and pins only those `integers` that make it smaller.

    Each input whose values were used is tried as unknown, and stays pinned if the pattern then
    grows.
    """
    read = partial(read_pattern, program, doubts_rounding=False, shortcut=shortcut)
    try:
        detection = read(integers, limit)
    except TooDense:
        if not integers:
            raise
        detection = None
    if detection is None or (detection.is_dense and integers):
        # Zeros in integer weights count as chance, unless nothing else makes the Hessian sparse.
        detection = read(integers, limit, trusts_zero_weights=True)

    read = partial(read, expected=detection.pattern)
    for k in list(detection.pinned):
        other_pinned = {
            position: array for position, array in detection.pinned.items() if position != k
        }
        try:
            if (
                shortcut
                and k in shortcut.pinned
                and (ignored := shortcut.pinned & set(other_pinned))
            ):
                # This quickly gives a part of the pattern, which is usually enough to show growth.
                partial_detection = read(
                    other_pinned,
                    detection.pattern.nnz,
                    detection.trusts_zero_weights,
                    ignored=ignored,
                )
                if (partial_detection.pattern | detection.pattern).nnz > detection.pattern.nnz:
                    continue
            without_k = read(other_pinned, detection.pattern.nnz, detection.trusts_zero_weights)
        except TooDense:
            continue
        detection = detection._replace(
            pinned=without_k.pinned, depends_on_rounding=without_k.depends_on_rounding
        )
    return detection


def read_pattern(
    program: Program,
    integers: Mapping[int, np.ndarray],
    limit: int,
    trusts_zero_weights: bool = False,
    doubts_rounding: bool = True,
    shortcut: Shortcut | None = None,
    ignored: Set[int] = frozenset(),
    expected: Pattern | Entries | None = None,
) -> Detection[Any]:
    """Runs the program once on labels, and returns its pattern by the first input.

    The pattern is the Hessian's if the first result is a scalar, and otherwise the Jacobian's of
    all results. Every input whose values were used is pinned. `trusts_zero_weights`,
    `doubts_rounding` and `ignored` are settings of the `Walk`, and are explained there. A caller
    that only asks whether the pattern outgrows an `expected` one gets `TooDense` sooner, and
    without its cause.
    """
    x, order = program.inputs[0], 1 if program.outputs[0].shape else 2
    walk = Walk(Tape(x.size), limit, trusts_zero_weights, order, doubts_rounding, ignored)
    findings, run = walk.findings, partial(walk.run, program)
    if shortcut and shortcut.pinned.issubset(integers):
        findings.consulted |= shortcut.pinned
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
        pattern, main_cause = find(walk.tape, results, limit, expected)
    except TooDense as error:
        notes = [*map(unknown_primitive, findings.unknown.values()), *findings.notes]
        raise TooDense(" ".join([str(error), *notes])) from None
    pinned = {k: integers[k] for k in sorted(findings.consulted)}
    return Detection(
        program,
        pattern,
        pinned,
        findings.depends_on_rounding,
        list(findings.unknown.values()),
        main_cause,
        trusts_zero_weights,
        pattern.nnz > _DENSE_SHARE * x.size * (x.size if order == 2 else results.size),
        findings.bad_indices,
    )


def unknown_primitive(op: Op) -> str:
    """Returns the message for a primitive that has no detection rule."""
    return (
        f"Detection has no rule for the primitive {op.name!r} at {op.location}, so it takes all "
        "its operands to interact. If that is too dense, pass pattern=."
    )
