"""Splits a Hessian into a sparse part and a low-rank part that comes from its wide sums.

A wide sum is a small array whose elements each combine many variables, and which then enters a
nonlinear operation. The number of variables is its width. Each wide sum makes the Hessian dense.
With the sums `s = φ(x, s)` held as inputs, the Lagrangian `F(x, s) + λ φ(x, s)` has a sparse
Hessian in x, which differs from the objective's Hessian by a matrix of low rank.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.varying import varying_like
from .linearity import is_linear
from .program import Op, Program, Var, is_part_of_jax, trace, unflatten

_SUMS = ("reduce_sum", "reduce_max", "reduce_min", "dot_general", "scatter-add", "scatter-sub")
# The least width of a wide sum. A dense block of fewer variables is cheap.
LEAST_WIDTH = 50
# The most elements that all wide sums may have together. Each costs three vectors of memory, and as
# many solves.
_MOST_NUMBERS = 64
# The wide sums may also have at most one element for this many variables.
_VARIABLES_PER_NUMBER = 4


class WideSums(NamedTuple):
    """An objective, and the arrays in it that are treated as wide sums."""

    # This program maps x and the other arguments to the objective's value.
    program: Program
    arrays: list[Var]

    @classmethod
    def of(cls, program: Program) -> "WideSums":
        """Selects the wide sums that fit the size limit: the smallest first, then the widest.

        Widths are estimates, so some of the selected sums may prove needless.
        """
        program = _with_sums_in_view(program)
        widths = _widths(program)
        curved = _curved(program, widths)
        sums = [op.outputs[0] for op in program.ops if op.name in _SUMS]
        wide = [var for var in sums if var in curved and widths[var] >= LEAST_WIDTH]
        elements_left = min(_MOST_NUMBERS, program.inputs[0].size // _VARIABLES_PER_NUMBER)
        kept = []
        for var in sorted(wide, key=lambda var: (var.size, -widths[var])):
            if 0 < var.size <= elements_left:
                kept.append(var)
                elements_left -= var.size
        return cls(program, kept)

    @property
    def size(self) -> int:
        return sum(var.size for var in self.arrays)

    def without(self, array: Var) -> "WideSums":
        return self._replace(arrays=[var for var in self.arrays if var is not array])

    def lagrangian(self, x: jax.Array, *arguments: Any) -> jax.Array:
        """Returns the Lagrangian, whose Hessian in x is the sparse part.

        `arguments` holds the other leaves, then a vector of the sums and one of their multipliers.
        """
        *leaves, sums, multipliers = arguments
        value, computed = self._run(x, leaves, sums, lambda _, given_sum: given_sum)
        return value + jnp.sum(multipliers * computed).astype(value.dtype)

    def expansion(self, x: jax.Array, leaves: Sequence[Any]) -> tuple[jax.Array, ...]:
        """Returns the sums and their multipliers at x, and the low-rank part's basis and core.

        The low-rank part of the Hessian is `basis.T @ core @ basis`.
        """
        zeros = varying_like(jnp.zeros(self.size, x.dtype), x)
        nudged = jax.grad(lambda nudges: self._run(x, leaves, nudges, jnp.add), has_aux=True)
        multipliers, sums = nudged(zeros)
        gradients = jax.jacrev(
            lambda x: self._run(x, leaves, zeros, lambda computed_sum, _: computed_sum)[1]
        )(x)
        slopes = jax.grad(lambda x, s: self.lagrangian(x, *leaves, s, multipliers), (0, 1))
        mixed, among_sums = jax.jacrev(lambda x, s: slopes(x, s)[1], (0, 1))(x, sums)
        identity = jnp.eye(self.size, dtype=x.dtype)
        core = jnp.block([[(among_sums + among_sums.T) / 2, identity], [identity, 0 * identity]])
        return sums, multipliers, jnp.concatenate([gradients, mixed]), core

    def _run(
        self,
        x: jax.Array,
        leaves: Sequence[Any],
        given: jax.Array,
        combine: Callable[[jax.Array, jax.Array], jax.Array],
    ) -> tuple[jax.Array, jax.Array]:
        """Runs the objective with each sum replaced by `combine(sum, its piece of given)`.

        Returns the objective's value, and one vector of the sums as they were before replacement.
        """
        pieces, computed = dict(zip(self.arrays, unflatten(given, self.arrays), strict=True)), {}

        def apply(op: Op, operands: list[Any]) -> list[Any]:
            results = op.bind(*operands)
            if op.outputs and (var := op.outputs[0]) in pieces:
                computed[var] = results[0].ravel().astype(given.dtype)
                return [combine(results[0], pieces[var].astype(var.dtype))]
            return results

        inputs = [x, *self.program.as_arguments(leaves)]
        (value,) = self.program.interpret(inputs, apply, lambda var: var.value)
        return value, jnp.concatenate([given[:0], *(computed[var] for var in self.arrays)])


def _with_sums_in_view(program: Program) -> Program:
    """Inlines JAX's own custom-rule functions that may hide a wide sum, such as `logsumexp`.

    This keeps the derivatives, because JAX's rules agree with their functions' bodies.
    """
    bodies = {
        op: body
        for op in program.ops
        if op.name == "custom_jvp_call" and is_part_of_jax(op.params["call_jaxpr"])
        for body in op.bodies
        if body.uses(["reduce_sum"]) and max(var.size for var in op.inputs) >= LEAST_WIDTH
    }

    def inlined(*inputs: jax.Array) -> list[jax.Array]:
        return program.interpret(
            inputs, lambda op, operands: bodies.get(op, op.bind)(*operands), lambda var: var.value
        )

    return trace(inlined, *program.inputs) if bodies else program


def _widths(program: Program) -> dict[Var, float]:
    """Estimates how many variables reach one element of each array with a derivative in x."""
    x = program.inputs[0]
    widths = {x: 1.0}
    for op in program.ops:
        varying = [var for var in op.inputs if var in widths]
        if not varying or op.name == "stop_gradient":
            continue
        width = max(widths[var] for var in varying)
        if op.name == "dot_general":
            (axes, _), _ = op.params["dimension_numbers"]
            width *= math.prod(op.inputs[0].shape[axis] for axis in axes)
        elif op.name in _SUMS:
            width *= max(1, op.inputs[-1].size / max(op.outputs[0].size, 1))
        widths.update((var, min(width, x.size)) for var in op.outputs if var.inexact)
    return widths


def _curved(program: Program, varying: dict[Var, float]) -> set[Var]:
    """Returns the real arrays among `varying` in which the program's value is not linear."""
    curved: set[Var] = set()
    for op in reversed(program.ops):
        results = [var for var in op.outputs if var in varying]
        if results and (curved.intersection(results) or not is_linear(op, varying)):
            curved.update(var for var in op.inputs if var in varying)
    return {var for var in curved if jnp.issubdtype(var.dtype, jnp.floating)}
