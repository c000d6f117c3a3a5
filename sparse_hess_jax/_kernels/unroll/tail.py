"""Splits a function into arrays of terms and the linear tail that adds them up.

The tail is the linear operations at the end of the program. They make its value a weighted sum of
the elements of a few arrays, and each such element is a term.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.varying import axes_of, varying_along
from ..._program.linearity import is_linear
from ..._program.program import Op, Program, Var, trace


class LinearTail(NamedTuple):
    """A program, split into its arrays of terms and the linear function of them."""

    program: Program
    # The arrays of terms: the first results of nonlinear operations on the way back from the value.
    terms: list[Var]
    # The tail itself. It takes the arrays of terms and then the program's inputs.
    linear_part: Program

    @classmethod
    def of(cls, program: Program, passes: Callable[[Op], bool] = lambda _: True) -> "LinearTail":
        """Splits `program` by going back through the linear operations that `passes` accepts."""
        varying = program.downstream(program.inputs[:1])
        summed, terms = set(program.outputs), []
        for op in reversed(program.ops):
            results = [var for var in op.outputs if var in summed and var in varying]
            if results and is_linear(op, varying) and passes(op):
                summed.update(op.inputs)
            else:
                terms += results
        terms.reverse()
        return cls(program, terms, program.between([*terms, *program.inputs], program.outputs))

    def weights(self) -> Program:
        """Returns a program from the inputs to the weight of each term in the scalar value."""
        (value,) = self.program.outputs
        one = [np.ones((), value.dtype)]
        return trace(lambda *inputs: self.transposed(one, inputs), *self.program.inputs)

    def transposed(self, cotangents: Sequence[Any], inputs: Sequence[jax.Array]) -> list[jax.Array]:
        """Returns the weight of each term, given the cotangents of the program's results."""
        zeros = [jnp.zeros(var.shape, var.dtype) for var in self.terms]
        # Inside `shard_map`, each device has weights of its own if it has results of its own.
        axes = axes_of(lambda: (self.linear_part(*zeros, *inputs), cotangents))
        vary = partial(varying_along, axes)
        _, pull_back = jax.vjp(lambda terms: vary(self.linear_part(*terms, *inputs)), vary(zeros))
        return pull_back(vary(list(cotangents)))[0]

    def only(self, kept: Collection[Var]) -> Program:
        """Returns the program with every array of terms that is not in `kept` set to zero."""
        chosen = [var for var in self.terms if var in kept]
        head = self.program.between(self.program.inputs, chosen)

        def value(*inputs: jax.Array) -> list[jax.Array]:
            arrays = dict(zip(chosen, head(*inputs), strict=True))
            terms = [arrays[v] if v in kept else jnp.zeros(v.shape, v.dtype) for v in self.terms]
            return self.linear_part(*terms, *inputs)

        return trace(value, *self.program.inputs)
