"""Rewrites a summation so that it uses only operations that machine code has.

An operation without an LLVM instruction is replaced by a formula, if there is one. Otherwise XLA
computes it beforehand, and the machine code reads the result as one more input.

A summation adds the results of many terms into sums. A summand is a group of terms that share their
scalar code.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...._base.xla import opaque
from ...._program.program import Var
from ...graph.loop import CompiledLoop, Loop
from ...graph.nodes import CALL, DATA, RECOMPUTABLE, Node, topological_order
from ...graph.projection import Projection
from ...graph.spectral import Decomposition
from ...graph.stages import calls_among, group_of
from ...graph.summation import Summand, Summation, copied, element, everywhere, invariant, new_graph
from ..emit_jax import JaxKernel
from .formulas import by_formula
from .instructions import has_instructions, has_type
from .jacobi import by_rotations

# A summand with more results than this is split, so that the results of one SIMD vector of up to 16
# terms fit among the 16-bit slots of one chunk (see `chunks.py`).
_MOST_RESULTS = 4_000


class Lowered:
    """Holds the rewritten `summation`, and computes its operands from the original operands."""

    def __init__(self, summation: Summation) -> None:
        self._inputs = summation.inputs
        # The index arrays and tables that the kernels in `_xla_kernels` read.
        self._lookups: list[np.ndarray] = []
        # The kernels that XLA runs beforehand, each with the new inputs that it computes.
        self._xla_kernels: list[tuple[JaxKernel, list[Var]]] = []
        summands = [
            self._lowered(replace(s, results=s.results[part], sums=s.sums[part]))
            for s in summation.summands
            for first in range(0, len(s.results), _MOST_RESULTS)
            for part in [slice(first, first + _MOST_RESULTS)]
        ]
        computed = [var for _, results in self._xla_kernels for var in results]
        read = {node.array for s in summands for node in s.nodes if node.name == DATA}
        # Inputs that are never read are left out, so that XLA does not compute them. The first
        # input always stays, so that a batch has some operand.
        inputs = [var for k, var in enumerate((*self._inputs, *computed)) if var in read or not k]
        self.summation = replace(summation, inputs=inputs, summands=summands)

    def batched(self, was_batched: Sequence[bool]) -> tuple[bool, ...]:
        """Returns which new operands have a batch axis, given which original operands have one."""
        flags = dict(zip(self._inputs, was_batched, strict=True))
        return tuple(flags.get(var, any(was_batched)) for var in self.summation.inputs)

    def operands(self, *originals: jax.Array) -> list[jax.Array]:
        """Returns the operands of the rewritten summation, given those of the original."""
        arrays, lookups = dict(zip(self._inputs, originals, strict=True)), opaque(self._lookups)
        for kernel, results in self._xla_kernels:
            for var, array in zip(results, kernel.run(arrays, lookups, None), strict=True):
                arrays[var] = jnp.broadcast_to(array, var.shape)
        return [arrays[var] for var in self.summation.inputs]

    def _lowered(self, summand: Summand) -> Summand:
        """Returns the rewritten summand, and records a kernel for what XLA must compute."""
        copies = _with_formulas(summand.nodes)
        simpler = replace(summand, results=[copies[node] for node in summand.results])

        def edges(node: Node) -> Sequence[Node]:
            return node.operands if node.operands and has_instructions(node) else ()

        nodes = topological_order(simpler.results, edges)
        unsupported = [node for node in nodes if node.operands and not edges(node)]
        if not unsupported:
            return simpler
        invariant_nodes, terms = invariant(simpler.nodes), summand.terms * summand.repeats
        results = {
            node: Var(() if node in invariant_nodes else (terms,), node.dtype)
            for node in unsupported
        }
        kernel = JaxKernel(
            replace(summand, results=unsupported, sums=[]).without_repeats(), self._lookups
        )
        self._xla_kernels.append((kernel, list(results.values())))
        graph = new_graph()

        def as_data(node: Node, _: object) -> Node | None:
            if node not in results:
                return None
            return element(graph, results[node], everywhere(np.arange(results[node].size), terms))

        copies = copied(nodes, graph, as_data)
        return replace(summand, results=[copies[node] for node in simpler.results])


def _with_formulas(nodes: Sequence[Node]) -> dict[Node, Node]:
    """Copies `nodes`, with formulas in place of the operations that machine code lacks."""
    graph = new_graph()
    keys = {group_of(calls[0]): [call.key for call in calls] for calls in calls_among(nodes)}

    @cache
    def loop_of(function: Loop, needed: tuple[Any, ...]) -> CompiledLoop | None:
        code = function.recurrence(needed).mapped(_with_formulas)
        return CompiledLoop(code) if _is_supported(code.nodes()) else None

    rotations = cache(partial(by_rotations, graph))

    def simplest(node: Node, operands: Sequence[Node]) -> Node | None:
        if node.name == RECOMPUTABLE:
            # Data are recomputed only if machine code can run the whole formula for them.
            data_read, formula = operands
            is_supported = _is_supported(topological_order([formula], lambda step: step.operands))
            return formula if is_supported else data_read
        if node.name != CALL:
            return by_formula(graph, node, operands)
        if isinstance(node.function, Projection):
            return None
        if isinstance(node.function, Decomposition):
            return rotations(node.function, tuple(operands))[node.key]
        loop = loop_of(node.function, tuple(keys[group_of(node)]))
        return graph.call(loop, node.key, operands, node.dtype) if loop else None

    return copied(nodes, graph, simplest)


def _is_supported(nodes: Sequence[Node]) -> bool:
    return all(has_instructions(node) if node.operands else has_type(node.dtype) for node in nodes)
