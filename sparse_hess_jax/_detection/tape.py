"""Which elements of a program depend on which, as one graph.

Each array of the program gets an array of labels. A label is a node of the graph, or says that
the element does not vary with x. Moving elements only moves labels, and combining them adds nodes
with an edge to each operand. No set of variables is formed here, so the graph is never larger
than the program's own work, and a sum over all variables costs n.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from .._base.errors import PatternError
from .._base.limits import MAX_ENTRIES
from .._program.program import Op

# FIXED labels an element that does not vary with x, and ZERO one that is also known to be zero.
# Their order matters: the label of a sum of such elements is the largest of their labels.
FIXED, ZERO = -1, -2

# The kinds of node. A LINEAR node adds nothing to the Hessian, and a CURVED node adds all pairs of
# its variables. A PRODUCT pairs each variable of one operand with each variable of the other.
LINEAR, CURVED, PRODUCT = range(3)

# An array of nodes, and an array of equal length with one operand of each node.
Edges = tuple[np.ndarray, np.ndarray]


class Tape:
    """The dependency graph of a program. Nodes 0 to `n - 1` are the variables.

    The arithmetic methods take arrays of labels, and return the labels of the result.
    """

    def __init__(self, n: int) -> None:
        self.n = self.count = n
        # The operation that new nodes are attributed to in messages.
        self.op: Op | None = None
        # Runs of consecutive nodes, each as its first node, its kind, and the operation that made
        # it.
        self.runs: list[tuple[int, int, Op | None]] = [(0, LINEAR, None)]
        self.edges: list[Edges] = []
        # Nodes that are sums of variables, with one row of variables for each. They need no edges.
        self.variable_sums: list[tuple[np.ndarray, np.ndarray]] = []
        # Nodes that add to the Hessian even if no result depends on them.
        self.roots: list[np.ndarray] = []
        # Whether every edge leads to an earlier node.
        self.is_topological = True

    def variables(self) -> np.ndarray:
        return np.arange(self.n, dtype=np.int32)

    def new_nodes(self, count: int, kind: int = LINEAR) -> np.ndarray:
        if self.count + count > MAX_ENTRIES:
            raise PatternError(
                f"The objective has more than {MAX_ENTRIES:,} intermediate values, too many to "
                "read. Pass pattern= instead."
            )
        if count:
            self.runs.append((self.count, kind, self.op))
        self.count += count
        return np.arange(self.count - count, self.count, dtype=np.int32)

    def connect(self, nodes: np.ndarray, operands: np.ndarray) -> None:
        """Makes each node depend on its operand, where the operand varies."""
        varying = operands >= 0
        self.edges.append((np.broadcast_to(nodes, operands.shape)[varying], operands[varying]))

    def _combine(
        self, labels: np.ndarray, needs_node: np.ndarray, kind: int, *operands: np.ndarray
    ) -> np.ndarray:
        """Returns `labels` with a new node that reads `operands` wherever `needs_node` is true."""
        labels = np.array(labels, np.int32)
        nodes = self.new_nodes(int(np.count_nonzero(needs_node)), kind)
        if nodes.size:
            labels[needs_node] = nodes
            self.edges += [
                (nodes, np.broadcast_to(operand, labels.shape)[needs_node]) for operand in operands
            ]
        return labels

    def add(self, *operands: np.ndarray) -> np.ndarray:
        """Returns the labels of a sum, or of any piecewise linear elementwise function."""

        def add_two(*pair: np.ndarray) -> np.ndarray:
            shape, (a, b) = _without_repeats(pair)
            needs_node = (a >= 0) & (b >= 0) & (a != b)
            return _repeated(self._combine(np.maximum(a, b), needs_node, LINEAR, a, b), shape)

        return reduce(add_two, operands)

    def multiply(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        shape, (a, b) = _without_repeats([a, b])
        low = np.minimum(a, b)
        labels = np.where(low == ZERO, ZERO, np.maximum(a, b))
        return _repeated(self._combine(labels, low >= 0, PRODUCT, a, b), shape)

    def curve(self, a: np.ndarray, keeps_zero: bool = False) -> np.ndarray:
        """Returns the labels of any smooth elementwise function f. `keeps_zero` means f(0) = 0."""
        shape, (a,) = _without_repeats([a])
        labels = a if keeps_zero else np.maximum(a, FIXED)
        return _repeated(self._combine(labels, a >= 0, CURVED, a), shape)

    def sum(self, labels: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        """Returns the labels of a sum, or any piecewise linear reduction, along `axes`.

        The reduced axes are kept with length 1.
        """
        shape, (labels,) = _without_repeats([labels])
        largest = labels.max(axes, keepdims=True, initial=ZERO)
        several = np.count_nonzero(labels >= 0, axes, keepdims=True) > 1
        result = self._combine(largest, several, LINEAR)
        self.connect(result, labels if several.all() else np.where(several, labels, FIXED))
        result_shape = np.array(shape, int)
        result_shape[list(axes)] = 1
        return _repeated(result, tuple(result_shape.tolist()))

    def sum_of_variables(self, rows: np.ndarray) -> np.ndarray:
        """Returns one node for each row of variables, which stands for the row's sum."""
        if rows.shape[1] == 1:
            return rows[:, 0]
        nodes = self.new_nodes(len(rows))
        self.variable_sums.append((nodes, rows))
        return nodes

    def sum_by(self, groups: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
        """Returns the labels of `count` sums, in which `labels[k]` is a term of sum `groups[k]`.

        Both arrays are flat.
        """
        largest = np.full(count, ZERO, np.int32)
        np.maximum.at(largest, groups, labels)
        several = np.bincount(groups[labels >= 0], minlength=count) > 1
        result = self._combine(largest, several, LINEAR)
        self.connect(result[groups], np.where(several[groups], labels, FIXED))
        return result

    def running_sum(self, labels: np.ndarray) -> np.ndarray:
        """Returns the labels of a cumulative sum along the last axis, as a chain of nodes."""
        largest = np.maximum.accumulate(labels, axis=-1)
        result = self._combine(largest, largest >= 0, LINEAR)
        self.connect(result, labels)
        self.connect(result[..., 1:], result[..., :-1])
        return result


def _without_repeats(arrays: Sequence[np.ndarray]) -> tuple[tuple[int, ...], list[np.ndarray]]:
    """Returns the arrays' common shape, and each array with its broadcast axes cut to length 1.

    After a gather by unknown indices all terms are alike, and one node then serves for all.
    """
    given = list(map(np.asarray, arrays))
    cuts = ((*(slice(None if stride else 1) for stride in a.strides), ...) for a in given)
    shape = np.broadcast_shapes(*(array.shape for array in given))
    return shape, [array[cut] for array, cut in zip(given, cuts, strict=True)]


def _repeated(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return labels if labels.shape == shape else np.broadcast_to(labels, shape)
