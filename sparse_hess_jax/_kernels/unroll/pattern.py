"""Reads the Hessian pattern of the unrolled terms from their scalar code.

Detection finds a pattern by walking a program with integer labels in place of numbers. A label is a
node on a tape, which records how a value depends on the variables. The labels `ZERO` and `FIXED`
mark a known zero and any other value that depends on no variable.

Terms that share their code differ only in their masks and zeros, and so fall into a few kinds.
Detection's own rules run on one term of each kind, and tell which of its variables interact. That
holds for all terms of the kind. Detection walks whole arrays only for the other terms, and for the
linear tail, which adds the terms up. So the pattern is the same as if it had walked every array.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..._detection.detect import Shortcut
from ..._detection.sparsity import hessian_pattern
from ..._detection.tape import FIXED, ZERO, Tape
from ..._detection.walk import AbstractValue, KnownValue, Walk
from ..._program.control import name_in_jax
from ..._program.program import Op, Program, Var
from ..graph.nodes import (
    CALL,
    CONSTANT,
    DATA,
    DOT,
    ELEMENTWISE,
    RECOMPUTABLE,
    TABLE,
    TANGENT,
    VARIABLE,
    VECTOR,
    WITH_RULE,
    Node,
    topological_order,
    without_formulas,
)
from .arrays import Arrays, flat_take
from .rules.linalg import BY_FACTORIZATION, DETERMINANTS
from .tail import LinearTail

# If an array has fewer terms or more kinds than this, it is quicker to walk the whole array.
_LEAST_TERMS, _MOST_KINDS = 1_000, 64
# Prefixes of the names of the primitives that sum or reduce.
_SUMS = ("dot_general", "cumsum", "reduce_", "scatter-add", "scatter-sub")


class TermCode(NamedTuple):
    """The scalar code of one array of terms.

    One term may cover several elements of the array, called its columns. For each column, the
    fields hold the node of its value, the node of its weight, and its position in the array for
    each term.
    """

    columns: list[Node]
    weights: list[Node]
    positions: np.ndarray


def detection_shortcut(
    tail: LinearTail, arrays: Arrays, code: Mapping[Var, TermCode], pinned: set[int]
) -> Shortcut | None:
    """Returns a faster walk for detection, or None if it could skip no array of terms.

    The walk is valid while the inputs whose indices are in `pinned` keep their values.
    """
    program = tail.program
    varying = (op for op in program.ops if op.outputs[0] in arrays.varying)
    walked = program.downstream(
        var for op in varying if not _has_same_pattern_unrolled(op, arrays) for var in op.outputs
    )
    code = {
        var: term_code
        for var, term_code in code.items()
        if var not in walked and var.size >= _LEAST_TERMS
        if not any(n.name == CALL for n in topological_order(term_code.columns, without_formulas))
    }
    return Shortcut(pinned, partial(_run, tail, arrays, code)) if code else None


def _run(
    tail: LinearTail,
    arrays: Arrays,
    code: Mapping[Var, TermCode],
    walk: Walk,
    inputs: Sequence[AbstractValue],
) -> list[AbstractValue]:
    """Walks the objective, but takes the labels of the arrays in `code` from their scalar code."""
    program, fixed_inputs = tail.program, [AbstractValue(inputs[0].shape), *inputs[1:]]
    # With x treated as a constant, the walk is quick. It still finds the zeros in the data, and any
    # invalid index.
    nodes = topological_order(
        (node for term_code in code.values() for node in term_code.columns), without_formulas
    )
    data_arrays = list(dict.fromkeys(node.array for node in nodes if node.name == DATA))
    ops = arrays.computing([*code, *data_arrays]).ops
    data_values = walk.run(Program(program.inputs, ops, data_arrays), fixed_inputs)
    data = dict(zip(data_arrays, data_values, strict=True))

    terms = {}
    for var, term_code in code.items():
        walk.tape.op = arrays.producer[var]
        if (labels := _labels(walk, term_code, data)) is not None:
            terms[var] = AbstractValue.labelled(labels.reshape(var.shape))
    others = [var for var in tail.terms if var not in terms]
    terms.update(
        zip(others, walk.run(program.between(program.inputs, others), inputs), strict=True)
    )
    return walk.run(tail.linear_part, [*(terms[var] for var in tail.terms), *fixed_inputs])


def _has_same_pattern_unrolled(op: Op, arrays: Arrays) -> bool:
    """Returns whether detection finds the same pattern in `op` as in its scalar code."""
    if op.name == "custom_jvp_call":
        return name_in_jax(op) not in (None, *DETERMINANTS, *BY_FACTORIZATION)
    if op.name == "pow":
        return op.inputs[1].size == 1 or not arrays.is_known(op.inputs[1])
    if op.name == "select_n":
        return op.inputs[0].dtype == bool
    return op.name in ELEMENTWISE or op.name.startswith(_SUMS) or arrays.is_copy(op.outputs[0])


def _labels(walk: Walk, code: TermCode, data: Mapping[Var, AbstractValue]) -> np.ndarray | None:
    """Returns a label for each element of an array of terms, or None if there are too many kinds.

    The labels are nodes on the walk's tape, and give the same Hessian entries as the terms do.
    """
    nodes = topological_order(code.columns, without_formulas)
    masks = {node: mask for node in nodes if (mask := _mask(walk, node, data)) is not None}
    kind = np.zeros(code.positions.shape[1], np.intp)
    for mask in (mask for mask in masks.values() if mask.any() and not mask.all()):
        kind = 2 * kind + mask
        kind = (np.cumsum(np.bincount(kind) > 0) - 1)[kind]
        if kind.max() >= _MOST_KINDS:
            return None
    first_terms = [np.argmax(kind == k) for k in range(kind.max() + 1)]
    variables = [node for node in nodes if node.name == VARIABLE]
    is_shared = np.array([node.lanes.is_shared for node in variables])
    examples = {node: mask[first_terms] for node, mask in masks.items()}
    tape, labels = walk.tape, np.full(code.positions.size, FIXED, np.int32)

    @cache
    def total(k: int, chosen: tuple[int, ...]) -> np.ndarray:
        """Returns the label of the sum of the `chosen` variables, for the terms of kind `k`."""
        terms = terms_by_kind[k][:1] if is_shared[list(chosen)].all() else terms_by_kind[k]
        positions = [variables[j].lanes.positions[terms] for j in chosen]
        return tape.sum_of_variables(np.stack(positions, axis=1, dtype=np.int32))

    # Columns with the same weight reach the objective together or not at all, so they are treated
    # as one sum.
    groups: dict[Node | int, list[int]] = {}
    for j, weight in enumerate(code.weights):
        key = j if weight.is_zero or weight.name == TABLE else weight
        groups.setdefault(key, []).append(j)
    sums = [[code.columns[j] for j in group] for group in groups.values()]
    patterns = list(_interactions(nodes, sums, variables, examples, len(first_terms)))
    # Kinds in which the same variables interact become one kind.
    alike: dict[bytes, list[int]] = {}
    for k in range(len(first_terms)):
        alike.setdefault(b"".join(by_kind[k].tobytes() for by_kind in patterns), []).append(k)
    terms_by_kind = {kinds[0]: np.flatnonzero(np.isin(kind, kinds)) for kinds in alike.values()}
    for group, by_kind in zip(groups.values(), patterns, strict=False):
        for k, terms in terms_by_kind.items():
            blocks = [
                tape.curve(total(k, a)) if a == b else tape.multiply(total(k, a), total(k, b))
                for a, b in _blocks(by_kind[k], is_shared)
            ]
            labels[code.positions[group][:, terms]] = tape.add(*blocks) if blocks else FIXED
    return labels


def _mask(walk: Walk, node: Node, data: Mapping[Var, AbstractValue]) -> np.ndarray | None:
    """Returns one boolean for each term, by which a data or table leaf tells kinds apart.

    For a boolean leaf this is its value, and for a number it says whether that is known to be zero.
    The result is None for any other node, and for a boolean that is not known.
    """
    if node.name == TABLE:
        value = AbstractValue(node.detail.shape, known=KnownValue(node.detail))
    elif node.name == DATA:
        value = data[node.array].map(lambda array: flat_take(array, node.lanes.positions))
    else:
        return None
    return walk.read(value) if node.dtype == bool else walk.labels(value) == ZERO


def _interactions(
    nodes: list[Node],
    sums: list[list[Node]],
    variables: list[Node],
    masks: Mapping[Node, np.ndarray],
    count: int,
) -> Iterator[np.ndarray]:
    """Yields which pairs of variables have a Hessian entry, for each sum of columns in `sums`.

    Each result is a boolean array of shape (count, variables, variables), with one matrix for each
    of the `count` kinds of term. `masks` holds each leaf's mask for one term of each kind.
    """
    width, shape = len(variables), (count,)
    walk, values = Walk(Tape(count * width), count * width**2), dict[Node, AbstractValue]()
    for node in nodes if width else ():
        operands = [values[operand] for operand in without_formulas(node)]
        if node.name == VARIABLE:
            value = AbstractValue(shape, walk.tape.variables()[variables.index(node) :: width])
        elif node in masks and node.dtype != bool:
            value = AbstractValue(shape, np.where(masks[node], np.int32(ZERO), np.int32(FIXED)))
        elif node in masks or node.name == CONSTANT:
            value = AbstractValue(
                shape, known=KnownValue(np.broadcast_to(masks.get(node, node.detail), shape))
            )
        elif node.name == WITH_RULE:
            value = AbstractValue(
                shape, np.maximum(walk.tape.add(*map(walk.labels, operands)), FIXED)
            )
        elif node.name == VECTOR:
            value = AbstractValue.labelled(np.stack([*map(walk.labels, operands)]))
        elif node.name == DOT:
            products = walk.tape.multiply(*map(walk.labels, operands))
            value = AbstractValue(shape, walk.tape.sum(products, (0,))[0])
        elif node.name in (DATA, RECOMPUTABLE, TANGENT):
            value = operands[0] if operands else AbstractValue(shape)
        else:
            inputs = [Var(shape, operand.dtype) for operand in node.operands]
            result = Var(shape, node.dtype)
            (value,) = walk.apply(Op(node.detail.eqn, inputs, [result]), operands)
        # A number is marked as varying, because it belongs to an array that depends on x, even if
        # it does not depend on x in these terms.
        is_number = node.dtype != bool and node.name not in (CONSTANT, VECTOR)
        values[node] = AbstractValue(shape, walk.labels(value), varies=True) if is_number else value
    for columns in sums if width else ():
        results = np.concatenate([walk.labels(values[column]) for column in columns])
        pattern, _ = hessian_pattern(walk.tape, results, walk.limit)
        rows, cols = pattern.to_scipy().nonzero()
        coupled = np.zeros((count, width, width), bool)
        coupled[rows // width, rows % width, cols % width] = True
        yield coupled


def _blocks(
    coupled: np.ndarray, is_shared: np.ndarray
) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yields pairs of sets of variables whose products cover `coupled` off its diagonal.

    `coupled` is a symmetric boolean matrix, and is overwritten. `is_shared` marks the variables
    that are the same in all terms.
    """
    while (counts := coupled.sum(axis=1)).max() > 1:
        partners = coupled[first := counts.argmax()].copy()
        # Variables with equal rows form one set. Those that all terms share are kept apart from the
        # others, so that their set is formed only once.
        twins = (coupled == partners).all(axis=1) & (is_shared == is_shared[first])
        twin_set, partner_set = (
            tuple(np.flatnonzero(mask).tolist()) for mask in (twins, partners & ~twins)
        )
        if len(twin_set) > 1:
            yield twin_set, twin_set
        if partner_set:
            yield twin_set, partner_set
        coupled[twins] = coupled[:, twins] = False
