"""Takes apart the operations that hold programs: branches, loops, custom calls and solves.

The `*_parts` functions also split `operands`, which may be any sequence with one item for each
operand of the operation.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import TypeVar

from .program import Op, Program, flatten, is_part_of_jax

Operand = TypeVar("Operand")


def branches(op: Op) -> list[Program]:
    """Returns the program of each branch of a `cond`."""
    return [flatten(jaxpr) for jaxpr in op.params["branches"]]


def custom_body(op: Op) -> Program:
    """Returns what a function with a custom derivative rule computes when not differentiated."""
    return flatten(op.params["call_jaxpr"])


def name_in_jax(op: Op) -> str | None:
    """Returns the name of a function with a custom rule if it is JAX's own, and otherwise None."""
    jaxpr = op.params["call_jaxpr"]
    return jaxpr.jaxpr.debug_info.func_name if is_part_of_jax(jaxpr) else None


def scan_parts(op: Op, operands: Sequence[Operand]) -> tuple[Program, list[Sequence[Operand]]]:
    """Returns a scan's body, and its operands as [constants, carry, arrays scanned over]."""
    return flatten(op.params["jaxpr"]), scan_operands(op, operands)


def scan_operands(op: Op, operands: Sequence[Operand]) -> list[Sequence[Operand]]:
    if "num_consts" in op.params:
        return in_groups(operands, [op.params["num_consts"], op.params["num_carry"]])
    return in_groups(operands, [len(group) for group in op.params["ft_in"].unpack()][:2])


def while_parts(
    op: Op, operands: Sequence[Operand]
) -> tuple[Program, Program, list[Sequence[Operand]]]:
    """Returns a while loop's condition, its body, and its operands in three groups.

    The groups are the condition's constants, the body's constants and the carry.
    """
    lengths = [op.params["cond_nconsts"], op.params["body_nconsts"]]
    condition, body = flatten(op.params["cond_jaxpr"]), flatten(op.params["body_jaxpr"])
    return condition, body, in_groups(operands, lengths)


def linear_solve_parts(
    op: Op, operands: Sequence[Operand]
) -> tuple[Program, Program, list[Sequence[Operand]]]:
    """Returns a `custom_linear_solve`'s matrix-vector product, its solver, and their operands.

    The operands come in three groups: the product's constants, the solver's constants and the
    right-hand side.
    """
    product_consts, _, solver_consts, _, rhs = in_groups(operands, op.params["const_lengths"])
    jaxprs = op.params["jaxprs"]
    return flatten(jaxprs.matvec), flatten(jaxprs.solve), [product_consts, solver_consts, rhs]


def in_groups(operands: Sequence[Operand], lengths: Sequence[int]) -> list[Sequence[Operand]]:
    """Splits `operands` into consecutive groups of `lengths`, and a last group of what remains."""
    return [
        operands[start:stop] for start, stop in pairwise([0, *accumulate(lengths), len(operands)])
    ]
