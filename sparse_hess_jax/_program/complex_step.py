"""Runs a real program at points just off the real axis, for the complex-step derivative.

`jax.grad(f)` refuses complex input, and `abs`, `max` and their like have no analytic complex
version. So the real program is run again on real and imaginary parts. Arithmetic is done on complex
numbers. Any other operation carries the imaginary part by its derivative, which equals its analytic
continuation to within the square of the step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .program import Op, Program

# The primitives that are run on complex numbers. None has a branch cut, where a result that is NaN
# in real arithmetic would turn into a finite complex number.
_ARITHMETIC = frozenset({"mul", "div", "square", "integer_pow", "exp", "sin", "cos"})


class _Parts(NamedTuple):
    """A complex array as two real arrays. An imaginary part of None stands for zero."""

    real: jax.Array
    imaginary: jax.Array | None = None


def imaginary_part(program: Program, real: jax.Array, imaginary: jax.Array) -> jax.Array:
    """Returns the imaginary part of the program's only output at `real + 1j * imaginary`."""
    (result,) = program.interpret([_Parts(real, imaginary)], _apply, lambda var: _Parts(var.value))
    return jnp.zeros_like(real) if result.imaginary is None else result.imaginary


def _apply(op: Op, operands: list[_Parts]) -> Sequence[_Parts]:
    """Runs one operation, in complex arithmetic where that is safe and otherwise by its JVP."""
    reals = [operand.real for operand in operands]
    complex_positions = [k for k, operand in enumerate(operands) if operand.imaginary is not None]
    if not complex_positions:
        return [_Parts(result) for result in op.bind(*reals)]

    imaginaries = [o.imaginary for o in operands if o.imaginary is not None]
    same_dtype = {str(var.dtype) for var in op.inputs + op.outputs} in ({"float32"}, {"float64"})
    if op.name in _ARITHMETIC and same_dtype and len(complex_positions) == len(operands):
        (result,) = op.bind(
            *(jax.lax.complex(*parts) for parts in zip(reals, imaginaries, strict=True))
        )
        return [_Parts(result.real, result.imag)]

    results, slopes = jax.jvp(
        op.as_function_of(complex_positions, reals),
        [reals[k] for k in complex_positions],
        imaginaries,
    )
    return [
        _Parts(result, slope if var.inexact else None)
        for result, slope, var in zip(results, slopes, op.outputs, strict=True)
    ]
