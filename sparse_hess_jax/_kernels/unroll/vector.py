"""Unrolls a vector function into the kernels of its Jacobian.

The function's terms lie between the operations that spread few numbers over many, such as gathers,
and those that add many into few. A term then reads few variables, and reaches few results. Its
weight in `multipliers @ f(x)` is linear in the multipliers, one for each row, and so tells which
results the term reaches.

A long sum may lie inside the function too, as in the gradient by a transformed parameter. The terms
that read such a sum take it as data, and the chain rule through the sum goes into the weights of
the sum's own terms. So weights can depend on x. They read x from an extra, last input, by which
nothing is differentiated.

A kernel is the scalar code for the derivatives of one term, and is run for many terms at once.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.log import stage
from ..._base.varying import axes_of, varying_along
from ..._program.linearity import is_linear
from ..._program.moves import MOVES, Windows, summed_length
from ..._program.program import Op, Program, Var, trace
from ..graph.matrices import DerivativeNodes, jacobian
from .arrays import Arrays
from .concatenations import with_pieces_apart
from .expand import LONGEST_SUM, expand
from .kernel import Unrolled, of_the_sum, unroll_terms
from .rules.loops import LOOPS
from .tail import LinearTail
from .unroller import RULES

# Unrolling a scatter-add computes each update again for every reader. Past this many updates to
# one element, having XLA form the sum costs less.
_MOST_UPDATES = 2
# A product along one axis is taken for a quadrature if it has this many points or more. No product
# is, if its points and components together are more than the second number.
_FEWEST_POINTS, _LONGEST_QUADRATURE = 8, 1_024
# Indexed copies, which can be unrolled although they have no rule of their own.
_COPIES = ("scatter", "dynamic_slice", "dynamic_update_slice")
# These operations can be unrolled, but not their reverse-mode derivatives, or not at ties.
_NOT_TRANSPOSED = (*LOOPS, "eigh", "svd")


@stage("unrolling and differentiating the terms")
def unroll_function(
    program: Program,
    pinned: Mapping[int, np.ndarray],
    reverse: bool,
    most_operations: int,
    differentiate: Callable[..., DerivativeNodes] = jacobian,
) -> Unrolled:
    """Returns the kernels for the Jacobian of a vector program by its first input.

    `pinned` maps the index of an input to its fixed values. `reverse` says whether the derivative
    is taken in reverse mode. `most_operations` bounds the size of all kernels together.
    """
    program = with_pieces_apart(expand(program, program.inputs[:1]))
    chain = _LongSumChainRule(program, _long_sums(program, pinned))
    cut = chain.cut()
    tail = LinearTail.of(cut, _TailBoundary(cut))

    def weights(multipliers: jax.Array, *fixed_inputs: jax.Array) -> list[jax.Array]:
        sum_cotangents = chain.pull_back(fixed_inputs, chain.sums)(multipliers)
        return tail.transposed([multipliers, *sum_cotangents], [fixed_inputs[-1], *fixed_inputs])

    def only(kept: Collection[Var]) -> Program:
        """Returns a program whose Jacobian is the part that the `kept` arrays of terms add."""
        part = tail.only(kept)
        varying = part.downstream(part.inputs[:1])
        reached = [k for k, var in enumerate(part.outputs[1:]) if var in varying]

        def value(*inputs: jax.Array) -> jax.Array:
            direct, *sums = chain.varying(part(*inputs))
            if not reached:
                return direct
            pull_back = chain.pull_back(inputs[1:], [chain.sums[k] for k in reached])
            return direct + jax.linear_transpose(pull_back, direct)([sums[k] for k in reached])[0]

        return trace(value, *part.inputs)

    arrays = Arrays(cut, pinned, order=1)
    arrays.multipliers = arrays.new_tangent(program.outputs[0], None)
    operands = [arrays.multipliers, *cut.inputs[1:]]
    weight_arrays = arrays.inline(trace(weights, *operands), operands, None, 1)
    weighted = zip(tail.terms, weight_arrays, strict=True)
    return unroll_terms(arrays, weighted, of_the_sum(differentiate, reverse), only, most_operations)


class _LongSumChainRule:
    """Applies the chain rule through the long sums inside a program.

    In its methods, `fixed_inputs` is the program's inputs after x, followed by the extra copy of x
    that is not differentiated.
    """

    def __init__(self, program: Program, sums: list[Var]) -> None:
        self._program, self.sums = program, sums
        # Inside `shard_map`, a derivative by an array that varies less than the result would be
        # summed over the devices.
        axes = axes_of(lambda: program(*(jnp.zeros(v.shape, v.dtype) for v in program.inputs)))
        self.varying = partial(varying_along, axes)

    def cut(self) -> Program:
        """Returns a program that gives the result and each long sum, with no derivative via a sum.

        Wherever a long sum is read, its value is computed from the extra copy of x.
        """
        program, inputs = self._program, self._program.inputs
        compute_sums = program.between(inputs, self.sums)
        sum_outputs = [Var(var.shape, var.dtype) for var in self.sums]
        renamed = dict(zip(self.sums, sum_outputs, strict=True))
        ops = [
            Op(op.eqn, op.inputs, [renamed.get(var, var) for var in op.outputs], op.call_site)
            for op in program.ops
        ]
        with_sums_as_inputs = Program([*inputs, *self.sums], ops, [*program.outputs, *sum_outputs])

        def results(x: jax.Array, *fixed_inputs: jax.Array) -> list[jax.Array]:
            # The copy makes x itself an array of terms.
            return with_sums_as_inputs(
                jnp.copy(x), *fixed_inputs[:-1], *compute_sums(fixed_inputs[-1], *fixed_inputs[:-1])
            )

        return trace(results, *inputs, inputs[0])

    def pull_back(self, fixed_inputs: Sequence[jax.Array], sums: list[Var]) -> Any:
        """Returns the linear map from the result's cotangent to those of `sums`, by all paths."""
        if not sums:
            return lambda _: []

        def moved(changes: list[jax.Array]) -> jax.Array:
            by_sum = dict(zip(sums, changes, strict=True))

            def apply(op: Op, operands: list[jax.Array]) -> list[jax.Array]:
                pairs = zip(op.outputs, op.bind(*operands), strict=True)
                return [array + by_sum[var] if var in by_sum else array for var, array in pairs]

            return self._program.interpret(
                [fixed_inputs[-1], *fixed_inputs[:-1]], apply, lambda v: v.value
            )[0]

        zeros = [jnp.zeros(var.shape, var.dtype) for var in sums]
        pull = jax.vjp(moved, self.varying(zeros))[1]
        return lambda multipliers: pull(self.varying(multipliers))[0]


class _TailBoundary:
    """A predicate that says whether the linear tail should go back through an operation.

    The linear tail is the operations that add the terms into the results. It stops at operations
    that spread few numbers over many, so that each term reaches few results.
    """

    def __init__(self, program: Program) -> None:
        self._varying = program.downstream(program.inputs[:1])
        # The arrays that only rearrange x. Nothing is gained by following them back to x, and their
        # shapes tell their terms apart.
        self._copies_of_x = {program.inputs[0]}
        for op in program.ops:
            moving = self._varying.intersection(op.inputs)
            if op.name in MOVES and len(moving) == 1 and moving <= self._copies_of_x:
                self._copies_of_x.update(op.outputs)
        # The integrands of the products that add up an element's quadrature points. As terms, they
        # let a kernel loop over the points.
        producers = {var: op for op in program.ops for var in op.outputs}
        curved = program.downstream(
            var
            for var in self._varying & producers.keys()
            if not is_linear(producers[var], self._varying)
        )
        self._integrals = {
            op
            for op in program.ops
            if self._is_quadrature(op) and is_linear(op, self._varying)
            if curved.intersection(op.inputs) or len(op.params["dimension_numbers"][0][0]) > 1
        }
        self._integrands = {var for op in self._integrals for var in op.inputs}

    def _is_quadrature(self, op: Op) -> bool:
        """Returns whether `op` is a product that sums over points and components at once."""
        if op.name != "dot_general" or summed_length(op) > _LONGEST_QUADRATURE:
            return False
        (summed, _), _ = op.params["dimension_numbers"]
        lengths = [op.inputs[0].shape[axis] for axis in summed if op.inputs[0].shape[axis] > 1]
        return len(lengths) > 1 or _FEWEST_POINTS <= summed_length(op) <= LONGEST_SUM

    def __call__(self, op: Op) -> bool:
        result, moving = op.outputs[0], [var for var in op.inputs if var in self._varying]
        if result in self._copies_of_x or op.name in ("gather", "cumsum"):
            return False
        if result in self._integrands:
            return False
        if op.name == "dot_general":
            return summed_length(op) > LONGEST_SUM or op in self._integrals
        if op.name == "pad":
            return op.inputs[1] not in self._varying
        joins = op.name.startswith(("scatter", "dynamic_update", "concatenate", "stack"))
        return joins or all(var.size >= result.size for var in moving)


def _long_sums(program: Program, pinned: Mapping[int, np.ndarray]) -> list[Var]:
    """Returns the long sums in `program` whose weights can be unrolled too.

    A sum is left out if an operation between it and the result cannot be unrolled.
    """
    arrays, sums = Arrays(program, pinned), []
    blocked: set[Var] = set()
    for op in reversed(program.ops):
        result = op.outputs[0]
        if result not in arrays.varying:
            continue
        is_plain = op.name in (*RULES, *MOVES, *_COPIES) and op.name not in _NOT_TRANSPOSED
        if blocked.intersection(op.outputs) or not is_plain:
            blocked.update(var for var in op.inputs if var.inexact)
        elif jnp.issubdtype(result.dtype, jnp.floating) and _is_long_sum(op, arrays):
            sums.append(result)
    return sums[::-1]


def _is_long_sum(op: Op, arrays: Arrays) -> bool:
    """Returns whether `op` adds so many elements into one that XLA should form the sum."""
    if op.name == "reduce_sum":
        return op.inputs[0].size > LONGEST_SUM * op.outputs[0].size
    if op.name == "dot_general":
        is_linear = not arrays.varying.issuperset(op.inputs)
        return is_linear and summed_length(op) > LONGEST_SUM
    if op.name in ("scatter-add", "scatter-sub") and arrays.is_known(op.inputs[1]):
        targets = Windows.of(op).positions(arrays.value(op.inputs[1]))
        return bool(np.bincount(targets[targets >= 0]).max(initial=0) > _MOST_UPDATES)
    return False
