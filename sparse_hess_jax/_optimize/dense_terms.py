"""Choosing the terms of low rank that are taken out of a Hessian, to leave it sparse.

A *wide sum* gathers many variables and then enters something nonlinear, as in `jnp.sum(x) ** 2`.
With such sums held fixed, the Hessian has a sparse part, and the remainder has low rank. The
sparse part is the Hessian in x of a Lagrangian, which takes the sums' values and their multipliers
as two further vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._base.call import Call, Signature, split
from .._base.errors import PatternError
from .._detection.detect import detect
from .._detection.sparsity import TooDense
from .._engine.reading import entry_limit
from .._program.objective import Objective, checked_layout, trace_objective
from .._program.program import trace
from .._program.wide_sums import LEAST_WIDTH, WideSums

# A sum stays in the sparse part if it adds at most this many entries for each variable. That is the
# case for a sum that only a few shared parameters multiply.
_ENTRIES_WORTH_A_RANK = 30
# No sums are taken out if the sparse part would still fill more than this share of the matrix.
_MOST_FILLED = 0.5


@dataclass(frozen=True, eq=False)
class DenseTerms:
    """The wide sums that are taken out, and the structure of the arguments they were traced for."""

    sums: WideSums
    signature: Signature

    @classmethod
    def of(cls, f: Callable[..., Any], call: Call, max_entries: int | None) -> "DenseTerms | None":
        """Returns the sums that are worth taking out of `f`, or None if there are none."""
        n = checked_layout(f, call, 0).size
        if n < LEAST_WIDTH:
            return None
        objective = trace_objective(f, call, 0, has_aux=False)
        sums = WideSums.of(objective.program.first_result())
        if not sums.arrays:
            return None
        entries = _entries(objective, sums, entry_limit(max_entries, n))
        if not entries or entries > _MOST_FILLED * n * n:
            return None
        # Each array of the program that holds wide sums is put back into the sparse part if that
        # adds few entries. The largest arrays go first, since they add most to the rank.
        for array in sums.arrays[::-1]:
            limit = entries + _ENTRIES_WORTH_A_RANK * array.size * n
            if (entries_if_put_back := _entries(objective, sums.without(array), limit)) is not None:
                sums, entries = sums.without(array), entries_if_put_back
        return cls(sums, objective.signature) if sums.arrays else None

    def sparse_part(self, call: Call) -> tuple[Callable[..., jax.Array], tuple[Any, ...]]:
        """Returns a function whose Hessian is the sparse part, and sample arguments for it."""
        x, leaves = self.sums.program.inputs[0], self.leaves_of(call)
        # The ones stand in for the values of the sums, and for their multipliers.
        ones = np.ones(self.sums.size, x.dtype)
        return self.sums.lagrangian, (np.broadcast_to(ones[0], x.shape), *leaves, ones, ones)

    def leaves_of(self, call: Call) -> list[Any]:
        """Returns the arrays in the arguments after `x`, and raises if their structure changed."""
        signature, leaves = split(call.without_variable(0))
        if signature != self.signature:
            raise PatternError(
                "With terms of low rank, the structure of the arguments is compiled in, and so are "
                "their Python ints, strings and functions. Pass the same, or make the model again."
            )
        return leaves


def _entries(objective: Objective, sums: WideSums, limit: int) -> int | None:
    """Returns the number of entries in the sparse part, or None if there are more than `limit`."""
    inputs = sums.program.inputs
    vector = jax.ShapeDtypeStruct((sums.size,), inputs[0].dtype)
    try:
        program = trace(sums.lagrangian, *inputs, vector, vector)
        return detect(program, objective.integers, limit)[1].pattern.nnz
    except TooDense:
        return None
