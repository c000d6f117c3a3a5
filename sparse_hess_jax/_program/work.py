"""Estimates the time of one run of a program, in nanoseconds on a CPU.

The estimates are rough, and only their ratios are used. A probe is one product of a Hessian or
Jacobian with a vector.
"""

from .._base.device import platform
from .moves import MOVES, summed_length
from .program import Op, Program

# The times for one element, fitted to the benchmarks. Indexed access is slow because it gets no
# vector instructions.
_ELEMENTWISE = 0.25
_BY_PREFIX = {"gather": 2.0, "scatter": 2.0, "reduce": 0.5, "cum": 1.0, "sort": 10.0, "fft": 5.0}
_MULTIPLY_ADD = 0.15
# A matrix product that forms few sums leaves most of a GPU's cores idle. Below this many sums, it
# costs this much more for each element of the matrix.
_FEW_SUMS, _ON_FEW_CORES = 128, 2.0
# XLA calls the system's math library for these functions, one element at a time.
ONE_AT_A_TIME = {"sin": 8.0, "cos": 8.0}
# A probe passes over the objective forward and back, and writes one value for each variable.
_PASSES = 2.0
_PER_VARIABLE = 1.0
# The estimated speed-up that another way to compute the matrix must promise before it replaces
# plain coloring. The margin allows for the roughness of the estimates.
LEAST_GAIN = 1.25


def work(program: Program, varying_inputs: int) -> float:
    """Returns the time of the operations that depend on the first `varying_inputs` inputs.

    These are the operations that each probe has to repeat.
    """
    varying = program.downstream(program.inputs[:varying_inputs])
    return sum(_price(op) for op in program.ops if op.outputs[0] in varying)


def probe_work(program: Program) -> float:
    """Returns the time of one probe of a scalar's Hessian or a vector's Jacobian.

    The derivative is taken by the program's first input.
    """
    x, (result,) = program.inputs[0], program.outputs
    if result.shape:
        return work(program, 1) + _PER_VARIABLE * (x.size + result.size)
    idle = 0.0 if platform() == "cpu" else _ON_FEW_CORES * _summed_on_few_cores(program)
    return _PASSES * work(program, 1) + _PER_VARIABLE * x.size + idle


def _summed_on_few_cores(program: Program) -> int:
    """Returns the size of the matrices whose products form few sums in the program's gradient."""
    varying = program.downstream(program.inputs[:1])
    return sum(
        max(var.size for var in op.inputs)
        for op in program.ops
        if op.name == "dot_general"
        and any(var in varying and var.size < _FEW_SUMS for var in op.inputs)
    )


def _price(op: Op) -> float:
    """Returns the time of one operation, including the programs that it holds."""
    bodies = op.bodies
    if bodies and not op.name.startswith("scatter"):
        return op.params.get("length", 1) * sum(work(body, len(body.inputs)) for body in bodies)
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
