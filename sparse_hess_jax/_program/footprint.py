"""Estimates the memory that one run of a program needs, so that batch sizes can be chosen."""

from typing import NamedTuple

from .program import Program, Var

CALLBACKS = ("pure_callback", "io_callback")

# The operations whose operands or results XLA keeps in memory, by the prefix of their name
# (`_UNFUSED`) or by their whole name (`_OPAQUE`). XLA fuses all others into their consumers.
_UNFUSED = ("scatter", "gather", "dot_", "conv_", "reduce_", "cum", "sort", "fft")
_OPAQUE = ("scan", "while", "cond", "lu", "cholesky", "triangular_solve", "custom_linear_solve")


class Footprint(NamedTuple):
    """The memory use of one run of a program."""

    # The most memory that is live at once, if nothing is fused.
    peak_bytes: int
    # The total size of the arrays around the operations that XLA does not fuse.
    unfused_bytes: int
    # Whether the program holds a host callback.
    calls_host: bool


def footprint(program: Program) -> Footprint:
    """Returns the memory use of the arrays that depend on the program's inputs.

    The other arrays are not counted, because a whole batch of runs shares them.
    """
    varying = program.downstream(program.inputs)
    last_use = program.last_uses()

    def total(arrays: list[Var]) -> int:
        return sum(var.size * var.dtype.itemsize for var in varying.intersection(arrays))

    live = peak = total(program.inputs)
    unfused = 0
    for op in program.ops:
        live += total(op.outputs)
        peak = max(peak, live)
        live -= total([var for var in op.inputs if last_use[var] is op])
        if op.name.startswith(_UNFUSED) or op.name in _OPAQUE:
            unfused += max(total(op.inputs), total(op.outputs))
    return Footprint(peak, unfused, program.uses(CALLBACKS))
