"""The back end for accelerators, in plain JAX operations.

A summation adds the results of many terms into sums. Here one fused loop writes the distinct
results of all terms into a vector, and a few gathers form the sums from that. On a GPU, each launch
takes as long as reading several megabytes, so the number of launches must not grow with a term's
number of entries.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.xla import STATIC, Array, opaque
from ..._program.program import Var
from ..graph.nodes import DOT, Node
from ..graph.stages import in_stages
from ..graph.summation import Summand, Summation, invariant, without_recomputation
from ..unroll.kernel import Kernel
from .backend import Backend, Emitted, UnitCosts
from .emit_jax import JaxKernel
from .gathers import Addends, Gathers
from .in_jax import JaxSummation
from .jax_products import is_written_out

# Gathers hold a code and a value for each result of each term. Past this many, which take 6 GB in
# float64, the results are scattered as they are computed.
_MOST_ADDENDS = 2**29
# If XLA fuses a kernel with the joining of its results, it computes each result on its own. To
# store them first costs one more copy of each, which takes as long as this many operations.
_COPYING = 40
# The price of a dot product that is not written out, whose operands and result pass through memory.
_STORED_PRODUCT = 10.0
# The kinds of a kernel's results, in the order of `_Block`.
_PER_TERM, _TOTAL, _SHARED = range(3)


@dataclass(frozen=True)
class GpuBackend(Backend):
    """Emits plain JAX code that XLA fuses into a few launches."""

    # A price is compared only with that of probing, so these are in the units of `work`. One unit
    # is about 3.5 picoseconds in XLA's model of an H100. Both routes end with the same gather.
    rates = UnitCosts(operation=0.1, read=1.0, scattered=2.0, summed=1.3, start=0.0, slow={})
    # XLA takes about two milliseconds to compile each operation.
    most_operations = 12_000

    def obstacle(self, dtype: np.dtype) -> str:
        return ""

    def price(self, kernel: Kernel) -> float:
        products = (group for group in in_stages(kernel.plain_nodes) if group[0].name == DOT)
        stored = sum(len(group) for group in products if not is_written_out(group))
        return super().price(kernel) + _STORED_PRODUCT * stored * kernel.terms * kernel.repeats

    def emit(self, summation: Summation) -> Emitted:
        addends = sum(summand.terms * len(summand.results) for summand in summation.summands)
        fits = 0 < addends <= _MOST_ADDENDS
        return GatheredSummation.of(summation) if fits else JaxSummation.of(summation)

    @property
    def description(self) -> str:
        return "in JAX for an accelerator"


class _Block(NamedTuple):
    """A kernel whose distinct results fill one stretch of the values, in three kinds."""

    kernel: JaxKernel
    # The first results give one value for each term, and the next give their total over all terms.
    # The others are the same for all terms, and give one value.
    per_term: int
    totals: int
    # Whether all results are stored before they are joined.
    is_stored: bool

    def values(self, arrays: Mapping[Var, jax.Array], lookups: Sequence[Array]) -> list[jax.Array]:
        terms, end = self.kernel.terms, self.per_term + self.totals
        if self.kernel.is_stacked:
            rows = self.kernel.stacked(arrays, lookups, None, self.is_stored)
            rows = jnp.broadcast_to(rows.reshape(len(rows), -1), (len(rows), terms))
            per_term, to_add, shared = jnp.split(rows, [self.per_term, end])
            return [per_term.ravel(), to_add.sum(axis=1), shared[:, 0]]
        results = self.kernel.run(arrays, lookups, None)
        results = opaque(results) if self.is_stored else results
        values = [jnp.broadcast_to(result, terms) for result in results[: self.per_term]]
        if added := results[self.per_term : end]:
            rows = jnp.stack(jnp.broadcast_arrays(*added))
            values.append(rows.sum(axis=1) if rows.ndim == 2 else terms * rows)
        return [*values, *(result.reshape(1) for result in results[end:])]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class GatheredSummation:
    """A summation as a JAX function. Its index arrays and tables are the leaves of a pytree."""

    inputs: tuple[Var, ...] = field(metadata=STATIC)
    blocks: tuple[_Block, ...] = field(metadata=STATIC)
    # The positions and tables that the kernels read.
    lookups: tuple[Array, ...]
    gathers: Gathers

    @classmethod
    def of(cls, summation: Summation) -> Self:
        lookups: list[np.ndarray] = []
        blocks, parts, size = [], [], 0
        for summand in map(without_recomputation, summation.summands):
            # A result is computed without its minus sign, so that both signs share one vector.
            nodes = [node.operands[0] if node.name == "neg" else node for node in summand.results]
            shared, targets = invariant(summand.nodes), summand.sums_by_term()
            kinds = [
                _TOTAL if not sums.ndim else _SHARED if node in shared else _PER_TERM
                for node, sums in zip(nodes, targets, strict=True)
            ]
            firsts: dict[tuple[int, Node], int] = {}
            for key in sorted(dict.fromkeys(zip(kinds, nodes, strict=True)), key=itemgetter(0)):
                firsts[key], size = size, size + (summand.terms if key[0] == _PER_TERM else 1)
            for kind, node, result, sums in zip(
                kinds, nodes, summand.results, targets, strict=True
            ):
                step = int(kind == _PER_TERM)
                parts.append(Addends(np.atleast_1d(sums), firsts[kind, node], step, node != result))
            distinct = replace(summand, results=[node for _, node in firsts])
            counts = Counter(kind for kind, _ in firsts)
            kernel, is_stored = JaxKernel(distinct, lookups), _repeated_work(distinct) > _COPYING
            blocks.append(_Block(kernel, counts[_PER_TERM], counts[_TOTAL], is_stored))
        gathers = Gathers.of(parts, size, summation.count, summation.sources)
        return cls(tuple(summation.inputs), tuple(blocks), tuple(lookups), gathers)

    def __call__(self, *operands: jax.Array) -> jax.Array:
        arrays = dict(zip(self.inputs, operands, strict=True))
        values = [part for block in self.blocks for part in block.values(arrays, self.lookups)]
        return self.gathers(jnp.concatenate(values))


def _repeated_work(summand: Summand) -> float:
    """Returns the further operations for each result, if none shares any work with the others."""
    shared, results = invariant(summand.nodes), dict.fromkeys(summand.results)
    # For each node, the results that need it, as the bits of an integer.
    readers = defaultdict(int, {node: 1 << k for k, node in enumerate(results)})
    for node in reversed(summand.nodes):
        for operand in node.operands:
            readers[operand] |= readers[node]
    repeats = (readers[node].bit_count() - 1 for node in summand.nodes if node not in shared)
    return sum(repeats) / len(results)
