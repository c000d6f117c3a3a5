"""Finds the variables that the nodes of a tape depend on: a partial transitive closure.

The tape is a program's dependency graph. Each node has an edge to each of its operands, and is a
"reader" of those operands. The "set" of a node holds all variables that the node depends on. Sets
can be large, so they are formed only on request. A node is "curved" if it is a general nonlinear
function of its operands. A "label" is the tape's number for a node, or is negative for an element
that depends on no variable. The other kinds of node are linear ones, and products of two operands.

To reject a dense Hessian early, callers first form the sets of a "sample" of the nodes.
"""

import numpy as np
import scipy.sparse as sp

from .._base.deferred import csgraph
from .._loops.host_loop import host_loop
from .._pattern.convert import boolean_matrix
from .._program.program import Op
from .edges import as_rows
from .tape import CURVED, LINEAR, Edges, Tape

# Sets of up to this many variables are kept for every node with several readers. Larger sets are
# formed only where needed.
SMALL_SET = 64
# Marks a node whose set has not been formed.
UNKNOWN_SET = -1
# A sum that this many nodes read gets a set of its own, so that it is walked only once.
_MANY_READERS = 8
# The most edges that `with_shared_operands` follows back from a node. It follows only the first and
# last operand of each node.
_STEPS_TO_SHARED = 20


class Closure:
    """A tape's graph in CSR form, with the sets of variables that have been formed so far.

    Every edge leads to an earlier node. `set_of[node]` is the number of a node's set, and set k is
    `_pool[_starts[k] : _starts[k + 1]]`. The first n sets are the single variables. Equal sets that
    are formed together are stored once.
    """

    def __init__(self, tape: Tape) -> None:
        self.n, self._runs = tape.n, tape.runs
        self._run_starts = np.array([first for first, _, _ in tape.runs])
        lengths = np.diff(self._run_starts, append=tape.count)
        self.kinds = np.repeat(np.array([kind for _, kind, _ in tape.runs], np.int8), lengths)
        # If the nodes had to be reordered, these map the tape's numbers to the new ones, and back.
        self._renumbered: np.ndarray | None = None
        self._original: np.ndarray | None = None
        edges = tape.edges if tape.is_topological else [self._sort_topologically(tape.edges)]
        self.indptr, self.operands = as_rows(edges, self.kinds.size)

        self.set_of = np.full(self.kinds.size, UNKNOWN_SET, np.int32)
        self.set_of[: self.n] = np.arange(self.n)
        self._starts = np.arange(self.n + 1, dtype=np.int64)
        self._pool = np.arange(self.n, dtype=np.int32)
        self._num_sets = self.n
        for nodes, rows in tape.variable_sums:
            self._add_sets(self.nodes_of(nodes), rows)

    def nodes_of(self, labels: np.ndarray) -> np.ndarray:
        """Returns the node of each of the tape's `labels`, skipping labels that do not vary."""
        nodes = labels[labels >= 0]
        return nodes if self._renumbered is None else self._renumbered[nodes]

    def runs_of(self, nodes: np.ndarray) -> np.ndarray:
        """Returns each node's index in `Tape.runs`. The nodes of a run come from one operation."""
        original = nodes if self._original is None else self._original[nodes]
        return np.searchsorted(self._run_starts, original, side="right") - 1

    def op_of(self, node: int) -> Op | None:
        _, _, op = self._runs[self.runs_of(np.array([node]))[0]]
        return op

    def operands_of(self, node: int) -> np.ndarray:
        return self.operands[self.indptr[node] : self.indptr[node + 1]]

    def reader_counts(self, nodes: np.ndarray) -> np.ndarray:
        """Counts, for every node of the graph, the edges that read it in computing `nodes`."""
        wanted, counts = np.zeros(self.kinds.size, bool), np.zeros(self.kinds.size, np.int32)
        wanted[nodes] = True
        _count_readers(self.indptr, self.operands, wanted, counts)
        return counts

    def add_unions(self, groups: np.ndarray, operands: np.ndarray, count: int) -> np.ndarray:
        """Adds and returns `count` linear nodes. New node `groups[k]` reads `operands[k]`.

        The set of a new node is the union of its operands' sets, so products that share one factor
        can be merged into a single product.
        """
        rows = boolean_matrix(groups, operands, (count, self.kinds.size))
        self.indptr = np.append(self.indptr, self.indptr[-1] + rows.indptr[1:])
        self.operands = np.append(self.operands, rows.indices.astype(np.int32))
        self.kinds = np.append(self.kinds, np.full(count, LINEAR, np.int8))
        self.set_of = np.append(self.set_of, np.full(count, UNKNOWN_SET, np.int32))
        return np.arange(self.kinds.size - count, self.kinds.size, dtype=np.int32)

    def form_small_sets(self, nodes: np.ndarray, least_readers: int = 2) -> None:
        """Forms the sets of `nodes` that have at most `SMALL_SET` variables.

        It does the same for each node that they depend on, if that node has `least_readers` readers
        or more. The default is 2, since a node with one reader is walked only once and needs no
        set.
        """
        wanted = self.reader_counts(nodes) >= least_readers
        wanted[nodes] = True
        self._form(wanted, SMALL_SET, np.iinfo(np.int64).max, self.n)

    def form_sets(
        self, nodes: np.ndarray, room: int, curved_limit: int, among: np.ndarray | None = None
    ) -> int | None:
        """Forms the sets of `nodes`, whatever their size. Call `form_small_sets` first.

        If `nodes` is a sample, `among` holds all the nodes that it was drawn from. Returns None on
        success. Stops and returns the current node if the new sets would hold more than `room`
        variables in total, or if a curved node has more than `curved_limit` variables.
        """
        nodes = nodes[self.set_of[nodes] == UNKNOWN_SET]
        if not nodes.size:
            return None
        readers = self.reader_counts(nodes)
        wanted = (
            readers if among is None else self.reader_counts(among) * (readers > 0)
        ) >= _MANY_READERS
        wanted[nodes] = True
        return self._form(wanted, self.n, self._starts[self._num_sets] + room, curved_limit)

    def with_shared_operands(self, sample: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Returns `sample`, and the nearest nodes that it depends on which have several readers.

        `among` holds all the nodes that the sample was drawn from. Once the sets of the shared
        nodes are formed, they bound the set sizes of their other readers from below. For example,
        if every row is `x[i] + total`, then the one set of `total` shows that all rows are large.
        The search is only a heuristic, so it follows few edges and keeps its frontier small.
        """
        is_shared, collected, frontier = self.reader_counts(among) > 1, [sample], sample
        for _ in range(_STEPS_TO_SHARED):
            frontier = frontier[self.set_of[frontier] == UNKNOWN_SET]
            if not frontier.size:
                break
            first, last = self.indptr[frontier], self.indptr[frontier + 1] - 1
            has_operands = first <= last
            operands = self.operands[np.concatenate([first[has_operands], last[has_operands]])]
            collected.append(operands[is_shared[operands]])
            frontier = np.unique(operands[~is_shared[operands]])[-sample.size :]
        return np.concatenate(collected)

    def sizes(self, sets: np.ndarray) -> np.ndarray:
        return self._starts[sets + 1] - self._starts[sets]

    def least_sizes(self) -> np.ndarray:
        """Returns a lower bound on the size of each node's set, from the sets formed so far."""
        least = np.where(self.set_of == UNKNOWN_SET, 0, self.sizes(self.set_of))
        _pass_on_largest(self.indptr, self.operands, least)
        return least

    def matrix(self) -> sp.csr_array:
        """Returns the sets as a boolean matrix, with one row for each set."""
        starts = self._starts[: self._num_sets + 1]
        # With 64-bit starts, SciPy would use 64-bit indices in every matrix derived from this one.
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        parts = (np.ones(starts[-1], bool), self._pool[: starts[-1]], starts)
        return sp.csr_array(parts, shape=(self._num_sets, self.n))

    def _add_sets(self, nodes: np.ndarray, rows: np.ndarray) -> None:
        """Gives each of `nodes` the set of variables that its row of `rows` lists."""
        starts = np.arange(0, rows.size + 1, rows.shape[1], dtype=np.int32)
        sets = sp.csr_array((np.ones(rows.size, bool), rows.ravel(), starts), (len(rows), self.n))
        sets.sum_duplicates()
        self.set_of[nodes] = np.arange(self._num_sets, self._num_sets + nodes.size, dtype=np.int32)
        self._starts = np.append(self._starts, self._starts[-1] + sets.indptr[1:])
        self._pool = np.append(self._pool, sets.indices)
        self._num_sets += nodes.size

    def _form(
        self, wanted: np.ndarray, largest: int, pool_limit: int, curved_limit: int
    ) -> int | None:
        """Forms the sets of the nodes in the mask `wanted`, and grows the pool as needed.

        Sets of more than `largest` variables are skipped. Returns the node at which the pool passed
        `pool_limit` or a curved node passed `curved_limit`, and otherwise None.
        """
        todo = np.flatnonzero(wanted & (self.set_of == UNKNOWN_SET))
        self._starts = np.append(self._starts[: self._num_sets + 1], np.zeros(todo.size, np.int64))
        table = np.full(1 << (3 * todo.size // 2).bit_length(), -1, np.int32)
        visited = np.full(self.kinds.size, -1, np.int32)
        merged = np.full(self._starts.size, -1, np.int32)
        stack = np.empty(self.kinds.size, np.int32)
        done = 0
        while done < todo.size:
            used = self._starts[self._num_sets]
            if used > pool_limit:
                return int(todo[done])
            grown = np.empty(min(2 * used + 2 * todo.size, pool_limit) + self.n + 1, np.int32)
            grown[:used] = self._pool[:used]
            self._pool = grown
            done, self._num_sets = _unite(
                self.indptr,
                self.operands,
                self.kinds,
                wanted,
                todo,
                done,
                self.n,
                largest,
                curved_limit,
                self.set_of,
                self._num_sets,
                self._starts,
                self._pool,
                table,
                visited,
                merged,
                stack,
            )
            if done < 0:
                return int(todo[~done])
        return None

    def _sort_topologically(self, edges: list[Edges]) -> Edges:
        """Renumbers the nodes in topological order, and returns the renumbered edges.

        Loops in the program make edges to later nodes, and cycles. Each strongly connected
        component becomes one node, which is curved if a cycle passes through a nonlinear node.
        """
        empty = (np.zeros(0, np.int32),) * 2
        nodes, operands = map(np.concatenate, zip(empty, *edges, strict=True))
        square = (self.kinds.size,) * 2
        count, component = csgraph.connected_components(
            boolean_matrix(nodes, operands, square), connection="strong"
        )
        joins_components = component[nodes] != component[operands]
        readers = boolean_matrix(
            component[operands[joins_components]],
            component[nodes[joins_components]],
            (count, count),
        )
        waiting = np.bincount(readers.indices, minlength=count)
        ready = np.flatnonzero(waiting[component] == 0)
        # The components with no operands start the order. They stay in the order of their first
        # nodes, so that the variables remain nodes 0 to n - 1.
        ready = component[ready[np.sort(np.unique(component[ready], return_index=True)[1])]]
        order = np.resize(ready, count)
        _complete_order(readers.indptr, readers.indices, waiting, order, ready.size)

        self._renumbered = number = np.argsort(order).astype(np.int32)[component]
        nonlinear = np.flatnonzero(self.kinds != LINEAR)
        self._original = np.empty(count, np.int32)
        self._original[number] = np.arange(number.size)
        self._original[number[nonlinear]] = nonlinear
        self.kinds = self.kinds[self._original]
        self.kinds[(self.kinds != LINEAR) & (np.bincount(number) > 1)] = CURVED
        return number[nodes[joins_components]], number[operands[joins_components]]


@host_loop
def _complete_order(
    indptr: np.ndarray, readers: np.ndarray, waiting: np.ndarray, order: np.ndarray, queued: int
) -> None:
    """Completes `order` by topological sorting (Kahn 1962), from its first `queued` nodes.

    `waiting` counts each node's operands that are not yet in the order.
    """
    for k in range(order.size):
        for p in range(indptr[order[k]], indptr[order[k] + 1]):
            waiting[readers[p]] -= 1
            if waiting[readers[p]] == 0:
                order[queued] = readers[p]
                queued += 1


@host_loop
def _count_readers(
    indptr: np.ndarray, operands: np.ndarray, wanted: np.ndarray, counts: np.ndarray
) -> None:
    for node in range(wanted.size - 1, -1, -1):
        if wanted[node] or counts[node]:
            for p in range(indptr[node], indptr[node + 1]):
                counts[operands[p]] += 1


@host_loop
def _pass_on_largest(indptr: np.ndarray, operands: np.ndarray, sizes: np.ndarray) -> None:
    """Raises each node's size to the largest size among the nodes that it depends on."""
    for node in range(sizes.size):
        for p in range(indptr[node], indptr[node + 1]):
            sizes[node] = max(sizes[node], sizes[operands[p]])


@host_loop
def _unite(
    indptr: np.ndarray,
    operands: np.ndarray,
    kinds: np.ndarray,
    wanted: np.ndarray,
    todo: np.ndarray,
    done: int,
    n: int,
    largest: int,
    curved_limit: int,
    set_of: np.ndarray,
    num_sets: int,
    starts: np.ndarray,
    pool: np.ndarray,
    table: np.ndarray,
    visited: np.ndarray,
    merged: np.ndarray,
    stack: np.ndarray,
) -> tuple[int, int]:
    """Forms the sets of the nodes in `todo[done:]`, while the pool has room.

    Each set is collected by a depth-first search, which stops at nodes that already have a set.
    Sets of more than `largest` variables are skipped. `table` is a hash table that finds an equal
    set to reuse. `visited` and `merged` mark the nodes and the sets that a search has met, and
    `stack` is a workspace.

    Returns the new `done` and the new number of sets. At a curved node with more than
    `curved_limit` variables, it stops and returns `~done` in place of `done`.
    """
    while done < todo.size and starts[num_sets] + n < pool.size:
        node = todo[done]
        first = end = starts[num_sets]
        has_one_operand = indptr[node + 1] - indptr[node] == 1
        node_set = set_of[operands[indptr[node]]] if has_one_operand else UNKNOWN_SET
        # A node with one operand shares that operand's set, if there is one, and needs no search.
        stack[0], depth, digest = node, int(node_set == UNKNOWN_SET), 0
        while depth > 0:
            depth -= 1
            reader = stack[depth]
            for p in range(indptr[reader], indptr[reader + 1]):
                operand = operands[p]
                if visited[operand] == node:
                    continue
                # A variable is its own set. Looking that up would miss the cache three times.
                operand_set = operand if operand < n else set_of[operand]
                # An earlier node that was wanted but has no set was skipped as too large.
                is_large = operand_set == UNKNOWN_SET and largest < n and wanted[operand]
                if is_large or end - first > largest:
                    # A size past the limit ends the search, and makes the code below skip the set.
                    end, depth = first + largest + 1, 0
                    break
                if operand_set == UNKNOWN_SET:
                    stack[depth] = operand
                    depth += 1
                elif operand_set < n or merged[operand_set] != node:
                    low, high = operand_set, operand_set + 1
                    if operand_set >= n:
                        low, high = starts[operand_set], starts[operand_set + 1]
                        merged[operand_set] = node
                    for q in range(low, high):
                        variable = q if q < n else pool[q]
                        if visited[variable] != node:
                            visited[variable] = node
                            pool[end] = variable
                            end += 1
                            # The hash mixes twice, as one round leaves runs of variables clustered
                            # in the table.
                            mixed = (variable + 1) * 0x5851F42D4C957F2D
                            mixed = (mixed ^ (mixed >> 31)) * 0x2545F4914F6CDD1D
                            digest += mixed ^ (mixed >> 29)
                visited[operand] = node

        slot = (digest ^ (digest >> 32)) & (table.size - 1)
        while node_set == UNKNOWN_SET and end - first <= largest:
            node_set = table[slot]
            if node_set == UNKNOWN_SET:
                node_set = num_sets
                num_sets += 1
                starts[num_sets] = end
                table[slot] = node_set
                break
            # The stored set is equal if it has the same size, and the search visited all of it.
            q = starts[node_set]
            while q < starts[node_set + 1] and visited[pool[q]] == node:
                q += 1
            if q < starts[node_set + 1] or q - starts[node_set] != end - first:
                node_set = UNKNOWN_SET
            slot = (slot + 1) & (table.size - 1)
        set_of[node] = node_set
        if (
            node_set >= 0
            and kinds[node] == CURVED
            and starts[node_set + 1] - starts[node_set] > curved_limit
        ):
            return ~done, num_sets
        done += 1
    return done, num_sets
