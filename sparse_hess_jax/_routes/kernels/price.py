"""Whether kernels should beat plain coloring, in the nanoseconds of `work`."""

from ..._coloring import quietly_color
from ..._program.work import LEAST_GAIN, ONE_AT_A_TIME, probe_work, work
from ..interface import Problem
from .graph import DATA, TABLE, VARIABLE, Node
from .kernel import Kernel, Unrolled

# For each term, fitted to the benchmarks: an operation, a leaf that is read, an entry that is
# added to its own sum, and one that all terms add to the same sum.
_OPERATION = 0.3
_READ = 1.0
_SCATTERED = 3.0
_SUMMED = 0.5
# What an operation costs whatever its length. XLA makes a loop of about every tenth.
_PER_OPERATION = 50.0
# Terms with this few probes cost about their arithmetic. The term route then sums them on all
# cores, where a scatter-add has one. A wider term than this would not come down to so few.
FEW_PROBES = 2
_MOST_ENTRIES_FOR_FEW_PROBES = 10


def is_mostly_assembly(unrolled: Unrolled) -> bool:
    return all(
        _OPERATION * kernel.operations < _SCATTERED * len(kernel.entries)
        and len(kernel.entries) <= _MOST_ENTRIES_FOR_FEW_PROBES
        for kernel in unrolled.kernels
    )


def kernels_pay(problem: Problem, unrolled: Unrolled) -> bool:
    assert problem.detection is not None
    program, kind = problem.detection.program, problem.options.coloring
    # One greedy pass tells the count well enough, and spares the search.
    colors = quietly_color(problem.structure.pattern, kind, ordering="auto", effort=0).num_colors
    price = sum(map(_price, unrolled.kernels)) + work(unrolled.data, len(program.inputs))
    if unrolled.rest is not None:
        price += colors * probe_work(unrolled.rest, 1)
    return LEAST_GAIN * price < colors * probe_work(program, 1)


def _price(kernel: Kernel) -> float:
    shared: set[Node] = set()
    each = 0.0
    for node in kernel.nodes:
        if node.name in (VARIABLE, DATA):
            is_shared = (node.detail if node.name == VARIABLE else node.detail[1]).is_shared
        else:
            is_shared = node.name != TABLE and shared.issuperset(node.operands)
        if is_shared:
            shared.add(node)
        else:
            each += ONE_AT_A_TIME.get(node.name, _OPERATION) if node.operands else _READ
    each += sum(
        _SUMMED if e.row.is_shared and e.col.is_shared else _SCATTERED for e in kernel.entries
    )
    return kernel.terms * each + _PER_OPERATION * kernel.operations
