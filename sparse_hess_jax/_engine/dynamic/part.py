"""The matrices of fixed structure from which one with dynamic indices is put together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.xla import STATIC, Array, take
from ..._detection.detect import detect
from ..._detection.sparsity import TooDense
from ..._program.program import Program
from ..routes.interface import EvaluationPoint, Route, exact_detection
from ..routes.options import Options
from ..routes.problems import JacobianProblem, Problem

# The most variables behind one element that a dynamic index reads, and the most results that
# depend on one dynamic sum. Each multiplies the number of entries.
WIDEST = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Part:
    """The Hessian or Jacobian of a program. Its `route` is None until it has been planned."""

    problem: Problem = field(metadata=STATIC)
    route: Route[Any] | None = None

    def values(self, x: jax.Array, arguments: Sequence[jax.Array]) -> jax.Array:
        """Returns the stored entries. `arguments` are the program's inputs other than x."""
        assert self.route is not None
        program = exact_detection(self.problem, self.route.name).program
        point = EvaluationPoint.on(program, x, arguments)
        return self.route.evaluate(self.problem, point)[0].astype(x.dtype)


def jacobian_part(
    program: Program, integers: Mapping[int, np.ndarray], size: int, options: Options
) -> Part | None:
    """Returns a program's Jacobian, or None if it has more than `WIDEST * size` entries."""
    try:
        _, detection = detect(program, integers, WIDEST * size)
    except TooDense:
        return None
    return Part(JacobianProblem(detection.pattern, options._replace(method="exact"), detection))


class Table(NamedTuple):
    """The rows, or the columns, of a sparse matrix, padded to one width (the ELLPACK format)."""

    # For each line and slot, the number of the stored entry or -1, and the entry's other index.
    # Padding repeats the line's last index.
    entries: Array
    indices: Array

    @classmethod
    def of(cls, lines: np.ndarray, indices: np.ndarray, count: int) -> "Table | None":
        """Returns the table of `count` lines, or None if one is too long or all are empty.

        `lines` and `indices` hold the two coordinates of each stored entry.
        """
        lengths, order = np.bincount(lines, minlength=count), np.argsort(lines, kind="stable")
        if not 0 < lengths.max() <= WIDEST:
            return None
        slots, ends = np.arange(lengths.max()), np.cumsum(lengths)[:, None]
        entries = order[np.minimum(ends - lengths[:, None] + slots, ends - 1)].astype(np.int32)
        return cls(np.where(slots < lengths[:, None], entries, -1), indices[entries])

    @property
    def width(self) -> int:
        return self.entries.shape[1]

    def values_in(self, lines: jax.Array, values: jax.Array) -> jax.Array:
        """Returns the entries of some `lines`, given all stored `values`. Padding is zero."""
        return take(
            jnp.append(jnp.zeros(1, values.dtype), values),
            take(jnp.asarray(self.entries), lines) + 1,
        )
