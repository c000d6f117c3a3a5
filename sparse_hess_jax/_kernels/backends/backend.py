"""What a back end must do: say whether it applies, price a kernel, and emit it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Protocol

import jax
import numpy as np

from ..._program.program import Var
from ..graph.nodes import DATA, TABLE, VARIABLE, Node
from ..graph.summation import Summation
from ..unroll.kernel import Kernel


class Emitted(Protocol):
    """A summation as a function of its inputs. It is a pytree."""

    @property
    def inputs(self) -> Sequence[Var]: ...

    def __call__(self, *operands: jax.Array) -> jax.Array: ...


class UnitCosts(NamedTuple):
    """Nanoseconds, fitted to the benchmarks. All but `start` are for each term."""

    operation: float
    read: float
    # An entry that is added to its own sum, and one that all terms add to the same sum.
    scattered: float
    summed: float
    # What an operation costs whatever its length. XLA makes a loop of about every tenth.
    start: float
    # The operations that cost more than most.
    slow: Mapping[str, float]


class Backend(ABC):
    rates: ClassVar[UnitCosts]
    # Whether it runs faster when terms that add to the same sums lie next to each other.
    wants_sorted_terms: ClassVar[bool] = False
    # Whether its prices are close enough that `tune` may skip the routes that are far dearer.
    has_reliable_prices: ClassVar[bool] = False

    @abstractmethod
    def obstacle(self, dtype: np.dtype) -> str:
        """Why it does not apply to variables of this dtype, or nothing."""

    @abstractmethod
    def emit(self, summation: Summation) -> Emitted: ...

    @property
    @abstractmethod
    def description(self) -> str:
        """Its part of an engine's `repr`."""

    def price(self, kernel: Kernel) -> float:
        """In nanoseconds. What all terms share is computed once, and so is free."""
        rates, each = self.rates, 0.0
        shared: set[Node] = set()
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
            rates.summed if entry.row.is_shared and entry.col.is_shared else rates.scattered
            for entry in kernel.entries
        )
        return kernel.terms * each + rates.start * kernel.operations
