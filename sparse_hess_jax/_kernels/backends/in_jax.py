"""The back end that runs a summation as plain JAX code, on any device.

A summation adds the results of many terms into sums. A kernel is the code of one group of terms.

Vector operations compute the results of all terms, scatter-adds accumulate these into the sums, and
one gather reads the output from the sums. Short sums may be formed by gathers instead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ..._base.control_flow import fold
from ..._base.device import platform
from ..._base.sharding import own_share
from ..._base.xla import REUSED_BYTES, STATIC, Array, take, unfused
from ..._program.program import Var
from ..._program.work import ONE_AT_A_TIME
from ..graph.summation import DROPPED, Summation, without_recomputation
from .backend import Backend, UnitCosts
from .emit_jax import JaxKernel

# On a CPU, a kernel whose vectors would need fresh memory pages on every call runs in blocks of
# this size. Smaller blocks leave cores idle.
_BLOCK_BYTES = 8 * 2**20
# Each scatter is compiled separately, so short ones are joined until they reach this length.
_SHORTEST_SCATTER = 8_192
# Gathers run on all cores, whereas a scatter-add runs on one. But gathers need all values in memory
# at once, which pays only if a value is read `_LEAST_READS` times on average, as in a stencil of
# differences. Each length of sum is compiled separately, so `_LONGEST_GATHERED` limits the length.
_LEAST_READS, _LONGEST_GATHERED = 2, 8


@dataclass(frozen=True)
class JaxBackend(Backend):
    """The back end that emits plain JAX code. It always applies."""

    mesh: Mesh | None
    # Why no other back end was taken.
    reason: str

    rates = UnitCosts(
        operation=0.3, read=1.0, scattered=3.0, summed=0.5, start=50.0, slow=ONE_AT_A_TIME
    )
    # XLA takes about two milliseconds to compile each operation.
    most_operations = 12_000

    def obstacle(self, dtype: np.dtype) -> str:
        return ""

    def emit(self, summation: Summation) -> "JaxSummation":
        return JaxSummation.of(summation, self.mesh)

    @property
    def description(self) -> str:
        return f"in JAX as {self.reason}"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class JaxSummation:
    """A summation as a JAX function. Its index arrays and tables are the leaves of a pytree."""

    inputs: tuple[Var, ...] = field(metadata=STATIC)
    kernels: tuple[JaxKernel, ...] = field(metadata=STATIC)
    # For each kernel, which results are negations. Such a result is computed without its minus sign
    # and is then subtracted, which saves a vector.
    is_negated: tuple[tuple[bool, ...], ...] = field(metadata=STATIC)
    # The number of sums.
    count: int = field(metadata=STATIC)
    dtype: np.dtype = field(metadata=STATIC)
    # With a mesh, each device takes a share of the terms.
    mesh: Mesh | None = field(metadata=STATIC)
    # The positions and tables that the kernels read.
    lookups: tuple[Array, ...]
    # For each kernel and result, the sum that each term adds to.
    sums: tuple[tuple[Array, ...], ...]
    # The sum that each element of the output reads.
    sources: Array
    # If the sums are gathered, this replaces `sums`. For each length of sum, it holds the positions
    # of the values that each sum adds, and their signs.
    gathers: tuple[tuple[Array, Array], ...] = ()

    @classmethod
    def of(cls, summation: Summation, mesh: Mesh | None = None) -> Self:
        lookups: list[np.ndarray] = []
        kernels, is_negated = [], []
        for summand in map(without_recomputation, summation.summands):
            unsigned = [n.operands[0] if n.name == "neg" else n for n in summand.results]
            kernels.append(JaxKernel(replace(summand, results=unsigned), lookups))
            is_negated.append(tuple(node.name == "neg" for node in summand.results))
        scattering = cls(
            tuple(summation.inputs),
            tuple(kernels),
            tuple(is_negated),
            summation.count,
            summation.dtype,
            mesh,
            tuple(lookups),
            tuple(tuple(summand.sums_by_term()) for summand in summation.summands),
            summation.sources,
        )
        return (mesh is None and scattering._with_gathers()) or scattering

    def _with_gathers(self) -> Self | None:
        """Returns a version that forms the sums by gathers, or None if that would not pay."""
        # Each part is one result: its sum for each term, its offset among all values, and its sign.
        offsets, size, parts = dict[tuple[JaxKernel, int], int](), 0, []
        for kernel, sums, flags in zip(self.kernels, self.sums, self.is_negated, strict=True):
            for result, result_sums, is_negated in zip(kernel.results, sums, flags, strict=True):
                first = offsets.setdefault((kernel, result), size)
                size = max(size, first + kernel.terms)
                parts.append(
                    (np.broadcast_to(result_sums, kernel.terms), first, 1 - 2 * is_negated)
                )
        if not 0 < _LEAST_READS * size <= sum(part_sums.size for part_sums, *_ in parts):
            return None
        targets = np.concatenate([part_sums for part_sums, *_ in parts])
        lengths = np.bincount(targets, minlength=self.count)
        starts, lengths[DROPPED] = np.cumsum(lengths) - lengths, 0
        if lengths.max() > _LONGEST_GATHERED:
            return None
        order, by_length = np.argsort(targets, kind="stable"), np.argsort(lengths, kind="stable")
        values = np.concatenate(
            [np.arange(part_sums.size, dtype=np.int32) + first for part_sums, first, _ in parts]
        )
        signs = np.concatenate(
            [np.full(part_sums.size, sign, np.int8) for part_sums, _, sign in parts]
        )
        added = (order[starts[lengths == k] + np.arange(k)[:, None]] for k in np.unique(lengths))
        sources = np.argsort(by_length).astype(np.int32)[self.sources]
        gathers = tuple((values[addends], signs[addends]) for addends in added)
        return replace(self, sums=(), sources=sources, gathers=gathers)

    def __call__(self, *operands: jax.Array) -> jax.Array:
        arrays = dict(zip(self.inputs, operands, strict=True))
        if self.gathers:
            return unfused(take, self._sums_by_gathers(arrays), self.sources)
        total = jnp.zeros(self.count, self.dtype)
        for k in range(len(self.kernels)):
            total = self._add_kernel(total, k, arrays)
        if self.mesh is not None:
            total = jax.lax.psum(total, self.mesh.axis_names)
        return unfused(take, total, self.sources)

    def _sums_by_gathers(self, arrays: Mapping[Var, jax.Array]) -> jax.Array:
        """Returns all sums, formed by gathers and ordered by their length."""
        vectors: list[jax.Array] = []
        for kernel in self.kernels:
            distinct = dict(
                zip(kernel.results, kernel.run(arrays, self.lookups, None), strict=True)
            )
            vectors += (jnp.broadcast_to(result, kernel.terms) for result in distinct.values())
        values, totals = unfused(jnp.concatenate, vectors), []
        for positions, signs in self.gathers:
            terms = map(
                jnp.multiply, (take(values, row) for row in positions), signs.astype(self.dtype)
            )
            totals.append(sum(terms, jnp.zeros(positions.shape[1], self.dtype)))
        return jnp.concatenate(totals)

    def _add_kernel(self, total: jax.Array, k: int, arrays: Mapping[Var, jax.Array]) -> jax.Array:
        """Returns the sums in `total` with the results of kernel `k` added."""
        kernel = self.kernels[k]

        def add(total: jax.Array, chosen: jax.Array | None) -> jax.Array:
            within = None if chosen is None else jnp.minimum(chosen, kernel.terms - 1)
            results = kernel.run(arrays, self.lookups, within)
            return _add_terms(
                total, results, self.is_negated[k], self.sums[k], kernel.terms, chosen
            )

        if self.mesh is not None:
            return add(total, own_share(kernel.terms, self.mesh))
        vector_bytes = kernel.terms * kernel.width * total.dtype.itemsize
        if vector_bytes <= REUSED_BYTES or platform() != "cpu":
            return add(total, None)
        blocks = -(-vector_bytes // _BLOCK_BYTES)
        size = -(-kernel.terms // blocks)

        def add_block(total: jax.Array, first: jax.Array) -> jax.Array:
            return add(total, first + jnp.arange(size, dtype=jnp.int32))

        return fold(add_block, total, size * jnp.arange(blocks, dtype=jnp.int32))


def _add_terms(
    total: jax.Array,
    results: Sequence[jax.Array],
    is_negated: Sequence[bool],
    targets: Sequence[Array],
    terms: int,
    chosen: jax.Array | None,
) -> jax.Array:
    """Scatter-adds each of a kernel's `results` into `total`, at the sums in its `targets`.

    `chosen` holds the indices of the terms that `results` cover, and None means all terms. An index
    past the last term is padding, and adds nothing.
    """

    def of_chosen_terms(array: Array) -> jax.Array:
        return jnp.asarray(array) if chosen is None else take(jnp.asarray(array), within)

    length = terms if chosen is None else chosen.size
    within = jnp.arange(0) if chosen is None else jnp.minimum(chosen, terms - 1)
    indices: list[jax.Array] = []
    values: list[jax.Array] = []
    for k, (result, sums) in enumerate(zip(results, targets, strict=True)):
        value = jnp.broadcast_to(result, length)
        if chosen is not None:
            value = jnp.where(chosen < terms, value, 0)
        indices.append(of_chosen_terms(sums) if sums.ndim else jnp.reshape(sums, 1))
        # The first result of a scatter decides whether it adds or subtracts.
        subtracts = is_negated[k - len(values)]
        value = value if is_negated[k] == subtracts else -value
        values.append(value if sums.ndim else value.sum(keepdims=True))
        if k == len(results) - 1 or sum(map(len, values)) >= _SHORTEST_SCATTER:
            at = total.at[jnp.concatenate(indices)]
            total = (at.subtract if subtracts else at.add)(
                jnp.concatenate(values), mode="promise_in_bounds", wrap_negative_indices=False
            )
            indices, values = [], []
    return total
