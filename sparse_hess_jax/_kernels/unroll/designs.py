"""Finds the products of a wide, dense matrix with variables, as in a regression's `X @ beta`.

The matrix is called a design, and each column of the product a predictor. The Hessian of terms that
read a predictor holds `XᵀWX`, which is a matrix product, and too wide for scalar code.
"""

from typing import NamedTuple

import jax
import numpy as np

from ..._program.constants import known_value
from ..._program.moves import MOVES, move, stack_of_rows, summed_length
from ..._program.program import Op, Program, Var
from .expand import LONGEST_SUM

# A design of constants counts as dense if more than this share of them is not zero.
_DENSE_SHARE = 0.5


class Design(NamedTuple):
    """A `dot_general` whose operand number `side` is the design, and whose other one copies x."""

    op: Op
    side: int
    # For each predictor and each column of the design, the variable that they multiply.
    variables: np.ndarray

    def matrix(self, operand: jax.Array) -> jax.Array:
        """Returns the design with a row for each observation."""
        return stack_of_rows(operand, (), self.op.params["dimension_numbers"][0][self.side])[0]


def designs_in(program: Program) -> list[Design]:
    """Returns the designs of a program, whose variables are its first input."""
    x = program.inputs[0]
    varying, designs = program.downstream([x]), []
    for op in program.ops:
        if op.name != "dot_general" or sum(var in varying for var in op.inputs) != 1:
            continue
        (summed, (batch, _)), side = op.params["dimension_numbers"], int(op.inputs[0] in varying)
        design, coefficients, width = op.inputs[side], op.inputs[1 - side], summed_length(op)
        is_wide = min(width, design.size // max(width, 1)) > LONGEST_SUM
        is_plain = not batch and design.dtype == op.outputs[0].dtype == x.dtype
        if is_wide and is_plain and 0 < coefficients.size <= LONGEST_SUM * width:
            variables, known = _variables_of(program, coefficients), known_value(design)
            if variables is not None and (known is None or np.mean(known != 0) > _DENSE_SHARE):
                designs.append(Design(op, side, stack_of_rows(variables, (), summed[1 - side])[0]))
    return designs


def _variables_of(program: Program, array: Var) -> np.ndarray | None:
    """Returns the variable that each element of `array` copies, or None unless all copy one."""
    x = program.inputs[0]
    front = program.between(program.inputs, [array])
    copies = front.downstream([x])
    if not all(op.name in MOVES and copies.issuperset(op.inputs) for op in front.ops):
        return None
    labels = [np.arange(x.size, dtype=np.int32), *program.inputs[1:]]
    return front.interpret(labels, move, known_value)[0]
