"""Detection rules for elementwise operations.

Each rule maps the labels of the operands to those of the result, or to None if the result does not
vary. A label is a node of the dependency graph, or FIXED or ZERO for an element that does not vary
(see `tape.py`). A function is "curved" if its second derivative can be nonzero.
"""

import numpy as np

from ..._program.program import Op
from ..tape import FIXED, ZERO
from ..walk import AbstractValue, Walk, rule

# Functions with f(0) = 0 are listed separately, since that zero may later cancel a product.
_CURVED_THROUGH_ZERO = """
    asin asinh asinpi atan atanh atanpi cbrt erf erf_inv exp2m1 expm1 log1p log2p1 sin sinh sinpi
    sqrt square tan tanh tanpi
"""
_CURVED = """
    acos acosh acospi atan2 atan2pi bessel_i0e bessel_i1e cos cosh cospi digamma erfc exp exp2
    igamma igamma_grad_a igammac lgamma log log2 logistic one_minus_square polygamma polynomial
    random_gamma_grad regularized_incomplete_beta rsqrt zeta
"""


@rule("add", "add_any", "sub", "neg", "max", "min", "clamp", "complex", "real", "imag", "conj")
@rule("rem", "nextafter", "reduce_precision")
def piecewise_linear(walk: Walk, op: Op, *operands: AbstractValue) -> np.ndarray:
    # A constant's zeros matter only where the other operands are zero too.
    has_dense_operand = any(
        o.labels is not None and o.labels.min(initial=FIXED) > ZERO for o in operands
    )
    labelled = [o for o in operands if o.labels is not None or not has_dense_operand]
    return walk.tape.add(*map(walk.labels, labelled))


@rule(*_CURVED.split(), *_CURVED_THROUGH_ZERO.split())
def curved(walk: Walk, op: Op, *operands: AbstractValue) -> np.ndarray:
    labels = walk.tape.add(*(walk.labels(operand) for operand in operands if operand.varies))
    return walk.tape.curve(labels, op.name in _CURVED_THROUGH_ZERO.split())


@rule("floor", "ceil", "round", "stop_gradient", "bitcast_convert_type")
def flat(walk: Walk, op: Op, operand: AbstractValue) -> np.ndarray | None:
    """Handles operations whose derivative is zero."""
    # A tangent's value passes through, though no derivative does.
    return operand.labels if walk.on_tangents and op.outputs[0].shape == operand.shape else None


@rule("abs", "sign")
def modulus(walk: Walk, op: Op, operand: AbstractValue) -> np.ndarray | None:
    """Handles `abs` and `sign`, which are curved only for complex numbers."""
    if op.inputs[0].dtype.kind == "c":
        return walk.tape.curve(walk.labels(operand))
    return operand.labels if op.name == "abs" or walk.on_tangents else None


@rule("convert_element_type", always=True)
def convert(walk: Walk, op: Op, operand: AbstractValue) -> AbstractValue | np.ndarray | None:
    stays_integer = getattr(op.outputs[0].dtype, "kind", None) == "i"
    return operand if operand.known and stays_integer else operand.labels


@rule("mul", always=True)
def multiply(walk: Walk, op: Op, a: AbstractValue, b: AbstractValue) -> np.ndarray | None:
    return walk.tape.multiply(walk.labels(a), walk.labels(b)) if op.outputs[0].inexact else None


@rule("div", always=True)
def divide(walk: Walk, op: Op, a: AbstractValue, b: AbstractValue) -> np.ndarray | None:
    if not op.outputs[0].inexact:
        return None
    if not b.varies:
        return walk.labels(a)
    return walk.tape.multiply(walk.labels(a), walk.tape.curve(walk.labels(b)))


@rule("fma", "fmuladd")
def multiply_add(
    walk: Walk, op: Op, a: AbstractValue, b: AbstractValue, c: AbstractValue
) -> np.ndarray:
    return walk.tape.add(walk.tape.multiply(walk.labels(a), walk.labels(b)), walk.labels(c))


@rule("integer_pow")
def integer_power(walk: Walk, op: Op, base: AbstractValue) -> np.ndarray | None:
    exponent = op.params["y"]
    if exponent in (0, 1):
        return base.labels if exponent else None
    return walk.tape.curve(walk.labels(base), keeps_zero=exponent > 0)


@rule("pow")
def power(walk: Walk, op: Op, base: AbstractValue, exponent: AbstractValue) -> np.ndarray:
    """Treats a power as curved, except where a constant exponent is 0 or 1."""
    curved_labels = curved(walk, op, base, exponent)
    if exponent.known is None or exponent.known.sources:
        return curved_labels
    array = exponent.known.array
    return np.where(
        array == 1, walk.labels(base), np.where(array == 0, np.int32(FIXED), curved_labels)
    )


@rule("select_n", always=True)
def select(walk: Walk, op: Op, which: AbstractValue, *cases: AbstractValue) -> np.ndarray | None:
    """Takes the chosen case's labels if the choice is known, and otherwise those of all cases."""
    if not op.outputs[0].inexact:
        return None
    labels = [walk.labels(case) for case in cases]
    choice = walk.read(which) if which.is_known else None
    if choice is None:
        return walk.tape.add(*labels)
    return np.select([choice == k for k in range(len(labels) - 1)], labels[:-1], labels[-1])
