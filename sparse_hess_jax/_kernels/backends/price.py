"""By how much kernels should beat plain coloring, in the nanoseconds of `work`."""

from collections.abc import Callable
from typing import NamedTuple

from ..._program.program import Program
from ..._program.work import probe_work, tangent_work, work
from ..unroll.kernel import Unrolled
from .backend import Backend


class Price(NamedTuple):
    kernels: float
    # Of one probe: of the terms that are left, and of the whole program.
    rest_probe: float
    whole_probe: float

    @classmethod
    def of(cls, unrolled: Unrolled, program: Program, backend: Backend) -> "Price":
        own, data = sum(map(backend.price, unrolled.kernels)), unrolled.data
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
