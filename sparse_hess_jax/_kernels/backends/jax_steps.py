"""Runs the operations of scalar code in JAX, on vectors with one element for each term.

A value that all terms share is a scalar. Nodes are referred to by number, so that no graph, with
its long index arrays, is kept alive.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._base.varying import varying_like
from ..._base.xla import opaque, unfused
from ..._program.program import Op
from ..graph.loop import Recurrence
from ..graph.nodes import CALL, CONSTANT, DOT, VECTOR, Node, topological_order
from ..graph.projection import Projection
from ..graph.spectral import Decomposition
from ..graph.stages import group_of, in_stages
from ..graph.summation import invariant
from .jax_products import Product, Row, Stack, is_written_out

# XLA takes these primitives to be cheap, and would compute them again in every loop that reads
# them. So their results are kept out of fusion.
_UNFUSED = ("sin", "cos")


class _Step(NamedTuple):
    """A function from the values of some nodes to those of others."""

    function: Callable[..., Sequence[Any]]
    operands: list[int]
    results: list[int]

    def __call__(self, values: dict[int, Any]) -> None:
        found = self.function(*(values[k] for k in self.operands))
        values.update(zip(self.results, found, strict=True))


class Steps:
    """The operations among some nodes. A call adds their values to those that it is given.

    `stack` joins the values of the `results` into one array.
    """

    def __init__(self, nodes: Sequence[Node], results: Sequence[Node] = ()) -> None:
        self._constants = {node.number: node.detail for node in nodes if node.name == CONSTANT}
        # XLA would drop the addition of a zero that it can see, which changes the sign of a zero.
        added = (
            operand for node in nodes if node.name in ("add", "sub") for operand in node.operands
        )
        self._added_zeros = {operand.number for operand in added if operand.equals(0)}
        shared = invariant(nodes)
        groups = in_stages(
            nodes, lambda node: _UNFUSED if node.name in _UNFUSED else group_of(node)
        )
        self._steps: list[_Step | Product] = []
        rows: dict[Node, Row] = {}
        for group in groups:
            if group[0].name != DOT:
                self._steps.append(_step(group))
            elif is_written_out(group):
                self._steps += (_step([node]) for node in group)
            else:
                self._steps.append(Product(group, shared, rows))
        self.stack = Stack(results, rows)

    def __call__(self, given: Mapping[int, Any]) -> dict[int, Any]:
        values = {**given} | {k: jnp.asarray(value) for k, value in self._constants.items()}
        values |= opaque({k: values[k] for k in self._added_zeros})
        for step in self._steps:
            step(values)
        return values


def _numbers(nodes: Sequence[Node]) -> list[int]:
    return [node.number for node in nodes]


def _step(group: list[Node]) -> _Step:
    first, operands = group[0], list(group[0].operands)
    function: Callable[..., Sequence[Any]]
    if first.name == VECTOR:
        function = _listed
    elif first.name == DOT:
        function = _written_out
    elif first.name == CALL:
        keys = [node.key for node in group]
        if isinstance(first.function, Decomposition | Projection):
            function = partial(first.function.in_jax, keys)
        else:
            function = _Iteration(first.function.recurrence(keys), keys)
    elif first.name in _UNFUSED:
        operands = [node.operands[0] for node in group]
        function = partial(unfused, partial(_each, [node.detail for node in group]))
    else:
        function = partial(_applied, first.detail)
    return _Step(function, _numbers(operands), _numbers(group))


def _listed(*elements: jax.Array) -> list[Sequence[jax.Array]]:
    return [elements]


def _applied(op: Op, *operands: jax.Array) -> list[jax.Array]:
    needs_one_shape = op.name in ("select_n", "clamp")
    return op.bind(*(jnp.broadcast_arrays(*operands) if needs_one_shape else operands))


def _each(ops: Sequence[Op], *operands: jax.Array) -> list[jax.Array]:
    return [op.bind(operand)[0] for op, operand in zip(ops, operands, strict=True)]


def _written_out(left: Sequence[jax.Array], right: Sequence[jax.Array]) -> list[jax.Array]:
    products = map(jnp.multiply, left, right)
    return [sum(products, next(products))]


class _Iteration:
    """Runs a loop for all terms at once, and returns the results with some `keys`."""

    def __init__(self, code: Recurrence, keys: Sequence[Hashable]) -> None:
        self._code, self._keys = code, keys
        nodes, changing = code.nodes(), code.changing()
        needed = topological_order(filter(None, [code.condition]), lambda node: node.operands)
        self._before = Steps([node for node in nodes if node not in changing])
        self._test, self._body = (Steps([n for n in ns if n in changing]) for ns in (needed, nodes))

    def __call__(self, *operands: Any) -> list[jax.Array]:
        code, carries = self._code, self._code.carries.values()
        arrays = jax.tree.leaves(operands)
        shape = jnp.broadcast_shapes(*(array.shape for array in arrays))
        fixed = self._before(dict(zip(_numbers(code.inputs), operands, strict=False)))
        leaves = _numbers([*(carry.leaf for carry in carries), *code.sequences])

        def state_of(values: Mapping[int, Any], nodes: Sequence[Node]) -> list[jax.Array]:
            state = [jnp.broadcast_to(values[node.number], shape) for node in nodes]
            return varying_like(state, arrays)

        def is_active(state: list[jax.Array]) -> jax.Array:
            assert code.condition is not None
            return self._test(fixed | dict(zip(leaves, state, strict=True)))[code.condition.number]

        def advanced(state: list[jax.Array], elements: Sequence[jax.Array] = ()) -> list[jax.Array]:
            values = self._body(fixed | dict(zip(leaves, [*state, *elements], strict=True)))
            return state_of(values, [carry.update for carry in carries])

        def where_active(state: list[jax.Array]) -> list[jax.Array]:
            return jax.tree.map(partial(jnp.where, is_active(state)), advanced(state), state)

        state = state_of(fixed, [carry.initial for carry in carries])
        if code.condition:
            state = jax.lax.while_loop(lambda state: is_active(state).any(), where_active, state)
        else:
            vectors = operands[len(code.inputs) :][: len(code.sequences)]
            sequences = [jnp.stack(jnp.broadcast_arrays(*vector)) for vector in vectors]
            state, _ = jax.lax.scan(lambda *a: (advanced(*a), None), state, sequences, code.length)
        results = dict(zip(code.carries, state, strict=True))
        return [results[key] for key in self._keys]
