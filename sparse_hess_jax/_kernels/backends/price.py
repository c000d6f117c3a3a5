"""Estimates whether kernels are faster than coloring and probing the whole matrix.

A kernel is scalar code for the derivatives of many like terms, and a probe is one product with the
matrix. "The rest" are the terms that could not be unrolled into kernels, and so must be probed in
any case.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from ..._program.program import Program
from ..._program.work import probe_work, work
from ..unroll.kernel import Unrolled
from .backend import Backend


class CostEstimate(NamedTuple):
    """Estimated run times, in nanoseconds as `work` counts them."""

    # The time of all kernels, including the data arrays that they read.
    kernels: float
    # The time of one probe of the rest, and of one probe of the whole program.
    rest_probe: float
    whole_probe: float
    # The time to probe the rest term by term. It is infinite if the terms cannot be set apart.
    by_term: float

    @classmethod
    def of(
        cls, unrolled: Unrolled, program: Program, backend: Backend, by_term: float | None
    ) -> "CostEstimate":
        code_time, data = sum(map(backend.price, unrolled.kernels)), unrolled.data
        rest = probe_work(unrolled.rest) if unrolled.rest else 0.0
        return cls(
            code_time + work(data, len(data.inputs)), rest, probe_work(program), by_term or inf
        )

    def beats_probing(self, times: float, least_probes: float, probes: Callable[[], int]) -> bool:
        """Returns whether kernels should be more than `times` times as fast as probing alone.

        `probes` counts the probes, which takes a coloring. It is called only if the lower bound
        `least_probes` does not settle the question.
        """

        def beats(count: float) -> bool:
            rest = min(count * self.rest_probe, self.by_term)
            return times * (self.kernels + rest) < count * self.whole_probe

        try:
            return beats(least_probes) or beats(probes())
        except ValueError:
            # The whole matrix needs more probes than the limits allow.
            return True
