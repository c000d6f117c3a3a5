"""The cost of a sum of squares and its gradient `Jᵀr`, by kernels that add each block's part.

Both come from one Jacobian: that of the cost times a further variable, which is then set to 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.call import Call, split
from .._base.layout import Layout
from .._base.xla import opaque
from .access import has_only_kernels, pinned_values
from .hessian import SparseHessian
from .jacobian import SparseJacobian, prepare_jacobian
from .squares import Squares

# With fewer entries than this in `JᵀJ`, kernels for the gradient would not repay their preparation.
_MANY_ENTRIES = 100_000


@dataclass(frozen=True, eq=False)
class SquaresGradient:
    """Maps a flat x and the other arguments to the cost and its gradient."""

    jac: SparseJacobian

    @classmethod
    def beside(
        cls, hess: SparseHessian, squares: Callable[..., Squares], call: Call, check: Any
    ) -> "SquaresGradient | None":
        """Returns the kernels that go with the engine for `JᵀJ`, or None if JAX should serve."""
        problem, (x, *args) = hess._static.problem, call.args
        options = problem.options
        is_plain = options.argnums == 0 and not (
            options.has_aux or options.mesh or problem.is_dynamic
        )
        if not (is_plain and has_only_kernels(hess) and hess.pattern.nnz >= _MANY_ENTRIES):
            return None
        layout = Layout.of(x)
        is_known = all(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves(x))
        is_known &= not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))
        start = layout.ravel_on_host(x) if is_known else np.ones(layout.size)
        sample = np.append(start, 1).astype(layout.dtype)
        cost = partial(_scaled_cost, squares, layout, pinned_values(hess))
        # These kernels do a part of the work of those for `JᵀJ`, and so are sure to be quick too.
        jac = prepare_jacobian(
            cost, sample, args, route="kernels", native=options.native, check=check
        )
        return cls(jac) if has_only_kernels(jac) else None

    def __call__(self, x: jax.Array, *args: Any) -> tuple[jax.Array, jax.Array]:
        row = self.jac.values(jnp.append(x, jnp.ones(1, x.dtype)), *args)
        if row.size <= x.size:
            row = jnp.zeros(x.size + 1, x.dtype).at[opaque(self.jac.cols)].set(row)
        return row[-1], row[:-1]


def _scaled_cost(
    squares: Callable[..., Squares],
    layout: Layout,
    indices: dict[int, np.ndarray],
    vector: jax.Array,
    *args: Any,
) -> jax.Array:
    """Returns the cost times the vector's last element, by which the derivative is the cost.

    Kernels need known `indices`, which replace those among `args`. The engine checks that they fit.
    """
    signature, leaves = split(Call(args, {}))
    call = signature.join([jnp.asarray(indices.get(k, leaf)) for k, leaf in enumerate(leaves)])
    return squares(layout.unravel(vector[:-1]), *call.args).cost(vector[-1])[None]
