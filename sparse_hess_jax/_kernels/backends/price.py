"""By how much kernels should beat plain coloring, in the nanoseconds of `work`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..._program.program import Program
from ..._program.work import ONE_AT_A_TIME, probe_work, tangent_work, work
from ..graph.nodes import DATA, TABLE, VARIABLE, Node
from ..unroll.kernel import Kernel, Unrolled


class _Rates(NamedTuple):
    """Fitted to the benchmarks. All but the last are for each term."""

    operation: float
    read: float
    # An entry that is added to its own sum, and one that all terms add to the same sum.
    scattered: float
    summed: float
    # What an operation costs whatever its length. XLA makes a loop of about every tenth.
    start: float
    slow: Mapping[str, float]


_IN_JAX = _Rates(0.3, 1.0, 3.0, 0.5, 50.0, ONE_AT_A_TIME)
_NATIVE = _Rates(0.07, 0.5, 0.9, 0.07, 0.5, {})
# Without native code, terms with this few probes cost about their arithmetic. The term route
# then sums them on all cores, where a scatter-add has one. A wider term would need more.
FEW_PROBES = 2
_MOST_ENTRIES_FOR_FEW_PROBES = 10


def is_mostly_assembly(unrolled: Unrolled) -> bool:
    return all(
        _IN_JAX.operation * kernel.operations < _IN_JAX.scattered * len(kernel.entries)
        and len(kernel.entries) <= _MOST_ENTRIES_FOR_FEW_PROBES
        for kernel in unrolled.kernels
    )


class Price(NamedTuple):
    kernels: float
    # Of one probe: of the terms that are left, and of the whole program.
    rest_probe: float
    whole_probe: float

    @classmethod
    def of(cls, unrolled: Unrolled, program: Program, is_native: bool) -> "Price":
        rates, data = _NATIVE if is_native else _IN_JAX, unrolled.data
        own = sum(_price(kernel, rates) for kernel in unrolled.kernels)
        rest = _probe_price(unrolled.rest) if unrolled.rest else 0.0
        return cls(own + work(data, len(data.inputs)), rest, _probe_price(program))

    def beats_probing(self, times: float, probes: Callable[[], int]) -> bool:
        if not self.rest_probe and times * self.kernels < self.whole_probe:
            return True
        try:
            count = probes()
        except ValueError:
            # The whole matrix needs more probes than the limits allow.
            return True
        return times * (self.kernels + count * self.rest_probe) < count * self.whole_probe


def _probe_price(program: Program) -> float:
    (result,) = program.outputs
    return tangent_work(program) if result.shape else probe_work(program, 1)


def _price(kernel: Kernel, rates: _Rates) -> float:
    shared: set[Node] = set()
    each = 0.0
    for node in kernel.plain_nodes:
        if node.name in (VARIABLE, DATA):
            is_shared = (node.detail if node.name == VARIABLE else node.detail[1]).is_shared
        else:
            is_shared = node.name != TABLE and shared.issuperset(node.operands)
        if is_shared:
            shared.add(node)
        else:
            each += rates.slow.get(node.name, rates.operation) if node.operands else rates.read
    each += sum(
        rates.summed if e.row.is_shared and e.col.is_shared else rates.scattered
        for e in kernel.entries
    )
    return kernel.terms * each + rates.start * kernel.operations
