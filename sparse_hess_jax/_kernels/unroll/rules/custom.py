"""The unrolling rule for functions with custom derivatives, such as `custom_jvp`.

An objective adds up many small terms, which all share one piece of scalar code. An unrolling rule
returns that code for the result `var` at `lanes`, which hold the position in `var` of each term. It
is a generator: it yields an operand and lanes, and is sent the graph node for those elements.

The function's own *derivative rule* is inlined in place of its body. An operation's `order` counts
how many more times it will be differentiated: twice for a Hessian's objective, once inside a
derivative rule that was inlined there, and not at all one level deeper.
"""

from collections.abc import Sequence

from ...._program.control import custom_body, name_in_jax
from ...._program.derivatives import tangent_program, transposed_cotangent_program
from ...._program.foreign import implementation
from ...._program.program import Op, Program, Var
from ...._program.rewrites import HIGH_LEVEL_CALL
from ...graph.nodes import Lanes
from ..arrays import Arrays
from ..refusal import refusal
from ..unroller import CUSTOM_CALLS, Pull, Unroller, rule
from .linalg import BY_FACTORIZATION, DETERMINANTS, determinant, determinant_by_factors


@rule(*CUSTOM_CALLS, HIGH_LEVEL_CALL)
def custom_call(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls a custom function as its value, paired with the tangent that its own rule gives."""
    arrays, order = unroller.arrays, unroller.arrays.order[op]
    if var in arrays.tangents:
        # The function is applied to a tangent. Reverse mode then transposes its body and ignores
        # its derivative rule, so the body is unrolled.
        return (yield arrays.body_of(op, order, _body)[op.outputs.index(var)], lanes)
    is_in_loop = var in arrays.in_loops
    name = name_in_jax(op) if op.name in CUSTOM_CALLS else op.name
    if is_in_loop and not (order and var.inexact):
        return (yield arrays.body_of(op, 0, _body)[op.outputs.index(var)], lanes)
    if is_in_loop and name is None:
        # Derivatives of the Hessian would pass through the body, which may differ from the rule.
        raise refusal(op, "it has a custom rule, and lies inside a loop", "call the plain function")
    # Where only the value is needed, the kernel reads it from an array that JAX computes by calling
    # the function. If a user differentiates the Hessian itself, JAX thus still applies the
    # derivative rule. A formula for the same value comes with the read, and can spare that array.
    if not order or not var.inexact:
        return (yield from unroller.recomputable_data(var, lanes))
    if name in DETERMINANTS:
        return (yield from determinant(unroller, op, lanes))
    if name in BY_FACTORIZATION:
        return (yield from determinant_by_factors(unroller, op, var, lanes))
    if op not in arrays.inlined:
        arrays.inlined[op] = _inline_rule(arrays, op)
    results, k = arrays.inlined[op], [v for v in op.outputs if v.inexact].index(var)
    change = yield results[len(results) // 2 + k], lanes
    # A Hessian takes the gradient in reverse mode, which uses `change`. Its second derivative then
    # goes through the value as the derivative rule computed it, which `reverse_only` asks for.
    if order == 2 or is_in_loop:
        value = yield results[k], lanes
    else:
        value = yield from unroller.recomputable_data(var, lanes)
    return unroller.graph.with_rule(value, change, reverse_only=order == 2 and not is_in_loop)


def _body(op: Op) -> Program:
    """Returns the program that the function runs when it is not differentiated."""
    body = implementation(op) if op.name == HIGH_LEVEL_CALL else custom_body(op)
    if body is None:
        raise refusal(op, "it has no scalar form")
    return body


def _inline_rule(arrays: Arrays, op: Op) -> Sequence[Var]:
    """Inlines the derivative rule of `op`. Returns its floating results, then their tangents.

    Each operand's tangent is a placeholder, for which differentiation later puts that operand's
    derivative.
    """
    moving = [k for k, var in enumerate(op.inputs) if var in arrays.varying and var.inexact]
    trace_rule = transposed_cotangent_program if op.name == "custom_vjp_call" else tangent_program
    try:
        program = trace_rule(op, moving)
    except Exception:
        # The term is then probed instead. If JAX rejects the rule too, probing raises the error.
        raise refusal(op, "its rule is not linear, or cannot be traced", "drop the rule") from None
    tangents = [arrays.new_tangent(op.inputs[k], op.inputs[k]) for k in moving]
    return arrays.inline(program, [*op.inputs, *tangents], op, arrays.order[op] - 1)
