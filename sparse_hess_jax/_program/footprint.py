"""What one run of a program asks of memory."""

from typing import NamedTuple

from .program import Program, Var

CALLBACKS = ("pure_callback", "io_callback")

# Operations whose operands or results XLA keeps in memory. The rest fuse into their readers.
_UNFUSED = ("scatter", "gather", "dot_", "conv_", "reduce_", "cum", "sort", "fft")
_OPAQUE = ("scan", "while", "cond", "lu", "cholesky", "triangular_solve", "custom_linear_solve")


class Footprint(NamedTuple):
    peak_bytes: int
    unfused_bytes: int
    calls_host: bool


def footprint(program: Program) -> Footprint:
    """Counts only what depends on the inputs: the rest is shared by all probes."""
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
