"""The parts of the operations that hold programs: branches, loops, custom calls and solves."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import TypeVar

from .program import Op, Program, flatten, is_part_of_jax

Operand = TypeVar("Operand")


def branches(op: Op) -> list[Program]:
    return [flatten(jaxpr) for jaxpr in op.params["branches"]]


def custom_body(op: Op) -> Program:
    """What a function with a custom rule computes when nobody differentiates it."""
    return flatten(op.params["call_jaxpr"])


def name_in_jax(op: Op) -> str | None:
    """The name of a function with a custom rule, if it is one of JAX's own."""
    jaxpr = op.params["call_jaxpr"]
    return jaxpr.jaxpr.debug_info.func_name if is_part_of_jax(jaxpr) else None


def scan_parts(op: Op, operands: Sequence[Operand]) -> tuple[Program, list[Sequence[Operand]]]:
    """The body; and the constants, the carry and the arrays that are scanned over."""
    if "num_consts" in op.params:
        lengths = [op.params["num_consts"], op.params["num_carry"]]
    else:
        lengths = [len(group) for group in op.params["ft_in"].unpack()][:2]
    return flatten(op.params["jaxpr"]), _runs(operands, lengths)


def while_parts(
    op: Op, operands: Sequence[Operand]
) -> tuple[Program, Program, list[Sequence[Operand]]]:
    """The condition and the body; and the constants of each, and the carry."""
    lengths = [op.params["cond_nconsts"], op.params["body_nconsts"]]
    condition, body = flatten(op.params["cond_jaxpr"]), flatten(op.params["body_jaxpr"])
    return condition, body, _runs(operands, lengths)


def linear_solve_parts(
    op: Op, operands: Sequence[Operand]
) -> tuple[Program, Program, list[Sequence[Operand]]]:
    """The product and the solver; and the constants of each, and the right side."""
    of_product, _, of_solver, _, rhs = _runs(operands, op.params["const_lengths"])
    jaxprs = op.params["jaxprs"]
    return flatten(jaxprs.matvec), flatten(jaxprs.solve), [of_product, of_solver, rhs]


def _runs(operands: Sequence[Operand], lengths: Sequence[int]) -> list[Sequence[Operand]]:
    """Runs of those lengths, and then the rest."""
    return [operands[a:b] for a, b in pairwise([0, *accumulate(lengths), len(operands)])]
