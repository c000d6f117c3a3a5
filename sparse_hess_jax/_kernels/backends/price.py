"""By how much kernels should beat plain coloring, in the nanoseconds of `work`."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from ..._program.program import Program
from ..._program.work import probe_work, work
from ..unroll.kernel import Unrolled
from .backend import Backend


class CostEstimate(NamedTuple):
    kernels: float
    # Of one probe: of the terms that are left, and of the whole program.
    rest_probe: float
    whole_probe: float
    # Of all the probes of the terms that are left, if those can be set apart.
    by_term: float

    @classmethod
    def of(
        cls, unrolled: Unrolled, program: Program, backend: Backend, by_term: float | None
    ) -> "CostEstimate":
        own, data = sum(map(backend.price, unrolled.kernels)), unrolled.data
        rest = probe_work(unrolled.rest) if unrolled.rest else 0.0
        return cls(own + work(data, len(data.inputs)), rest, probe_work(program), by_term or inf)

    def beats_probing(self, times: float, least_probes: float, probes: Callable[[], int]) -> bool:
        """Counting the probes takes a coloring, which a lower bound on them often spares."""

        def beats(count: float) -> bool:
            rest = min(count * self.rest_probe, self.by_term)
            return times * (self.kernels + rest) < count * self.whole_probe

        try:
            return beats(least_probes) or beats(probes())
        except ValueError:
            # The whole matrix needs more probes than the limits allow.
            return True
