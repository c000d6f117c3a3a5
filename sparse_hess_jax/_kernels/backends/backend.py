"""The interface of a back end, which turns a summation into a function that JAX can call.

A summation runs scalar code for many terms, and adds the results into sums. A kernel is the scalar
code of one group of terms, and its price is its estimated run time.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Protocol

import jax
import numpy as np

from ..._program.program import Var
from ..graph.nodes import DATA, TABLE, VARIABLE, Node
from ..graph.summation import Summation, costs
from ..unroll.kernel import Kernel


class Emitted(Protocol):
    """A summation as a function of its inputs. The function is also a pytree."""

    @property
    def inputs(self) -> Sequence[Var]: ...

    def __call__(self, *operands: jax.Array) -> jax.Array: ...


class UnitCosts(NamedTuple):
    """A back end's costs in nanoseconds, fitted to the benchmarks.

    All costs but `start` are paid once for each term.
    """

    # The cost of an ordinary operation, and of reading a leaf.
    operation: float
    read: float
    # The cost of an entry that each term adds to its own sum, and of an entry that all terms add to
    # the same sum.
    scattered: float
    summed: float
    # The fixed cost of an operation, whatever the number of terms. XLA starts a loop for about
    # every tenth operation.
    start: float
    # The costs of the primitives that are slower than `operation`, by name.
    slow: Mapping[str, float]


class Backend(ABC):
    """A way to run summations. It says whether it applies, prices kernels, and emits code."""

    rates: ClassVar[UnitCosts]
    # The most operations that all kernels may hold together, which bounds the time to compile them.
    most_operations: ClassVar[int]
    # Whether the code runs faster when terms that add to the same sums lie next to each other.
    wants_sorted_terms: ClassVar[bool] = False
    # Whether the prices are so accurate that `tune` may skip routes that are priced far higher.
    has_reliable_prices: ClassVar[bool] = False

    @abstractmethod
    def obstacle(self, dtype: np.dtype) -> str:
        """Returns why the back end does not apply to variables of this dtype, or "" if it does."""

    @abstractmethod
    def emit(self, summation: Summation) -> Emitted: ...

    @property
    @abstractmethod
    def description(self) -> str:
        """The words that name this back end in an engine's `repr`."""

    def price(self, kernel: Kernel) -> float:
        """Returns the kernel's estimated run time in nanoseconds.

        A node that all terms share is computed once, and so adds nothing to the cost per term.
        """
        rates, cost_per_term, times = self.rates, 0.0, costs(kernel.plain_nodes)
        shared: set[Node] = set()
        for node in kernel.plain_nodes:
            if node.name in (VARIABLE, DATA):
                is_shared = node.lanes.is_shared
            else:
                is_shared = node.name != TABLE and shared.issuperset(node.operands)
            if is_shared:
                shared.add(node)
            elif node.operands:
                cost_per_term += rates.slow.get(node.name, rates.operation * times[node])
            else:
                cost_per_term += rates.read
        additions = sum(
            rates.summed if entry.row.is_shared and entry.col.is_shared else rates.scattered
            for entry in kernel.entries
        )
        cost_per_term = kernel.repeats * cost_per_term + additions
        return kernel.terms * cost_per_term + rates.start * kernel.operations
