"""A rough price for running a program once, in nanoseconds on a CPU. Only ratios are used."""

from .moves import MOVES, summed_length
from .program import Op, Program

# For each element, fitted to the benchmarks. Indexed access gets no vector instructions.
_ELEMENTWISE = 0.25
_BY_PREFIX = {"gather": 2.0, "scatter": 2.0, "reduce": 0.5, "cum": 1.0, "sort": 10.0, "fft": 5.0}
_MULTIPLY_ADD = 0.15
# XLA calls the system for these, element by element.
ONE_AT_A_TIME = {"sin": 8.0, "cos": 8.0}
# A probe passes over the objective forward and back, and writes one value for each variable.
_PASSES = 2.0
_PER_VARIABLE = 1.0
# These estimates are rough, so a route must promise this much before plain coloring is given up.
LEAST_GAIN = 1.25


def work(program: Program, varying_inputs: int) -> float:
    """The work that depends on the first `varying_inputs` inputs, and so is done by each probe."""
    varying = program.downstream(program.inputs[:varying_inputs])
    return sum(_price(op) for op in program.ops if op.outputs[0] in varying)


def probe_work(program: Program) -> float:
    """That of one product with a scalar's Hessian or a vector's Jacobian, by the first input."""
    x, (result,) = program.inputs[0], program.outputs
    if result.shape:
        return work(program, 1) + _PER_VARIABLE * (x.size + result.size)
    return _PASSES * work(program, 1) + _PER_VARIABLE * x.size


def _price(op: Op) -> float:
    inner = op.bodies
    if inner and not op.name.startswith("scatter"):
        return op.params.get("length", 1) * sum(work(p, len(p.inputs)) for p in inner)
    produced = sum(var.size for var in op.outputs)
    if op.name == "dot_general":
        return produced * (1 + _MULTIPLY_ADD * summed_length(op))
    if op.name in ("reshape", "squeeze"):
        return 0.0
    if op.name in MOVES or op.name == "gather":
        return produced * _BY_PREFIX.get(op.name, _ELEMENTWISE)
    if op.name in ONE_AT_A_TIME:
        return produced * ONE_AT_A_TIME[op.name]
    rate = next((r for prefix, r in _BY_PREFIX.items() if op.name.startswith(prefix)), _ELEMENTWISE)
    return rate * max(produced, *(var.size for var in op.inputs))
