"""A loop inside a term, which stays a loop in the generated code, and so do its derivatives.

The loop has a graph of its own, whose `PARAMETER` leaves stand for its inputs and for the numbers
that it carries from one iteration to the next. A derivative of a carried number is one more carried
number, as in forward mode. So a loop needs no memory of its iterations, however many it takes.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

from .builder import ExpressionGraph, Function
from .differentiate import push_forward, reached
from .nodes import CALL, PARAMETER, CannotUnroll, Node, topological_order, without_rules
from .summation import copied, costs, new_graph, operations_in

# A `while_loop` is priced as if it took this many iterations, as a local Newton method might.
_USUAL_ITERATIONS = 8
# Each derivative makes the body about this many times as long.
_GROWTH = 1.5
# The key of a result: the number of a carried value, and the sorted numbers of the inputs by which
# it is differentiated.
Key = tuple[int, tuple[int, ...]]


class Carry(NamedTuple):
    """A carried number: its leaf, its value at the start, and its value in the next iteration."""

    leaf: Node
    initial: Node
    update: Node


class Recurrence(NamedTuple):
    """The code of a loop, with exactly the carried numbers that some of its results need."""

    # The leaves for the operands. Those in `sequences` are given `VECTOR` operands, and stand for
    # the element that belongs to the current iteration.
    inputs: Sequence[Node]
    sequences: Sequence[Node]
    carries: dict[Hashable, Carry]
    # Each term iterates while its condition holds. Without a condition, it iterates `length` times.
    condition: Node | None
    length: int

    def nodes(self) -> list[Node]:
        roots = [node for carry in self.carries.values() for node in carry]
        roots += [self.condition] if self.condition else []
        return topological_order(roots, without_rules)

    def work(self) -> tuple[int, float]:
        """Returns about how many operations are compiled for the loop, and how many run."""
        nodes, iterations = self.nodes(), self.length or _USUAL_ITERATIONS
        return operations_in(nodes), iterations * sum(costs(nodes).values())

    def changing(self) -> set[Node]:
        """Returns the nodes that differ from one iteration to the next."""
        changing = {*self.sequences, *(carry.leaf for carry in self.carries.values())}
        for node in self.nodes():
            if changing.intersection(node.operands):
                changing.add(node)
        return changing

    def mapped(self, copy: Callable[[list[Node]], dict[Node, Node]]) -> "Recurrence":
        """Returns the same loop in another graph. `copy` maps nodes to their copies."""
        unused = {*self.inputs, *self.sequences}.difference(nodes := self.nodes())
        of = copy([*unused, *nodes]).__getitem__
        carries = {key: Carry(*map(of, carry)) for key, carry in self.carries.items()}
        condition = self.condition and of(self.condition)
        inputs, sequences = [*map(of, self.inputs)], [*map(of, self.sequences)]
        return Recurrence(inputs, sequences, carries, condition, self.length)


class Loop(Function):
    """A loop whose results are its carried numbers at the end, and their derivatives.

    The operands are the inputs, followed by the sequences. `code` lies in `graph`, and has the keys
    of the plain values.
    """

    def __init__(self, graph: ExpressionGraph, code: Recurrence) -> None:
        self._graph, self._code = graph, code
        self._carries: dict = dict(code.carries)
        self._keys: dict = {carry.leaf: key for key, carry in code.carries.items()}

    @cached_property
    def _dependencies(self) -> list[set[int]]:
        """For each carried value, the operands by which it has a derivative."""
        numbers = {leaf: k for k, leaf in enumerate([*self._code.inputs, *self._code.sequences])}
        carries = self._code.carries.values()
        direct = {c.leaf: reached([c.initial, c.update], reverse=False) for c in carries}
        leaves = {leaf: [n for n in nodes if n.name == PARAMETER] for leaf, nodes in direct.items()}
        closures = (topological_order([leaf], lambda n: leaves.get(n, ())) for leaf in leaves)
        return [
            {numbers[n] for n in closure if n in numbers and n.dtype.kind == "f"}
            for closure in closures
        ]

    @cached_property
    def _scanned(self) -> set[int]:
        """The operands that this loop, or one inside it, reads step by step."""
        inputs, sequences = self._code.inputs, self._code.sequences
        calls = (n for n in self._code.nodes() if n.name == CALL and isinstance(n.function, Loop))
        vectors = [call.operands[k] for call in calls for k in call.function._scanned]
        read = {*sequences, *topological_order(vectors, lambda node: node.operands)}
        return {k for k, leaf in enumerate([*inputs, *sequences]) if leaf in read}

    def active(self, call: Node) -> list[int]:
        number, _ = call.key
        return sorted(self._dependencies[number])

    def derivative(self, graph: ExpressionGraph, call: Node, k: int) -> Node:
        if k in self._scanned:
            # Each step's element would need carried numbers of its own, so this is left to JAX.
            raise CannotUnroll("a loop is differentiated by the array that it scans")
        if key := self._differentiated(call.key, k):
            return graph.call(self, key, call.operands, call.dtype)
        return graph.constant(0, call.dtype)

    def work(self, keys: Sequence[Key]) -> tuple[int, float]:
        size, cost = self._work_of_values
        copies = sum(_GROWTH ** len(inputs) for inputs in {inputs for _, inputs in keys})
        return int(copies * size), copies * cost

    @cached_property
    def _work_of_values(self) -> tuple[int, float]:
        return self._code.work()

    def recurrence(self, keys: Sequence[Key]) -> Recurrence:
        """Returns the code for the results with these `keys`, in a new graph without rules."""
        carries: dict = {}
        roots = [self._code.condition] if self._code.condition else []
        waiting = [*keys, *self._keys_in(roots)]
        while waiting:
            self._derive(waiting)
            carries |= {key: self._carries[key] for key in waiting}
            read = self._keys_in([self._carries[key].update for key in waiting])
            waiting = [key for key in read if key not in carries]
        code = self._code._replace(carries=dict(sorted(carries.items())))
        return code.mapped(lambda nodes: copied(nodes, new_graph()))

    def _differentiated(self, key: Key, k: int) -> Key | None:
        """Returns the key of a carried number's derivative by input `k`, or None if it is 0."""
        number, inputs = key
        return (number, tuple(sorted((*inputs, k)))) if k in self._dependencies[number] else None

    def _keys_in(self, roots: Sequence[Node]) -> list[Key]:
        nodes = topological_order(roots, lambda node: node.operands)
        return [self._keys[node] for node in nodes if node in self._keys]

    def _leaf(self, key: Key) -> Node:
        number, _ = key
        leaf = self._graph.parameter(key, self._carries[number, ()].leaf.dtype)
        self._keys[leaf] = key
        return leaf

    def _derive(self, keys: Sequence[Key]) -> None:
        """Derives the code of the carried numbers with these `keys`, by one pass for each input."""
        lacking = [key for key in dict.fromkeys(keys) if key not in self._carries]
        if not lacking:
            return
        parents = {(number, inputs): (number, inputs[:-1]) for number, inputs in lacking}
        self._derive(list(parents.values()))
        graph = self._graph
        for k in sorted({inputs[-1] for _, inputs in lacking}):
            group = [key for key in lacking if key[1][-1] == k and key not in self._carries]
            roots = [node for key in group for node in self._carries[parents[key]][1:]]
            seeds = {self._code.inputs[k]: graph.constant(1, self._code.inputs[k].dtype)}
            for key in self._keys_in(roots):
                if derived := self._differentiated(key, k):
                    seeds[self._leaf(key)] = self._leaf(derived)
            tangents = push_forward(graph, roots, seeds, is_final=False)
            for key, initial, update in zip(group, tangents[::2], tangents[1::2], strict=True):
                self._carries[key] = Carry(self._leaf(key), initial, update)


class CompiledLoop:
    """A loop in code that is about to be compiled, and so is never differentiated again."""

    def __init__(self, code: Recurrence) -> None:
        self.code = code

    def recurrence(self, _: Sequence[Hashable]) -> Recurrence:
        return self.code

    def copy(self, graph: ExpressionGraph, call: Node, operands: Sequence[Node]) -> Node:
        return graph.call(self, call.key, operands, call.dtype)

    def work(self, _: Sequence[Hashable]) -> tuple[int, float]:
        return self.code.work()
