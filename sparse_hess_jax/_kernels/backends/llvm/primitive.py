"""Wraps a summation as one JAX primitive, whose derivatives and batches are machine code too.

A summation runs scalar code for many terms, and adds the results into sums.

The index tables are checked and stay on the host, where no JAX transformation can change them. On a
device other than a CPU, and for `jax.export`, the primitive is lowered to plain JAX code.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax
from jax.interpreters import ad

from ...._base.device import platform
from ...._base.xla import opaque
from ...._native.bridge import HostRoutine, Routine
from ...._native.operation import Batched, Operation, new_primitive, portably
from ...graph import adjoint
from ...graph.nodes import CannotUnroll
from ...graph.summation import Summation
from ..gpu import GpuBackend
from ..in_jax import JaxSummation
from .lowering import Lowered
from .plan import Plan

# The time of one node of scalar code for one term, between that of arithmetic and of a read.
_NODE_NANOSECONDS = 0.2


@jax.tree_util.register_static
class NativeSummation(Operation):
    """A summation that runs as machine code. It caches its compiled code and its derivatives."""

    primitive = new_primitive("native_summation")

    def __init__(self, summation: Summation) -> None:
        self.summation, self.inputs = summation, summation.inputs
        self.result = jax.ShapeDtypeStruct(summation.sources.shape, summation.dtype)
        self.nanoseconds = _NODE_NANOSECONDS * sum(s.terms * s.work(1) for s in summation.summands)
        self._compiled: tuple[Lowered, Plan] | None = None
        self._derived: dict[tuple[int, ...], NativeSummation] = {}
        self._transposed: dict[tuple[int, ...], list[NativeSummation]] = {}
        self._routines: dict[tuple[int, Batched], Routine] = {}

    def __repr__(self) -> str:
        return f"<{sum(summand.terms for summand in self.summation.summands):,} terms>"

    def compile(self) -> tuple[Lowered, Plan]:
        """Returns the lowered summation and its plan, which are built on the first call."""
        if self._compiled is None:
            lowered = Lowered(self.summation)
            self._compiled = lowered, Plan(lowered.summation)
        return self._compiled

    @cached_property
    def differentiable(self) -> list[int]:
        """The indices of the inputs that the result has a derivative with respect to."""
        return adjoint.differentiable(self.summation)

    def tangent(self, moving: tuple[int, ...]) -> "NativeSummation":
        """Returns the JVP, which takes the inputs and then tangents for the inputs at `moving`."""
        if moving not in self._derived:
            self._derived[moving] = NativeSummation(adjoint.tangent(self.summation, moving))
        return self._derived[moving]

    def transpose(self, linear: tuple[int, ...]) -> list["NativeSummation"]:
        """Returns the two steps of the transpose in the `linear` inputs (`adjoint.transpose`)."""
        if linear not in self._transposed:
            steps = adjoint.transpose(self.summation, linear)
            self._transposed[linear] = [NativeSummation(step) for step in steps]
        return self._transposed[linear]

    def natively(self, batch_size: int, batched: Batched) -> tuple[Routine, Callable[..., Any]]:
        lowered, plan = self.compile()
        flags = lowered.batched(batched)
        if (batch_size, flags) not in self._routines:
            self._routines[batch_size, flags] = plan.routine(batch_size, flags)
        return self._routines[batch_size, flags], _feeding(lowered, batched)

    def on_host(self, batch_size: int, batched: Batched) -> tuple[HostRoutine, Callable[..., Any]]:
        lowered, plan = self.compile()
        return plan.on_host(batch_size, lowered.batched(batched)), _feeding(lowered, batched)

    def portably(self, *operands: jax.Array, batched: Batched) -> jax.Array:
        emit = JaxSummation.of if platform() == "cpu" else GpuBackend().emit
        return _mapped(opaque(emit(self.summation)), batched)(*operands)


def _feeding(lowered: Lowered, batched: Batched) -> Callable[..., Any]:
    """Returns the function from a summation's operands to those of its machine code."""
    axes = [0 if flag else None for flag in lowered.batched(batched)]
    return _mapped(lowered.operands, batched, out_axes=axes)


def _mapped(function: Callable[..., Any], batched: Batched, **options: Any) -> Callable[..., Any]:
    """Applies `vmap` over the operands that are flagged in `batched`, if there are any."""
    axes = tuple(0 if flag else None for flag in batched)
    return jax.vmap(function, axes, **options) if any(batched) else function


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, operation: NativeSummation, batched: Batched
) -> tuple[Any, Any]:
    """The primitive's JVP rule. If the tangent has no scalar code, it differentiates JAX code."""
    moving = tuple(k for k in operation.differentiable if not isinstance(tangents[k], ad.Zero))
    changes, result = [tangents[k] for k in moving], operation(*primals, batched=batched)
    if not moving:
        return result, ad.Zero(jax.typeof(result).to_tangent_aval())
    try:
        derived = operation.tangent(moving)
    except CannotUnroll:

        def function(*values: jax.Array) -> jax.Array:
            operands = dict(enumerate(primals)) | dict(zip(moving, values, strict=True))
            return operation.portably(*operands.values(), batched=batched)

        return result, jax.jvp(function, [primals[k] for k in moving], changes)[1]
    flags = (*batched, *(batched[k] for k in moving))
    return result, derived(*primals, *changes, batched=flags)


def _transpose(
    cotangent: Any, *operands: Any, operation: NativeSummation, batched: Batched
) -> list[Any]:
    """The primitive's transpose rule, which returns the cotangent of each linear operand."""
    cotangents: list[Any] = [None] * len(operands)
    if isinstance(cotangent, ad.Zero):
        return cotangents
    linear = tuple(k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand))
    others = [k for k in range(len(operands)) if k not in linear]
    to_sums, to_inputs = operation.transpose(linear)
    weights = to_sums(cotangent, batched=(any(batched),))
    flags = (*(batched[k] for k in others), any(batched))
    flat, start = to_inputs(*(operands[k] for k in others), weights, batched=flags), 0
    for k in linear:
        var = operation.inputs[k]
        operand_cotangent = flat[..., start : start + var.size].reshape(flat.shape[:-1] + var.shape)
        cotangents[k] = (
            operand_cotangent.sum(0) if any(batched) and not batched[k] else operand_cotangent
        ).astype(var.dtype)
        start += var.size
    return cotangents


# If an objective itself calls this primitive, sparsity detection and unrolling read this plain JAX
# version in its place.
NativeSummation.primitive.in_plain_jax = portably  # type: ignore[attr-defined]
ad.primitive_jvps[NativeSummation.primitive] = _jvp
ad.primitive_transposes[NativeSummation.primitive] = _transpose
