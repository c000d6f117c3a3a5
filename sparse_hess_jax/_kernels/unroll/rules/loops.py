"""The unrolling rule for `scan` and `while_loop`, which stay loops in the scalar code.

The loop's body is inlined once, on placeholders for what changes between iterations. An element of
the result then leads to the few carried elements that it depends on, which are one term's state.
"""

from collections.abc import Collection, Generator, Sequence
from typing import NamedTuple

from ...._program.control import scan_parts, while_parts
from ...._program.program import Op, Var
from ...graph.builder import ExpressionGraph
from ...graph.differentiate import active_operands, reached
from ...graph.loop import Carry, Loop, Recurrence
from ...graph.nodes import (
    CALL,
    CONSTANT,
    PARAMETER,
    RECOMPUTABLE,
    VARIABLE,
    VECTOR,
    WITH_RULE,
    Lanes,
    Node,
    topological_order,
)
from ...graph.products import vector
from ...graph.summation import new_graph, rebuilt
from ..arrays import Arrays
from ..refusal import refusal
from ..unroller import Pull, Unroller, rule

LOOPS = ("scan", "while")
# The most numbers that one term may carry. Each has a derivative by each pair of the loop's inputs.
_MOST_CARRIED = 48
# The most iterations of a scan that reads other data in each. Every such number is a leaf.
_LONGEST_SEQUENCE = 1_024
_BY_TERM = "write the loop for one term, and apply vmap to it"
_CARRY_OR_MAP = "use vmap over shifted slices, or keep a total in the carry"


class _Inlined(NamedTuple):
    """A loop whose body has been inlined. The first three fields have an item for each carry."""

    initial: Sequence[Var]
    current: Sequence[Var]
    following: Sequence[Var]
    # For the placeholder of each slice that a scan reads, the array that it is a slice of.
    scanned: dict[Var, Var]
    condition: Var | None


@rule(*LOOPS)
def loop(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls one carried element at the end of a loop, as a result of a `Loop`."""
    arrays, notes = unroller.arrays, unroller.graph.notes
    if var in arrays.tangents:
        raise refusal(op, "it is applied to a tangent", "differentiate the loop by lax.custom_root")
    if op not in arrays.loops:
        arrays.loops[op] = _inline(arrays, op)
    body, k = arrays.loops[op], op.outputs.index(var)
    if k >= len(body.current):
        raise refusal(op, "the results of its steps are used for more than a sum", _CARRY_OR_MAP)
    leaf = yield body.current[k], lanes
    if leaf not in notes:
        results = yield from _results(unroller, op, body, leaf)
        notes.update({key: result for key, result in results.items() if key not in notes})
    return notes[leaf]


def _inline(arrays: Arrays, op: Op) -> _Inlined:
    test = None
    scanned: Sequence[Var] = []
    if op.name == "scan":
        body, (consts, initial, scanned) = scan_parts(op, op.inputs)
    else:
        test, body, (test_consts, consts, initial) = while_parts(op, op.inputs)
    if op.eqn.effects:
        raise refusal(op, "it has side effects", "take printing and callbacks out of the loop")
    # Custom rules are kept for one more derivative, since XLA cannot supply values inside a loop.
    order = arrays.order[op] and arrays.order[op] + 1
    changing = [arrays.new_placeholder(var) for var in body.inputs[len(consts) :]]
    current, slices = changing[: len(initial)], changing[len(initial) :]
    following = arrays.inline(body, [*consts, *changing], op, order)[: len(initial)]
    condition = arrays.inline(test, [*test_consts, *current], op, 0)[0] if test else None
    return _Inlined(initial, current, following, dict(zip(slices, scanned, strict=True)), condition)


def _results(
    unroller: Unroller, op: Op, body: _Inlined, first: Node
) -> Generator[tuple[Var, Lanes], Node, dict[Node, Node]]:
    """Unrolls the state that the carried leaf `first` depends on. Returns each leaf's result."""
    graph, carries, sequences = unroller.graph, dict[Node, Carry](), dict[Node, Node]()

    def leaves_of(node: Node) -> list[Node]:
        nodes = topological_order([node], lambda node: node.operands)
        own = (*body.current, *body.scanned)
        return [node for node in nodes if node.name == PARAMETER and node.detail[0] in own]

    waiting, condition = [first], None
    if body.condition:
        # Under `vmap`, each element of the condition belongs to one block of every carried array.
        var, lanes = first.detail
        block = var.size // body.condition.size
        condition = yield body.condition, unroller.lanes(lanes.positions // block, lanes.present)
        waiting += leaves_of(condition)
    while waiting:
        if (leaf := waiting.pop()) in carries or leaf in sequences:
            continue
        var, lanes = leaf.detail
        if var in body.scanned:
            sequences[leaf] = yield from _sequence(unroller, op, body.scanned[var], lanes)
            continue
        if len(carries) == _MOST_CARRIED:
            raise refusal(
                op, f"it carries more than {_MOST_CARRIED} numbers for one term", _BY_TERM
            )
        k = body.current.index(var)
        carries[leaf] = Carry(
            leaf, (yield body.initial[k], lanes), (yield body.following[k], lanes)
        )
        waiting += leaves_of(carries[leaf].update)
    length = op.params.get("length", 0)
    function, operands = _as_function(carries.values(), sequences, condition, length)
    # A node without operands would count as a leaf, so a loop on constants gets an unused one.
    operands = operands or [graph.constant(0, first.dtype)]
    return {
        leaf: graph.call(function, (k, ()), operands, leaf.dtype) for k, leaf in enumerate(carries)
    }


def _sequence(unroller: Unroller, op: Op, scanned: Var, lanes: Lanes) -> Pull:
    """Returns the vector of the numbers that a term reads from a scanned array, step by step."""
    length = op.params["length"]
    if scanned.inexact and scanned in unroller.arrays.varying:
        raise refusal(op, "it scans over an array that depends on x", _CARRY_OR_MAP)
    if length > _LONGEST_SEQUENCE:
        raise refusal(
            op,
            f"it reads data in more than {_LONGEST_SEQUENCE:,} steps",
            "compute them from a counter",
        )
    offsets = range(0, scanned.size, scanned.size // length)[:: -1 if op.params["reverse"] else 1]
    return vector(unroller.graph, (yield from unroller.elements(scanned, lanes, offsets)))


def _as_function(
    carries: Collection[Carry], sequences: dict[Node, Node], condition: Node | None, length: int
) -> tuple[Loop, list[Node]]:
    """Moves the code of a loop into a graph of its own. Returns the loop and its operands."""
    roots = [node for carry in carries for node in carry] + ([condition] if condition else [])
    own = {*sequences, *(carry.leaf for carry in carries)}
    inside = set(own)
    for node in topological_order(roots, lambda node: node.operands):
        if inside.intersection(node.operands):
            inside.add(node)

    def ordered(moved: set[Node]) -> tuple[list[Node], list[Node]]:
        def is_moved(node: Node) -> bool:
            # Vectors and the parts of a custom rule are no numbers that could be passed in.
            return node in moved or node.name in (CONSTANT, VECTOR) or node.is_tangent

        nodes = topological_order(roots, lambda node: node.operands if is_moved(node) else ())
        return nodes, [node for node in nodes if not is_moved(node)]

    nodes, inputs = ordered(inside | _worth_moving(ordered(inside)[1]))
    graph, copies = new_graph(), dict[Node, Node]()
    keys: dict[Node, tuple] = {node: ("input", k) for k, node in enumerate([*inputs, *sequences])}
    keys |= {carry.leaf: (k, ()) for k, carry in enumerate(carries)}
    for node in [*sequences, *nodes]:
        copies[node] = _copy(graph, node, keys, copies)
    of = copies.__getitem__
    code = Recurrence(
        [*map(of, inputs)],
        [*map(of, sequences)],
        {keys[carry.leaf]: Carry(*map(of, carry)) for carry in carries},
        condition and of(condition),
        length,
    )
    return Loop(graph, code), [*inputs, *sequences.values()]


def _copy(graph: ExpressionGraph, node: Node, keys: dict, copies: dict[Node, Node]) -> Node:
    if node in keys:
        return graph.parameter(keys[node], node.dtype)
    if node.name == CONSTANT:
        return graph.constant(node.detail, node.dtype)
    return rebuilt(graph, node, [copies[operand] for operand in node.operands])


def _worth_moving(inputs: list[Node]) -> set[Node]:
    """Returns the code from the variables to a loop's `inputs`, if the variables are fewer.

    The loop carries a derivative for each of its inputs, so it is then better to start from those.
    """
    varying: set[Node] = set()
    for node in reached(inputs, reverse=False):
        if node.name in (VARIABLE, PARAMETER) or varying.intersection(active_operands(node, False)):
            varying.add(node)
    code = {node for node in varying if node.operands}
    is_plain = not any(node.name in (WITH_RULE, RECOMPUTABLE, CALL) for node in code)
    has_fewer = len(varying - code) < len(varying.intersection(inputs))
    return code if is_plain and has_fewer else set()
