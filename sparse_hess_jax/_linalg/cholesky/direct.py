"""A sparse Cholesky factorization on the host, as JAX operations.

Below, `L` is the factor with its rows and columns in the variables' own order, so `A = L @ L.T`.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..._loops.host_loop import entry_point
from ..._loops.system import usable_cores
from ..._native.procedure import widened
from ..direct_method import DirectMethod, Workspace
from ..symbolic.branches import Branches
from ..symbolic.supernodes import Supernodes
from .factorization import factorize, lane_words, log_determinant
from .selected_inverse import DIAGONAL, STORED_ENTRIES, invert, workspace_words
from .substitution import BACK_ONLY, BOTH_WAYS, FORWARD_ONLY, substitute
from .tall_leaves import WINDOW, has_many_tall_leaves, work_on_leaves


class Cholesky(DirectMethod):
    """The factorization of positive definite matrices. It fails for any other."""

    def __init__(self, plan: Supernodes) -> None:
        nodes = plan.nodes
        self._has_tall_leaves = has_many_tall_leaves(nodes)
        # Tall leaves have threads of their own, and their windows reach into neighbouring panels.
        threads = 1 if self._has_tall_leaves else usable_cores()
        self._apart, spans, lanes = Branches.of(plan, threads)
        self._widest, self._tallest = int(nodes["width"].max()), int(nodes["height"].max())
        super().__init__(
            plan,
            int(nodes["panel"][-1]) + WINDOW,
            {"nodes": self._apart.nodes, "spans": spans},
            widest=self._widest,
            tallest=self._tallest,
            lanes=lanes,
            span_count=spans.size,
        )

    def factor(
        self, values: jax.Array, shift: jax.Array, eps: float, is_lenient: bool = False
    ) -> jax.Array:
        """A lenient factorization compares each pivot only with its own diagonal entry."""
        operands = [widened(values), widened(shift)]
        each_lane = lane_words(self._n, self._widest, self._tallest)
        workspace = Workspace(self._apart.update_room + WINDOW, each_lane)
        if self._has_tall_leaves:
            self._fields["work_on_leaves"] = entry_point(work_on_leaves).address
        return self._run(
            factorize, shift.ndim, operands, self.factor_type, workspace, eps, is_lenient
        )

    def inertia(self, factor: jax.Array) -> jax.Array:
        return jnp.where(self.is_sound(factor), np.array([self._n, 0, 0], np.int32), -1)

    def solve(self, factor: jax.Array, b: jax.Array) -> jax.Array:
        return self._substituted(BOTH_WAYS, factor, b)

    def correlate(self, factor: jax.Array, white: jax.Array) -> jax.Array:
        """Returns `inv(L.T) @ white`, which turns standard normals into a draw of precision `A`."""
        return self._substituted(BACK_ONLY, factor, white)

    def whiten(self, factor: jax.Array, b: jax.Array) -> jax.Array:
        """Returns `inv(L) @ b`: the transpose of `correlate`, and the first half of a solve."""
        return self._substituted(FORWARD_ONLY, factor, b)

    def log_determinant(self, factor: jax.Array, dtype: np.dtype) -> jax.Array:
        return self._from_factor(log_determinant, 0, factor, jnp.zeros((), dtype), (), Workspace())

    def inverse(self, factor: jax.Array, dtype: np.dtype, only_diagonal: bool = False) -> jax.Array:
        """Returns the diagonal of the inverse, or else its entries at all the stored positions."""
        variant, size = (DIAGONAL, self._n) if only_diagonal else (STORED_ENTRIES, self._stored)
        workspace = Workspace(self._apart.front_room, workspace_words(self._widest + self._tallest))
        return self._from_factor(invert, variant, factor, jnp.zeros((), dtype), (size,), workspace)

    def _substituted(self, variant: int, factor: jax.Array, b: jax.Array) -> jax.Array:
        workspace = Workspace(0, self._n + self._tallest)
        return self._from_factor(substitute, variant, factor, b, b.shape, workspace)
