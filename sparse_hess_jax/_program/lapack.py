"""Keeps batched LAPACK calls from running concurrently, which can deadlock JAX 0.10.

In that version, a batched call hands its matrices to XLA's thread pool and waits for them. XLA
starts independent calls on threads of the same pool. Once every thread waits, none is left to do
the work. A derivative has many independent calls, so each is made to depend on the one before.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from .._base.device import platform
from .._base.xla import LAPACK_MAY_DEADLOCK, Tree

_MATRIX_CALLS = frozenset(
    """
    cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve
    """.split()  # noqa: SIM905
)


def without_deadlock(compute: Callable[[], Tree]) -> Tree:
    """Returns `compute()`, with its batched LAPACK calls in sequence. Call it inside a trace."""
    if not LAPACK_MAY_DEADLOCK or platform() != "cpu" or jax.config.values["jax_disable_jit"]:
        return compute()
    # The inner `jit` makes `compute` one equation, so that running the jaxpr takes no second trace.
    jaxpr, result_shapes = jax.make_jaxpr(jax.jit(compute), return_shape=True)()
    return jax.tree.unflatten(
        jax.tree.structure(result_shapes), core.jaxpr_as_fun(_in_sequence(jaxpr))()
    )


def _calls_lapack(eqn: core.JaxprEqn) -> bool:
    """Returns whether the equation, or one nested in it, calls LAPACK on several matrices."""
    if eqn.primitive.name in _MATRIX_CALLS:
        return math.prod(getattr(eqn.invars[-1].aval, "shape", ())[:-2]) > 1
    bodies = core.jaxprs_in_params(eqn.params)
    return any(_calls_lapack(inner) for body in bodies for inner in body.eqns)


def _is_jaxpr(parameter: Any) -> bool:
    return isinstance(parameter, core.Jaxpr | core.ClosedJaxpr)


def _in_sequence(parameter: Any) -> Any:
    """Rewrites a jaxpr so that each batched LAPACK call depends on the one before.

    `parameter` may be any parameter of an equation. A tuple of jaxprs is rewritten too, and
    anything else is returned as it is.
    """
    if isinstance(parameter, tuple) and any(map(_is_jaxpr, parameter)):
        return jax.tree.map(_in_sequence, parameter)
    if isinstance(parameter, core.ClosedJaxpr):
        return parameter.replace(jaxpr=_in_sequence(parameter.jaxpr))
    if not isinstance(parameter, core.Jaxpr):
        return parameter
    eqns: list[core.JaxprEqn] = []
    earlier: list[core.Var] = []
    for eqn in parameter.eqns:
        if _calls_lapack(eqn):
            operands = [_delayed(operand, earlier, eqns) for operand in eqn.invars]
            params = {name: _in_sequence(value) for name, value in eqn.params.items()}
            eqn = eqn.replace(invars=operands, params=params)
            earlier = [var for var in eqn.outvars if _holds_numbers(var)] or earlier
        eqns.append(eqn)
    return parameter.replace(eqns=eqns)


def _holds_numbers(atom: Any) -> bool:
    """Returns whether `atom` is a floating or complex array, and neither a scalar nor dropped."""
    is_array = isinstance(atom.aval, jax.core.ShapedArray) and not isinstance(atom, core.DropVar)
    return is_array and jnp.issubdtype(atom.aval.dtype, jnp.inexact) and atom.aval.ndim > 0


def _delayed(operand: Any, earlier: list[core.Var], eqns: list[core.JaxprEqn]) -> Any:
    """Returns a copy of `operand` that depends on `earlier`, and adds its equation to `eqns`.

    Where no such copy is needed or possible, the operand itself is returned.
    """
    if not (earlier and _holds_numbers(operand)):
        return operand
    (eqn,) = jax.make_jaxpr(_copy_after)(*(atom.aval for atom in (operand, *earlier))).eqns
    if eqn.outvars[0].aval != operand.aval:
        # Inside `shard_map`, the copy may vary along more axes than the operand.
        return operand
    copy = core.Var(operand.aval)
    eqns.append(eqn.replace(invars=[operand, *earlier], outvars=[copy]))
    return copy


@jax.jit
def _copy_after(array: jax.Array, *earlier: jax.Array) -> jax.Array:
    """Returns `array` unchanged, in a way that XLA can compute only after the `earlier` arrays."""
    # XLA drops optimization barriers before it schedules its work, but it does not see that this
    # condition is never true.
    never = jnp.stack([jnp.any((result.real > 0) & (result.real < 0)) for result in earlier]).any()
    return jnp.where(never, 0, array)
