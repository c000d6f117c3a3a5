"""Moves a sum over the steps of a scan into the scan, as one more carried array.

A running cost is often written as `jnp.sum((ys - observed) ** 2)`, where `ys` holds a result for
each step. A loop in a kernel gives only its final state. So the operations from `ys` to the sum are
applied in each step, to arrays whose time axis has length 1.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._program.control import scan_parts
from ..._program.program import Op, Program, Var, trace
from ..graph.nodes import ELEMENTWISE
from .control_flow import is_kept_as_loop


class _Region(NamedTuple):
    """The operations between the results of a scan's steps and their sums over time."""

    scan: Op
    ops: list[Op]
    sums: list[Op]
    # The time axis of each array that the steps give, or that is computed from those.
    axes: dict[Var, int]
    # The other operands of `ops`, each with its time axis, or None if it is the same at all times.
    others: dict[Var, int | None]


def with_running_sums(program: Program, sources: Collection[Var]) -> Program:
    """Returns the program with the sums moved into the long scans that depend on `sources`."""
    varying = program.downstream(sources)
    for scan in program.ops:
        is_long = scan.name == "scan" and scan.outputs[0] in varying and is_kept_as_loop(scan)
        if is_long and (region := _region_after(scan, program)):
            return with_running_sums(_fused(program, region), sources)
    return program


def _region_after(scan: Op, program: Program) -> _Region | None:
    """Returns the region, or None unless the results of the steps are used, and only in sums."""
    _, (_, carry, _) = scan_parts(scan, scan.inputs)
    region = _Region(scan, [], [], dict.fromkeys(scan.outputs[len(carry) :], 0), {})
    later = program.downstream(scan.outputs)
    for op in program.ops:
        axes = {region.axes[var] for var in op.inputs if var in region.axes}
        if not axes:
            continue
        axis = axes.pop()
        if op.name == "reduce_sum" and axis in op.params["axes"]:
            region.sums.append(op)
            continue
        if axes or (new_axis := _time_axis_after(op, axis)) is None:
            return None
        for var in (var for var in op.inputs if var not in region.axes):
            own = axis if var.shape and var.shape[axis] > 1 else None
            if var in later or region.others.setdefault(var, own) != own:
                return None
        region.ops.append(op)
        region.axes[op.outputs[0]] = new_axis
    return region if region.sums and region.axes.keys().isdisjoint(program.outputs) else None


def _time_axis_after(op: Op, axis: int) -> int | None:
    """Returns the time axis of an operation's result, or None if the operation may mix times."""
    params, length = op.params, op.inputs[0].shape[axis : axis + 1]
    if op.name in ELEMENTWISE:
        return axis
    if op.name == "slice":
        return axis if op.outputs[0].shape[axis : axis + 1] == length else None
    if op.name == "transpose":
        return params["permutation"].index(axis)
    if op.name == "broadcast_in_dim":
        return params["broadcast_dimensions"][axis]
    if op.name in ("reduce_sum", "squeeze"):
        return axis - sum(k < axis for k in params["axes" if "axes" in params else "dimensions"])
    return None


def _at_one_time(region: _Region, op: Op, operands: list[Any]) -> Sequence[jax.Array]:
    """Applies an operation of the region to operands whose time axis has length 1."""
    params, axis = op.params, region.axes[op.outputs[0]]

    def shortened(lengths: Sequence[int]) -> list[int]:
        return [1 if k == axis else length for k, length in enumerate(lengths)]

    if op.name == "slice":
        limits = shortened(params["limit_indices"])
        return [jax.lax.slice(operands[0], params["start_indices"], limits, params["strides"])]
    if op.name == "broadcast_in_dim":
        shape = shortened(params["shape"])
        return [jax.lax.broadcast_in_dim(operands[0], shape, params["broadcast_dimensions"])]
    return op.bind(*operands)


def _fused(program: Program, region: _Region) -> Program:
    scan, summed = region.scan, [op.inputs[0] for op in region.sums]
    body, (_, carried, _) = scan_parts(scan, scan.inputs)
    finals, of_steps = scan.outputs[: len(carried)], scan.outputs[len(carried) :]
    between = Program([*of_steps, *region.others], region.ops, summed)
    after = program.between(
        [*finals, *(op.outputs[0] for op in region.sums), *program.inputs], program.outputs
    )

    def function(*inputs: jax.Array) -> list[jax.Array]:
        arrays = program.between(program.inputs, [*scan.inputs, *region.others])(*inputs)
        _, (consts, carry, xs) = scan_parts(scan, arrays[: len(scan.inputs)])
        others = list(zip(arrays[len(scan.inputs) :], region.others.values(), strict=True))

        def step(state: Any, row: Any) -> tuple[Any, None]:
            (carry, totals), (slices, other_slices) = state, row
            results = body(*consts, *carry, *slices)
            given = [result[None] for result in results[len(carry) :]]
            for (array, axis), piece in zip(others, other_slices, strict=True):
                given.append(array if axis is None else jnp.expand_dims(piece, axis))
            added = between.interpret(given, lambda *a: _at_one_time(region, *a), lambda v: v.value)
            return (results[: len(carry)], jax.tree.map(jnp.add, totals, added)), None

        rows = [None if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in others]
        zeros = [
            jnp.zeros(v.shape, v.dtype).sum(region.axes[v], v.dtype, keepdims=True) for v in summed
        ]
        options = {name: scan.params[name] for name in ("length", "reverse")}
        with scan.source_context():
            (carry, totals), _ = jax.lax.scan(step, (list(carry), zeros), (xs, rows), **options)
        sums = (op.bind(total)[0] for op, total in zip(region.sums, totals, strict=True))
        return after(*carry, *sums, *inputs)

    return trace(function, *program.inputs).applied_to(program.inputs)
