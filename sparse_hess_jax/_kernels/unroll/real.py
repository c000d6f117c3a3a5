"""Rewrites complex arithmetic as arithmetic on real and imaginary parts, which kernels have.

An operation that has no rule here is left complex. Its terms are then probed.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._program.constants import known_value
from ..._program.moves import MOVES
from ..._program.program import Op, Program, Var, trace

# These primitives treat the real and the imaginary parts of their operands alike, and apart.
_BY_PARTS = (
    *(*MOVES, "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n"),
    *("dynamic_slice", "dynamic_update_slice", "stop_gradient"),
)
_SCATTERS = {
    "scatter": jax.lax.scatter,
    "scatter-add": jax.lax.scatter_add,
    "scatter-sub": jax.lax.scatter_sub,
}


class _Complex(NamedTuple):
    real: Any
    imag: Any


def is_complex(var: Var) -> bool:
    return bool(jax.dtypes.issubdtype(var.dtype, np.complexfloating))


def in_real_numbers(program: Program) -> Program:
    """Returns a program with the same inputs and results, and with real operations in between."""

    def constant(var: Var) -> Any:
        value = known_value(var) if is_complex(var) else None
        return var.value if value is None else _Complex(value.real.copy(), value.imag.copy())

    moduli: dict[Var, _Complex] = {}

    def apply(op: Op, operands: list[Any]) -> Sequence[Any]:
        if op.name == "abs" and is_complex(op.inputs[0]):
            moduli[op.outputs[0]] = _Complex(operands[0].real, operands[0].imag)
        if op.inputs and op.inputs[0] in moduli and _is_square(op):
            # This is smooth at zero, although the modulus is not.
            with op.source_context():
                return [moduli[op.inputs[0]].real ** 2 + moduli[op.inputs[0]].imag ** 2]
        return _apply(op, operands)

    def function(*inputs: jax.Array) -> list[jax.Array]:
        return [*map(_joined, program.interpret(inputs, apply, constant))]

    return trace(function, *program.inputs).applied_to(program.inputs)


def _is_square(op: Op) -> bool:
    if op.name == "pow":
        return not op.inputs[1].shape and bool(known_value(op.inputs[1]) == 2)
    is_product = op.name == "mul" and op.inputs[0] is op.inputs[1] and not op.settings
    return op.name == "square" or is_product or (op.name == "integer_pow" and op.params["y"] == 2)


def _joined(value: Any) -> Any:
    return jax.lax.complex(*jnp.broadcast_arrays(*value)) if isinstance(value, _Complex) else value


def _apply(op: Op, operands: list[Any]) -> Sequence[Any]:
    if not any(map(is_complex, op.inputs + op.outputs)):
        return op.bind(*operands)
    with op.source_context():
        split = [
            _Complex(z.real, z.imag) if is_complex(var) and not isinstance(z, _Complex) else z
            for var, z in zip(op.inputs, operands, strict=True)
        ]
        if op.name in _BY_PARTS:
            return [*map(_Complex, *(op.bind(*_part(split, k)) for k in range(2)))]
        if op.name in _ELEMENTWISE and op.settings.keys() <= {"input_dtype"}:
            return [_ELEMENTWISE[op.name](*split)]
        if (result := _with_parameters(op, *split)) is not None:
            return [result]
        return op.bind(*map(_joined, operands))


def _part(operands: Sequence[Any], k: int) -> list[Any]:
    return [operand[k] if isinstance(operand, _Complex) else operand for operand in operands]


def _with_parameters(op: Op, *operands: Any) -> Any:
    """Returns the result of an operation whose parameters matter, or None if it has no rule."""
    params, z, dtype = op.params, operands[0], op.outputs[0].dtype
    if op.name == "convert_element_type" and is_complex(op.outputs[0]):
        parts = z if isinstance(z, _Complex) else (z, np.zeros((), dtype).real)
        real = (jnp.asarray(part, jnp.finfo(dtype).dtype) for part in parts)
        return _Complex(*jnp.broadcast_arrays(*real))
    if op.name == "integer_pow":
        return _power(z, params["y"])
    if op.name == "dot_general" and all(var.dtype == dtype for var in op.inputs):
        settings = {name: params[name] for name in ("dimension_numbers", "precision")}
        return _product(z, operands[1], partial(jax.lax.dot_general, **settings))
    if op.name == "gather":
        fill = complex(params["fill_value"] or 0)
        pairs = (z.real, fill.real), (z.imag, fill.imag)
        gather: Any = partial(jax.lax.gather, **params)
        return _Complex(*(gather(part, operands[1], fill_value=value) for part, value in pairs))
    if op.name in _SCATTERS and (op.name != "scatter" or params["update_jaxpr"] is None):
        settings = {name: v for name, v in params.items() if not name.startswith("update_")}
        return _Complex(*(_SCATTERS[op.name](*_part(operands, k), **settings) for k in range(2)))
    return None


def _product(z: _Complex, w: _Complex, times: Callable[..., Any] = jnp.multiply) -> _Complex:
    real = times(z.real, w.real) - times(z.imag, w.imag)
    return _Complex(real, times(z.real, w.imag) + times(z.imag, w.real))


def _scaled(z: _Complex) -> tuple[jax.Array, _Complex]:
    """Returns a constant and `z` over it, whose parts can be squared without overflow."""
    largest = jax.lax.stop_gradient(jnp.maximum(abs(z.real), abs(z.imag)))
    scale = jnp.where(largest == 0, 1, largest)
    return scale, _Complex(z.real / scale, z.imag / scale)


def _quotient(z: _Complex, w: _Complex) -> _Complex:
    scale, w = _scaled(w)
    product, square = _product(z, _Complex(w.real, -w.imag)), w.real**2 + w.imag**2
    return _Complex(product.real / square / scale, product.imag / square / scale)


def _modulus(z: _Complex) -> jax.Array:
    """Returns `abs(z)`. At zero, where it has none, its derivatives are finite."""
    scale, w = _scaled(z)
    square = w.real**2 + w.imag**2
    return jnp.where(square == 0, square / 2, scale * jnp.sqrt(jnp.where(square == 0, 1, square)))


def _power(z: _Complex, exponent: int) -> _Complex:
    one = _Complex(jnp.ones_like(z.real), jnp.zeros_like(z.imag))
    if exponent <= 0:
        return _quotient(one, _power(z, -exponent)) if exponent else one
    if exponent == 1:
        return z
    half = _power(z, exponent // 2)
    return reduce(_product, [half, half, z][: 2 + exponent % 2])


def _exp(z: _Complex) -> _Complex:
    return _Complex(jnp.exp(z.real) * jnp.cos(z.imag), jnp.exp(z.real) * jnp.sin(z.imag))


def _log(z: _Complex) -> _Complex:
    scale, w = _scaled(z)
    return _Complex(jnp.log(scale) + jnp.log(w.real**2 + w.imag**2) / 2, jnp.atan2(w.imag, w.real))


def _general_power(z: _Complex, w: Any) -> _Complex:
    logarithm = _log(z)
    if isinstance(w, _Complex):
        return _exp(_product(logarithm, w))
    return _exp(_Complex(logarithm.real * w, logarithm.imag * w))


def _sinh(z: _Complex) -> _Complex:
    return _Complex(jnp.sinh(z.real) * jnp.cos(z.imag), jnp.cosh(z.real) * jnp.sin(z.imag))


def _cosh(z: _Complex) -> _Complex:
    return _Complex(jnp.cosh(z.real) * jnp.cos(z.imag), jnp.sinh(z.real) * jnp.sin(z.imag))


def _tanh(z: _Complex) -> _Complex:
    real, imag = jnp.tanh(z.real), jnp.tan(z.imag)
    return _quotient(_Complex(real, imag), _Complex(jnp.ones_like(real), real * imag))


def _turned(z: _Complex) -> _Complex:
    """Returns `1j * z`."""
    return _Complex(-z.imag, z.real)


def _turned_back(z: _Complex) -> _Complex:
    return _Complex(z.imag, -z.real)


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "complex": lambda real, imag: _Complex(*jnp.broadcast_arrays(real, imag)),
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "conj": lambda z: _Complex(z.real, -z.imag),
    "eq": lambda z, w: (z.real == w.real) & (z.imag == w.imag),
    "ne": lambda z, w: (z.real != w.real) | (z.imag != w.imag),
    "mul": _product,
    "div": _quotient,
    "square": partial(_power, exponent=2),
    "abs": _modulus,
    "exp": _exp,
    "log": _log,
    "pow": _general_power,
    "sqrt": partial(_general_power, w=0.5),
    "rsqrt": partial(_general_power, w=-0.5),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sin": lambda z: _turned_back(_sinh(_turned(z))),
    "cos": lambda z: _cosh(_turned(z)),
    "tan": lambda z: _turned_back(_tanh(_turned(z))),
}
