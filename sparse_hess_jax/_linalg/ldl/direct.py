"""A sparse LDL' factorization with pivoting on the host, as JAX operations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._native.abi import offset_of
from ..._native.procedure import widened
from ..._native.raw import WORD_BYTES
from ..dense import packed_words
from ..direct_method import DirectMethod, Workspace
from ..symbolic.elimination import memory_bytes
from ..symbolic.supernodes import Supernodes
from .front import workspace_words
from .operations import LOG_DETERMINANT, SOLVE, ldl
from .records import HEADER, VECTOR_COUNT, fixed_words, label_words, matrix_words
from .selected_inverse import SQUARE_WORDS, invert_ldl

# The store has room for this many times the planned blocks of L. On KKT systems, delayed pivots
# add up to half. Memory that is not used is never touched, so the system does not provide it.
_BLOCK_ROOM = 2
# The store also has room for the largest front, widened by this factor and by these many rows, and
# for as much again on the stack of delayed columns.
_FRONT_GROWTH, _EXTRA_ROWS = 1.25, 64
# The limit on borrowed memory where the machine's is unknown.
_MOST_BYTES = 2**44


class Ldl(DirectMethod):
    """The factorization of symmetric matrices of any inertia. It fails for a singular one."""

    def __init__(self, plan: Supernodes) -> None:
        n, nodes = plan.order.size, plan.nodes[:-1]
        widths: Any = nodes["width"].astype(np.int64)
        sides = widths + nodes["height"]
        blocks = int(np.sum(label_words(sides) + packed_words(sides, widths)))
        wide = min(n, int(_FRONT_GROWTH * sides.max()) + _EXTRA_ROWS)
        store = fixed_words(n, nodes.size) + _BLOCK_ROOM * blocks
        store += 2 * packed_words(wide, wide) + workspace_words(wide, wide)
        super().__init__(
            plan,
            matrix_words(n, plan.sources.size) + store,
            _entries_by_columns(plan),
            entry_count=plan.sources.size,
            store_words=store,
            front_words=nodes.size + plan.front_room,
            memory_words=int(min(memory_bytes(), _MOST_BYTES)) // WORD_BYTES,
        )

    def factor(self, values: jax.Array, shift: jax.Array, eps: float) -> jax.Array:
        operands = [widened(values), widened(shift)]
        workspace = Workspace(VECTOR_COUNT * self._n + self._fields["front_words"])
        return self._run(ldl, shift.ndim, operands, self.factor_type, workspace, eps)

    def solve(self, factor: jax.Array, b: jax.Array) -> jax.Array:
        return self._from_factor(ldl, SOLVE, factor, b, b.shape, Workspace(VECTOR_COUNT * self._n))

    def log_determinant(self, factor: jax.Array, dtype: np.dtype) -> jax.Array:
        return self._from_factor(
            ldl, LOG_DETERMINANT, factor, jnp.zeros((), dtype), (), Workspace()
        )

    def inverse(self, factor: jax.Array, dtype: np.dtype) -> jax.Array:
        workspace = Workspace(VECTOR_COUNT * self._n + SQUARE_WORDS * self._fields["count"])
        zero = jnp.zeros((), dtype)
        return self._from_factor(invert_ldl, 0, factor, zero, (self._stored,), workspace)

    def inertia(self, factor: jax.Array) -> jax.Array:
        start = offset_of(HEADER, "positive") // factor.dtype.itemsize
        return jax.lax.bitcast_convert_type(factor[start : start + 3], np.int32)


def _entries_by_columns(plan: Supernodes) -> dict[str, np.ndarray]:
    """Returns the plan's lists of the entries below the diagonal, sorted by their columns.

    Here an entry's target is its row in its supernode's planned front.
    """
    nodes, counts = plan.nodes[:-1], np.diff(plan.nodes["entries"])
    first, width, start = (np.repeat(nodes[name], counts) for name in ("first", "width", "rows"))
    targets, cols = np.divmod(plan.targets, width)
    cols += first
    rows, is_below = first + targets, targets >= width
    rows[is_below] = plan.rows[(start + targets - width)[is_below]]
    order = np.argsort(cols, kind="stable")
    lists = {"sources": plan.sources, "mirrors": plan.mirrors, "targets": targets}
    lists |= {"entry_rows": rows, "entry_cols": cols}
    ends = np.cumsum(np.bincount(cols, minlength=plan.order.size), dtype=np.int32)
    starts = np.append(np.int32(0), ends)
    return {name: array[order] for name, array in lists.items()} | {"column_starts": starts}
