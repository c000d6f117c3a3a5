"""The nodes of an expression graph: straight-line scalar code for one term of an objective.

The objective is a sum of many small terms. A group of terms shares one graph, so a node stands for
one number in each term of the group. Equal subexpressions are one node. Nothing here depends on the
back end that will emit the code. An `Op` is a jaxpr equation, and a `Var` is an array in a jaxpr.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._program.program import Var

# The kinds of leaf. `VARIABLE` is an element of x, and `DATA` an element of an array that is known
# only at run time. `TABLE` has a known number for each term, and `CONSTANT` one for all terms.
VARIABLE, DATA, TABLE, CONSTANT = "variable", "data", "table", "constant"
# The nodes of a custom derivative rule. A `WITH_RULE` node has the value of its first operand, and
# its second operand is its derivative. That derivative is linear in `TANGENT` nodes, each of which
# stands for the tangent of its own operand. A `TANGENT` without an operand is a multiplier, which
# stands for a row of a Jacobian.
WITH_RULE, TANGENT = "with_rule", "tangent"
# A `RECOMPUTABLE` node offers two ways to one value. Its first operand reads an element of a data
# array. Its second, the formula, computes that element without the array. Only the first operand
# has a derivative. The log shows such a node as "shortcut".
RECOMPUTABLE = "shortcut"
# A `DOT` node is the dot product of two `VECTOR` nodes, which only list numbers (`products.py`).
VECTOR, DOT = "vector", "dot"
# A `CALL` node is one result of a `Function`. A `PARAMETER` is a leaf in the graph of a loop.
CALL, PARAMETER = "call", "parameter"
# In a table of row or column indices, this marks a term that has no such row or column.
ABSENT = -1

# The primitives that a node may apply.
ELEMENTWISE = frozenset(
    """
    abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi
    bessel_i0e bessel_i1e cbrt ceil clamp convert_element_type cos cosh cospi digamma div eq erf
    erf_inv erfc exp exp2 exp2m1 expm1 floor fma fmuladd ge gt igamma igamma_grad_a igammac
    integer_pow is_finite le lgamma log log1p log2 log2p1 logistic lt max min mul ne neg not
    one_minus_square or polygamma polynomial pow regularized_incomplete_beta rem round rsqrt
    select_n sign sin sinh sinpi sqrt square stop_gradient sub tan tanh tanpi xor zeta
    """.split()  # noqa: SIM905
)


class CannotUnroll(Exception):
    """Raised when terms cannot be turned into scalar code. An engine's `repr` shows the message."""


@dataclass(eq=False, slots=True)
class Node:
    """A leaf or an operation. The `ExpressionGraph` in `builder.py` makes them."""

    # One of the kinds above, or the name of a primitive.
    name: str
    operands: tuple["Node", ...]
    dtype: np.dtype
    # What this holds depends on the kind of node: a primitive's `Op`, a variable's `Lanes`, the
    # (array, `Lanes`) of data or of a multiplier, the values of a table or a constant, a vector's
    # mask of nonzero elements, the (function, key) of a call, the key of a parameter, or for
    # `WITH_RULE` whether the rule serves reverse mode only.
    detail: Any
    # Nodes are numbered as they are made, so a node's operands have smaller numbers.
    number: int
    # Whether the node is a `TANGENT`, or its value is computed from one.
    is_tangent: bool
    # Whether the node is zero for all finite operands. The zero's sign may still depend on them.
    is_zero: bool

    @property
    def array(self) -> Var:
        """The array that a data leaf or a multiplier reads."""
        array, _ = self.detail
        return array

    @property
    def lanes(self) -> "Lanes":
        """The positions that a variable, a data leaf or a multiplier reads."""
        if self.name == VARIABLE:
            return self.detail
        _, lanes = self.detail
        return lanes

    @property
    def function(self) -> Any:
        """The `Function` that a call runs."""
        function, _ = self.detail
        return function

    @property
    def key(self) -> Any:
        """Which of its function's results a call stands for."""
        _, key = self.detail
        return key

    def equals(self, value: float) -> bool:
        """Returns whether the node is a constant with this value."""
        return self.name == CONSTANT and bool(self.detail == value)

    @property
    def is_negative(self) -> bool:
        """Whether the node is a constant with its sign bit set, which includes negative zero."""
        return self.name == CONSTANT and bool(np.signbit(float(self.detail)))


@dataclass(eq=False)
class Lanes:
    """The flat position in an array that each term reads.

    Lanes are compared by identity, so equal ones are made one object.

    A term that does not read the array, such as one in the padding of a `pad`, is not `present`. It
    repeats the position of a term that does, so that it computes nothing new, and its derivatives
    are dropped.
    """

    positions: np.ndarray
    present: np.ndarray

    @cached_property
    def is_shared(self) -> bool:
        """Whether all terms read the same position."""
        return bool((self.positions == self.positions[0]).all())


def without_formulas(node: Node) -> Sequence[Node]:
    """Returns the node's operands, leaving out the formula of a `RECOMPUTABLE` node."""
    return node.operands[:1] if node.name == RECOMPUTABLE else node.operands


def without_rules(node: Node) -> Sequence[Node]:
    """Returns the node's operands, leaving out the derivative of a `WITH_RULE`."""
    return node.operands[:1] if node.name == WITH_RULE else node.operands


def topological_order(roots: Iterable[Node], edges: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """Returns the `roots` and all nodes that `edges` leads to from them, in topological order."""
    reached, waiting = set(), list(roots)
    while waiting:
        node = waiting.pop()
        if node not in reached:
            reached.add(node)
            waiting += edges(node)
    return sorted(reached, key=lambda node: node.number)
