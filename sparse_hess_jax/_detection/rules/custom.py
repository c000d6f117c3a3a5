"""Detection rules for custom derivatives, and for the primitives of other libraries.

A function's own derivative rule can differ from its body, so the pattern is read from that rule.
The rule is run on labels: nodes of the dependency graph, or FIXED or ZERO for elements that do not
vary (see `tape.py`). `walk.order` is how many more times the code will be differentiated, and
`walk.on_tangents` says whether its operands carry tangents. J(x) is the function's Jacobian.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._program.control import custom_body
from ..._program.derivatives import cotangent_program, tangent_program
from ..._program.foreign import implementation
from ..._program.program import Op, Program, unflatten
from ..sparsity import TooDense, jacobian_pattern
from ..tape import FIXED, Tape
from ..walk import ANY_OTHER, AbstractValue, Walk, couple_everything, rule


def _without_variation(operands: tuple[AbstractValue, ...]) -> list[AbstractValue]:
    """Returns the operands, with each varying one replaced by an unknown constant."""
    return [AbstractValue(operand.shape) if operand.varies else operand for operand in operands]


def _among_outputs(op: Op, floating: list[np.ndarray]) -> list[np.ndarray | None]:
    """Returns one item for each output: its labels from `floating`, or None if it is discrete."""
    results = iter(floating)
    return [next(results) if var.inexact else None for var in op.outputs]


@rule("custom_jvp_call", "custom_vjp_call", always=True)
def custom_call(walk: Walk, op: Op, *operands: AbstractValue) -> list[Any]:
    """Reads a custom function from its rule, or from its body if it is not differentiated."""

    def by_body() -> list[AbstractValue]:
        return walk.inside(op).run(custom_body(op), operands)

    varying = _varying(operands)
    if not (varying and walk.order and any(var.inexact for var in op.outputs)):
        return by_body()
    if op.name == "custom_jvp_call":
        floating = _by_tangents(walk, op, operands, tangent_program(op, varying))
    else:
        floating = _by_cotangents(walk, op, operands, varying)
    results = _among_outputs(op, floating)
    # Reverse mode transposes the body of a function that it meets on a tangent.
    return _with_body(walk, results, by_body()) if walk.on_tangents else results


@rule(ANY_OTHER)
def foreign(walk: Walk, op: Op, *operands: AbstractValue) -> Any:
    """Reads another library's primitive like a custom function, as far as it can be traced."""
    try:
        rule_program = tangent_program(op, _varying(operands)) if walk.order else None
    except Exception:
        # The primitive has no forward rule, or refuses with an error of its own.
        rule_program = None
    results = None
    if rule_program is not None:
        results = _among_outputs(op, _by_tangents(walk, op, operands, rule_program))
    elif walk.order and _has_reverse_rule(op, _varying(operands)):
        results = _among_outputs(op, _by_cotangents(walk, op, operands, _varying(operands)))
    if results is not None and not walk.on_tangents:
        return results
    body = implementation(op)
    if body is None:
        return couple_everything(walk, op, *operands)
    values = walk.inside(op).run(body, operands)
    return values if results is None else _with_body(walk, results, values)


def _has_reverse_rule(op: Op, varying: list[int]) -> bool:
    try:
        cotangent_program(op, varying)
    except Exception:
        # With no rule in either mode, the primitive is only ever evaluated.
        return False
    return True


def _varying(operands: tuple[AbstractValue, ...]) -> list[int]:
    return [k for k, operand in enumerate(operands) if operand.varies]


def _with_body(
    walk: Walk, results: list[np.ndarray | None], values: list[AbstractValue]
) -> list[np.ndarray | None]:
    """Returns labels that join the dependence of the rule's `results` and the body's `values`."""
    return [
        None if labels is None else walk.tape.add(labels, walk.labels(value))
        for labels, value in zip(results, values, strict=True)
    ]


def _by_tangents(
    walk: Walk, op: Op, operands: tuple[AbstractValue, ...], program: Program
) -> list[np.ndarray]:
    """Returns the labels of the floating results, from the forward rule in `program`.

    The rule computes J(x) t. With the labels of x on the tangent t, that product has the same
    dependence as the function.
    """
    # For a first derivative alone, it does not matter how J varies, so x is held constant. That
    # ends the recursion of a rule that calls its own function. The exception is an operand that is
    # a tangent, which already holds a first derivative.
    primals = operands if walk.order == 2 or walk.on_tangents else _without_variation(operands)
    inputs = [*primals, *(operand for operand in operands if operand.varies)]
    tangents = program.downstream(program.inputs[len(operands) :])
    inner = walk.inside(op, order=walk.order - 1, tangents=tangents)
    results = [walk.labels(result) for result in inner.run(program, inputs)]
    half = len(results) // 2
    return [
        np.maximum(walk.tape.add(value, tangent), FIXED)
        for value, tangent in zip(results[:half], results[half:], strict=True)
    ]


def _by_cotangents(
    walk: Walk, op: Op, operands: tuple[AbstractValue, ...], varying: list[int]
) -> list[np.ndarray]:
    """Returns the labels of the floating results, from the reverse rule.

    The rule computes J(x)' c for a cotangent c, and is run on a tape of its own. Its Jacobian by c
    gives the pattern of J, and its Jacobian by x gives the Hessian's entries.
    """
    num_operands, outputs = len(operands), [var for var in op.outputs if var.inexact]

    labels = np.concatenate([walk.labels(operands[k]).ravel() for k in varying])
    rule_tape = Tape(labels.size + sum(var.size for var in outputs))
    pieces = unflatten(rule_tape.variables(), [op.inputs[k] for k in varying] + outputs)
    inputs = _without_variation(operands) + [
        AbstractValue.labelled(p) for p in pieces[len(varying) :]
    ]
    if walk.order == 2 or walk.on_tangents:
        for k, piece in zip(varying, pieces, strict=False):
            inputs[k] = AbstractValue.labelled(piece)
    program = cotangent_program(op, varying)
    cotangents = program.downstream(program.inputs[num_operands:])
    results = walk.inside(op, tape=rule_tape, order=walk.order - 1, tangents=cotangents).run(
        program, inputs
    )
    flat = np.concatenate([walk.labels(result).ravel() for result in results])
    jacobian = jacobian_pattern(rule_tape, flat, walk.limit)
    if jacobian is None:
        raise TooDense(
            f"The pattern is too dense, with more than {walk.limit:,} entries: the custom_vjp "
            f"function at {op.location} couples the variables. Rewrite it, or raise max_entries."
        )

    def sums(relation: sp.sparray) -> np.ndarray:
        rows, cols = relation.nonzero()
        return walk.tape.sum_by(rows, labels[cols], relation.shape[0])

    # The rows of `jacobian` are the m results and then the n cotangents of the operands. Its
    # columns are the n operand elements and then the m cotangents of the results.
    m, n = rule_tape.n - labels.size, labels.size
    walk.tape.roots.append(walk.tape.multiply(labels, sums(jacobian[m:, :n])))
    return unflatten(np.maximum(sums(jacobian[:m, :n] + jacobian[m:, n:].T), FIXED), outputs)
