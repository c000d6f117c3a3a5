"""The Hessian pattern of a program, and the arguments that it depends on."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from .._pattern import Pattern
from .._program.program import Op, Program, unflatten
from . import rules  # noqa: F401
from .sparsity import TooDense, hessian_pattern
from .tape import Tape
from .walk import Known, Value, Walk


class Detection(NamedTuple):
    program: Program
    pattern: Pattern
    diagonal: np.ndarray
    # The inputs that must keep their values for the pattern to hold.
    pinned: dict[int, np.ndarray]
    unknown: list[Op]
    main_cause: Callable[[], str]

    @property
    def is_dense(self) -> bool:
        return self.pattern.nnz > self.pattern.n**2 / 2


def detect(program: Program, integers: Mapping[int, np.ndarray], limit: int) -> Detection:
    """The first input is x. Only those `integers` that make the pattern smaller are pinned."""
    reads_amounts = False
    try:
        found = read_pattern(program, integers, limit)
    except TooDense:
        if not integers:
            raise
        found = None
    if found is None or (found.is_dense and integers):
        # Zeros in integer weights are chance, unless nothing else makes the Hessian sparse.
        reads_amounts = True
        found = read_pattern(program, integers, limit, reads_amounts)

    for k in list(found.pinned):
        others = {position: array for position, array in found.pinned.items() if position != k}
        try:
            freed = read_pattern(program, others, found.pattern.nnz, reads_amounts)
        except TooDense:
            continue
        found = found._replace(pinned=freed.pinned)
    return found


def read_pattern(
    program: Program,
    integers: Mapping[int, np.ndarray],
    limit: int,
    reads_amounts: bool = False,
    varying: int = 1,
) -> Detection:
    """The pattern of any sum of the results, by the first `varying` inputs."""
    variables = program.inputs[:varying]
    walk = Walk(Tape(sum(var.size for var in variables)), limit, reads_amounts)
    inputs = [Value(var.shape) for var in program.inputs]
    inputs[:varying] = map(Value.labelled, unflatten(walk.tape.variables(), variables))
    for k, array in integers.items():
        inputs[k] = Value(array.shape, known=Known(array, frozenset([k]), array.dtype != bool))
    results = np.concatenate([walk.labels(value).ravel() for value in walk.run(program, inputs)])
    try:
        pattern, diagonal, main_cause = hessian_pattern(walk.tape, results, limit)
    except TooDense as error:
        notes = [*map(unknown_primitive, walk.unknown.values()), *walk.notes]
        raise TooDense(" ".join([str(error), *notes])) from None
    pinned = {k: integers[k] for k in sorted(walk.consulted)}
    return Detection(program, pattern, diagonal, pinned, list(walk.unknown.values()), main_cause)


def unknown_primitive(op: Op) -> str:
    return (
        f"Detection has no rule for the primitive {op.name!r} at {op.location}, so it takes all "
        "its operands to interact. If that is too dense, pass pattern=."
    )
