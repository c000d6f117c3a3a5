"""Rewrites branches, and the loops that need not be loops, as operations on whole arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.device import platform
from ..._program.control import branches, scan_parts
from ..._program.footprint import CALLBACKS
from ..._program.program import Op, Program, Var

# The most iterations of a scan that is written out. Each iteration becomes code of its own.
LONGEST_SCAN = 16
# A scan whose iterations are independent is vectorized if each handles arrays of a term's size, or
# if all of them together need little memory. Otherwise the user may have chosen it to save memory.
_LARGEST_IN_A_TERM, _LARGEST_IN_ALL = 2**12, 2**24


def without_control_flow(op: Op) -> Callable[..., Any] | None:
    """Returns a function that computes `op` with no branch or loop, or None to keep `op`."""
    if op.name == "cond":
        return _without_branches(op)
    if op.name != "scan" or not op.params["length"]:
        return None
    if op.params["length"] <= LONGEST_SCAN:
        return partial(_iterations, op)
    return partial(_all_iterations_at_once, op) if _has_independent_iterations(op) else None


def is_kept_as_loop(scan: Op) -> bool:
    return bool(scan.params["length"]) and without_control_flow(scan) is None


def _without_branches(op: Op) -> Callable[..., Any] | None:
    programs, platforms = branches(op), op.params.get("branches_platforms")
    if platforms:
        # JAX's own functions choose by platform only among ways to compute the same result.
        pairs = zip(programs, platforms, strict=True)
        chosen = next((p for p, names in pairs if names is None or platform() in names), None)
        return (lambda _, *operands: chosen(*operands)) if chosen and op.call_site else None
    # A branch that is not taken must be harmless to run.
    if op.eqn.effects or any(program.uses({"while", *CALLBACKS}) for program in programs):
        return None
    return partial(_selected, programs)


def _selected(programs: list[Program], index: jax.Array, *operands: jax.Array) -> list[jax.Array]:
    """Runs all branches, and selects the results of one."""
    results: list[jax.Array] = []
    for k, program in enumerate(programs):
        is_taken = jnp.clip(index, 0, len(programs) - 1) == k
        # A branch that is not taken gets no derivative, so that a NaN in it spoils nothing.
        own = program(
            *(
                jnp.where(is_taken, array, jax.lax.stop_gradient(array)) if var.inexact else array
                for var, array in zip(program.inputs, operands, strict=True)
            )
        )
        results = jax.tree.map(partial(jnp.where, is_taken), own, results) if k else own
    return results


def _iterations(op: Op, *operands: jax.Array) -> list[jax.Array]:
    """Computes a scan by a Python loop, so that tracing unrolls it."""
    body, (consts, carry, xs) = scan_parts(op, operands)
    direction, rows = -1 if op.params["reverse"] else 1, []
    for t in range(op.params["length"])[::direction]:
        results = body(*consts, *carry, *(array[t] for array in xs))
        carry, row = results[: len(carry)], results[len(carry) :]
        rows.append(row)
    return [*carry, *map(jnp.stack, zip(*rows[::direction], strict=True))]


def _has_independent_iterations(op: Op) -> bool:
    """Returns whether a scan carries only counters and totals, as `lax.map` and sums do."""
    body, (consts, carry, _) = scan_parts(op, op.inputs)
    changing = body.downstream(body.inputs[len(consts) :])
    largest = max((var.size for var in changing), default=0)
    is_large = largest > _LARGEST_IN_A_TERM and largest * op.params["length"] > _LARGEST_IN_ALL
    if is_large or op.eqn.effects or body.uses(CALLBACKS):
        return False
    carried = zip(body.inputs[len(consts) : len(consts) + len(carry)], body.outputs, strict=False)
    return all(_counter_step(body, *pair) is not None or _is_total(body, *pair) for pair in carried)


def _counter_step(body: Program, before: Var, after: Var) -> np.ndarray | None:
    """Returns the constant by which a carried integer grows, or None if it is no such counter."""
    op = next((op for op in body.ops if after in op.outputs), None)
    if (
        op is None
        or op.name != "add"
        or before.inexact
        or before.shape
        or op.inputs[0] is not before
    ):
        return None
    return op.inputs[1].value


def _is_total(body: Program, before: Var, after: Var) -> bool:
    """Returns whether a carried array is only added to, and is read for nothing else."""
    partial_sums = body.downstream([before])
    for op in body.ops:
        places = [k for k, var in enumerate(op.inputs) if var in partial_sums]
        is_copy = op.name == "convert_element_type" and op.outputs[0].dtype == before.dtype
        passes = places == [0] and (op.name == "sub" or is_copy)
        if places and not (passes or (len(places) == 1 and op.name in ("add", "add_any"))):
            return False
    return [var for var in body.outputs if var in partial_sums] == [after]


def _all_iterations_at_once(op: Op, *operands: jax.Array) -> list[jax.Array]:
    """Computes a scan whose iterations are independent by `vmap`."""
    body, (consts, carry, xs) = scan_parts(op, operands)
    carried = zip(body.inputs[len(consts) : len(consts) + len(carry)], body.outputs, strict=False)
    steps, length = [_counter_step(body, *pair) for pair in carried], op.params["length"]

    def iteration(number: jax.Array, *row: jax.Array) -> list[jax.Array]:
        before = (
            jnp.zeros_like(start) if step is None else start + number.astype(start.dtype) * step
            for start, step in zip(carry, steps, strict=True)
        )
        return body(*consts, *before, *row)

    results = jax.vmap(iteration)(jnp.arange(length)[:: -1 if op.params["reverse"] else 1], *xs)
    totals = (
        start + (added.sum(axis=0, dtype=start.dtype) if step is None else length * step)
        for start, step, added in zip(carry, steps, results, strict=False)
    )
    return [*totals, *results[len(carry) :]]
