"""Formulas that express primitives without an LLVM instruction by primitives that have one."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ...._program.constants import is_understood
from ...._program.program import Program, Var, trace
from ...graph.builder import ExpressionGraph
from ...graph.nodes import CONSTANT, DOT, VECTOR, WITH_RULE, Node

# For arguments of at least this size, the asymptotic series of the polygamma functions is accurate
# to float64's rounding when it is cut off after the Bernoulli numbers below (B2 to B16).
_LEAST_FOR_SERIES = 10
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)

# A cache of the formulas that have been traced.
_PROGRAMS: dict[Hashable, Program] = {}


def by_formula(graph: ExpressionGraph, node: Node, operands: Sequence[Node]) -> Node | None:
    """Returns the formula for `node` applied to `operands`, or None if there is no formula."""
    if not operands or operands[0].dtype not in (np.float32, np.float64):
        return None
    if node.name in (WITH_RULE, VECTOR, DOT) or not is_understood(node.detail):
        return None
    parameter = None
    if node.name == "integer_pow":
        parameter = node.detail.params["y"]
    elif node.name == "polygamma" and (operands[0].equals(1) or operands[0].equals(2)):
        parameter, operands = int(operands[0].detail), operands[1:]
    elif node.name == "pow" and operands[1].dtype.kind in "iu":
        if operands[1].name != CONSTANT:
            return graph.lax("pow", operands[0], graph.convert(operands[1], node.dtype))
        return _run(graph, "integer_pow", int(operands[1].detail), operands[:1])
    elif node.name not in _FORMULAS or node.name == "polygamma":
        return None
    return _run(graph, node.name, parameter, operands)


def _run(
    graph: ExpressionGraph, name: str, parameter: int | None, operands: Sequence[Node]
) -> Node:
    """Adds the formula `name` to the graph. `parameter` is its exponent or order, if it has one."""
    dtypes = [operand.dtype for operand in operands]
    key = (name, parameter, *dtypes)
    if key not in _PROGRAMS:
        formula = _FORMULAS[name] if parameter is None else partial(_FORMULAS[name], parameter)
        _PROGRAMS[key] = trace(formula, *(Var((), dtype) for dtype in dtypes))
    return graph.run(_PROGRAMS[key], operands, is_final=True, drops_zeros=False)[0]


def _power(exponent: int, x: jax.Array) -> jax.Array:
    """Returns `x ** exponent`, by repeated squaring."""
    if exponent < 0:
        return 1 / _power(-exponent, x)
    if exponent < 2:
        return x if exponent else jnp.ones_like(x)
    half = _power(exponent // 2, x)
    return half * half * x if exponent % 2 else half * half


def _polygamma(order: int, x: jax.Array) -> jax.Array:
    """Returns the polygamma function of order 0, 1 or 2.

    It uses reflection, recurrence and Stirling's series (DLMF 5.5, 5.11 and 5.15).
    """
    is_reflected = x <= 0
    y = jnp.where(is_reflected, 1 - x, x)
    steps = sum(_power(-order - 1, y + k) for k in range(_LEAST_FOR_SERIES))
    y += _LEAST_FOR_SERIES
    inverse, series = 1 / y, jnp.zeros_like(y)
    for k, number in reversed(list(enumerate(_BERNOULLI, 1))):
        series = (series + number * (1 / (2 * k), 1, 2 * k + 1)[order]) * (inverse * inverse)
    cotangent = 1 / jnp.tan(np.pi * (x - jnp.floor(x + 0.5)))
    if order == 0:
        value = jnp.log(y) - 0.5 * inverse - series - steps
        mirrored = jnp.where(x == jnp.floor(x), np.nan, value - np.pi * cotangent)
    elif order == 1:
        value = inverse * (1 + 0.5 * inverse + series) + steps
        mirrored = np.pi**2 * (1 + cotangent * cotangent) - value
    else:
        value = -(inverse * inverse * (1 + inverse + series) + 2 * steps)
        mirrored = value - 2 * np.pi**3 * cotangent * (1 + cotangent * cotangent)
        mirrored = jnp.where(x == jnp.floor(x), np.nan, mirrored)
    return jnp.where(is_reflected, mirrored, value)


_FORMULAS: dict[str, Callable[..., jax.Array]] = {
    "clamp": lambda low, x, high: jax.lax.min(jax.lax.max(low, x), high),
    "digamma": partial(_polygamma, 0),
    "fmuladd": lambda a, b, c: a * b + c,
    "integer_pow": _power,
    "is_finite": lambda x: abs(x) < np.inf,
    "logistic": lambda x: 1 / (1 + jnp.exp(-x)),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polygamma": _polygamma,
    "rsqrt": lambda x: 1 / jnp.sqrt(x),
    "sign": lambda x: jnp.where(x > 0, 1, jnp.where(x < 0, -1, x)),
    "square": lambda x: x * x,
}
