"""A summation as one JAX primitive, whose derivatives and batches are machine code too.

Its index tables stay on the host, checked, where no transformation can change them. On another
device, and for `jax.export`, it is lowered to JAX code.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from ...._base.replication import alike_on_all_devices
from ...._base.xla import opaque
from ...._native.batches import Batched, members_of, merged_batches, whole_like
from ...._native.bridge import Routine
from ...._native.support import obstacle
from ...graph import adjoint
from ...graph.nodes import CannotUnroll
from ...graph.summation import Summation
from ..in_jax import JaxSummation
from .lowering import Lowered
from .plan import Plan


@jax.tree_util.register_static
class NativeSummation:
    def __init__(self, summation: Summation) -> None:
        self.summation, self.inputs = summation, summation.inputs
        self._compiled: tuple[Lowered, Plan] | None = None
        self._derived: dict[tuple[int, ...], NativeSummation] = {}
        self._transposed: dict[tuple[int, ...], list[NativeSummation]] = {}
        self._routines: dict[tuple[int, Batched], Routine] = {}

    def __call__(self, *operands: jax.Array, batched: Batched | None = None) -> jax.Array:
        flags = batched or (False,) * len(operands)
        return _SUMMATION.bind(*alike_on_all_devices(operands), summation=self, batched=flags)

    def __repr__(self) -> str:
        return f"<{sum(summand.terms for summand in self.summation.summands):,} terms>"

    def compile(self) -> tuple[Lowered, Plan]:
        if self._compiled is None:
            lowered = Lowered(self.summation)
            self._compiled = lowered, Plan(lowered.summation)
        return self._compiled

    @cached_property
    def differentiable(self) -> list[int]:
        return adjoint.differentiable(self.summation)

    def tangent(self, moving: tuple[int, ...]) -> "NativeSummation":
        if moving not in self._derived:
            self._derived[moving] = NativeSummation(adjoint.tangent(self.summation, moving))
        return self._derived[moving]

    def transpose(self, linear: tuple[int, ...]) -> list["NativeSummation"]:
        if linear not in self._transposed:
            steps = adjoint.transpose(self.summation, linear)
            self._transposed[linear] = [NativeSummation(step) for step in steps]
        return self._transposed[linear]

    def routine(self, members: int, batched: Batched) -> Routine:
        if (members, batched) not in self._routines:
            self._routines[members, batched] = self.compile()[1].routine(members, batched)
        return self._routines[members, batched]


def _mapped(function: Callable[..., Any], batched: Batched, **options: Any) -> Callable[..., Any]:
    axes = tuple(0 if flag else None for flag in batched)
    return jax.vmap(function, axes, **options) if any(batched) else function


def _in_jax(*operands: jax.Array, summation: NativeSummation, batched: Batched) -> jax.Array:
    return _mapped(opaque(JaxSummation.of(summation.summation)), batched)(*operands)


def _result_type(*operands: Any, summation: NativeSummation, batched: Batched) -> Any:
    members = members_of(operands, batched)
    for operand, var, flag in zip(operands, summation.inputs, batched, strict=True):
        if (operand.shape, operand.dtype) != (members * flag + var.shape, var.dtype):
            raise TypeError(
                f"Native kernels were made for {var.dtype}{list(var.shape)}, but got "
                f"{operand.str_short()}. Pass native=False, and please report this."
            )
    shape = (*members, summation.summation.sources.size)
    return whole_like(operands[0], shape, summation.summation.dtype)


def _run_alone(*operands: jax.Array, **params: Any) -> jax.Array:
    with jax.disable_jit(False):
        return jax.jit(partial(_SUMMATION.bind, **params))(*operands)


def _lower_for_cpu(
    context: Any, *operands: Any, summation: NativeSummation, batched: Batched
) -> Any:
    module = context.module_context
    members = members_of(context.avals_in, batched)
    if module.lowering_parameters.for_export or members == (0,) or obstacle():
        return _lower_in_jax(context, *operands, summation=summation, batched=batched)
    lowered = summation.compile()[0]
    flags = lowered.batched(batched)
    routine = summation.routine(members[0] if members else 1, flags)
    module.add_keepalive(routine)

    def call(*arrays: jax.Array) -> jax.Array:
        axes = [0 if flag else None for flag in flags]
        ready = _mapped(lowered.operands, batched, out_axes=axes)(*arrays)
        return routine(*ready)[0].reshape(context.avals_out[0].shape)

    return mlir.lower_fun(call, multiple_results=False)(context, *operands)


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, summation: NativeSummation, batched: Batched
) -> tuple[Any, Any]:
    moving = tuple(k for k in summation.differentiable if not isinstance(tangents[k], ad.Zero))
    changes, result = [tangents[k] for k in moving], summation(*primals, batched=batched)
    if not moving:
        return result, ad.Zero(jax.typeof(result).to_tangent_aval())
    try:
        derived = summation.tangent(moving)
    except CannotUnroll:

        def function(*values: jax.Array) -> jax.Array:
            given = dict(enumerate(primals)) | dict(zip(moving, values, strict=True))
            return _in_jax(*given.values(), summation=summation, batched=batched)

        return result, jax.jvp(function, [primals[k] for k in moving], changes)[1]
    flags = (*batched, *(batched[k] for k in moving))
    return result, derived(*primals, *changes, batched=flags)


def _transpose(
    cotangent: Any, *operands: Any, summation: NativeSummation, batched: Batched
) -> list[Any]:
    shares: list[Any] = [None] * len(operands)
    if isinstance(cotangent, ad.Zero):
        return shares
    linear = tuple(k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand))
    others = [k for k in range(len(operands)) if k not in linear]
    to_sums, to_inputs = summation.transpose(linear)
    weights = to_sums(cotangent, batched=(any(batched),))
    flags = (*(batched[k] for k in others), any(batched))
    flat, start = to_inputs(*(operands[k] for k in others), weights, batched=flags), 0
    for k in linear:
        var = summation.inputs[k]
        share = flat[..., start : start + var.size].reshape(flat.shape[:-1] + var.shape)
        shares[k] = (share.sum(0) if any(batched) and not batched[k] else share).astype(var.dtype)
        start += var.size
    return shares


def _batch(
    operands: Sequence[Any], axes: Sequence[Any], *, summation: NativeSummation, batched: Batched
) -> tuple[jax.Array, int]:
    return merged_batches(summation, operands, axes, batched)


_SUMMATION = core.Primitive("native_summation")
_SUMMATION.def_abstract_eval(_result_type)
_SUMMATION.def_impl(_run_alone)
# Detection and unrolling read this, should an objective hold a Hessian.
_SUMMATION.in_plain_jax = _in_jax  # type: ignore[attr-defined]
_lower_in_jax = mlir.lower_fun(_in_jax, multiple_results=False)
mlir.register_lowering(_SUMMATION, _lower_in_jax)
mlir.register_lowering(_SUMMATION, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_SUMMATION] = _jvp
ad.primitive_transposes[_SUMMATION] = _transpose
batching.primitive_batchers[_SUMMATION] = _batch
