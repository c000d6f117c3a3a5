"""A sparse Cholesky factorization on the host, as JAX operations.

The factor is an ordinary JAX array, so it is shared and freed like any other, and needs no lock.
Below, `L` is the factor with its rows and columns in the variables' own order, so `A = L @ L.T`.
"""

import hashlib
import math
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np

from ..._native.abi import address_of, filled
from ..._native.procedure import Procedure
from ..._native.raw import WORD_BYTES
from .factorization import factorize, log_determinant
from .raw_plan import HEADER_BYTES, LISTS, PLAN, blas_fields
from .selected_inverse import DIAGONAL, STORED_ENTRIES, invert
from .substitution import BACK_ONLY, BOTH_WAYS, FORWARD_ONLY, substitute
from .supernodes import Supernodes

# The time of a forward and a back substitution, per number in the factor.
_SUBSTITUTION_NANOSECONDS = 1.5


class Cholesky:
    """The factorization and the operations on its factor, for all matrices of one structure.

    If a matrix was not positive definite, every result from its factor is NaN.
    """

    def __init__(self, plan: Supernodes) -> None:
        self._plan, self.work, self._n = plan, plan.work, plan.order.size
        nodes, digest = plan.nodes, hashlib.sha256()
        for name in LISTS:
            digest.update(getattr(plan, name).data)
        self._digest, self._stored = digest.hexdigest(), int(plan.on_diagonal.max()) + 1
        self._fields = {name: address_of(getattr(plan, name)) for name in LISTS} | {
            "n": self._n,
            "count": nodes.size - 1,
            "widest": int(nodes["width"].max()),
            "tallest": int(nodes["height"].max()),
            "largest": int(np.diff(nodes["panel"]).max()),
        }
        # The factor's float64 numbers are held as pairs of uint32, which work without JAX's 64-bit
        # mode.
        size = HEADER_BYTES + WORD_BYTES * int(nodes["panel"][-1])
        self.factor_type = jax.ShapeDtypeStruct((size // 4,), np.uint32)
        self.substitution_nanoseconds = _SUBSTITUTION_NANOSECONDS * size / WORD_BYTES
        self.nanoseconds = plan.nanoseconds + self.substitution_nanoseconds
        self._procedures: dict[Hashable, Procedure] = {}

    def factor(
        self, values: jax.Array, shift: jax.Array, eps: float, is_lenient: bool = False
    ) -> jax.Array:
        """Returns the factor of the matrix with these stored values and `shift` on its diagonal.

        The factorization fails if the matrix is singular to within `eps`, the rounding unit of the
        values. A lenient factorization compares each pivot only with its own diagonal entry.
        """
        operands = [_widened(values), _widened(shift)]
        workspace = (
            self._n + self._fields["tallest"] + self._fields["widest"] + self._plan.update_room
        )
        return self._run(
            factorize, shift.ndim, operands, self.factor_type, workspace, eps, is_lenient
        )

    def is_sound(self, factor: jax.Array) -> jax.Array:
        """Returns whether the factorization succeeded. If not, the first float64 is zero."""
        return (factor[0] | factor[1]) != 0

    def solve(self, factor: jax.Array, b: jax.Array) -> jax.Array:
        return self._from_factor(substitute, BOTH_WAYS, factor, b, b.shape, 2 * self._n)

    def correlate(self, factor: jax.Array, white: jax.Array) -> jax.Array:
        """Returns `inv(L.T) @ white`, which turns standard normals into a draw of precision `A`."""
        return self._from_factor(substitute, BACK_ONLY, factor, white, white.shape, 2 * self._n)

    def whiten(self, factor: jax.Array, b: jax.Array) -> jax.Array:
        """Returns `inv(L) @ b`: the transpose of `correlate`, and the first half of a solve."""
        return self._from_factor(substitute, FORWARD_ONLY, factor, b, b.shape, 2 * self._n)

    def log_determinant(self, factor: jax.Array, dtype: np.dtype) -> jax.Array:
        return self._from_factor(log_determinant, 0, factor, jnp.zeros((), dtype), (), 0)

    def inverse(self, factor: jax.Array, dtype: np.dtype, only_diagonal: bool) -> jax.Array:
        """Returns the diagonal of the inverse, or else its entries at all the stored positions."""
        variant, size = (DIAGONAL, self._n) if only_diagonal else (STORED_ENTRIES, self._stored)
        workspace = self._fields["largest"] + self._plan.front_room
        return self._from_factor(invert, variant, factor, jnp.zeros((), dtype), (size,), workspace)

    def _from_factor(
        self,
        function: Callable[..., int],
        variant: int,
        factor: jax.Array,
        given: jax.Array,
        shape: tuple[int, ...],
        workspace: int,
    ) -> jax.Array:
        """Runs `function` on a factor and `given`. The result has the dtype of `given`."""
        wide = _widened(given)
        like = jax.ShapeDtypeStruct(shape, wide.dtype)
        return self._run(function, variant, [factor, wide], like, workspace).astype(given.dtype)

    def _run(
        self,
        function: Callable[..., int],
        variant: int,
        operands: list[jax.Array],
        result: jax.ShapeDtypeStruct,
        workspace: int,
        eps: float = 0.0,
        is_lenient: bool = False,
    ) -> jax.Array:
        """Runs the native `function` on two operands, as a JAX operation that is built once.

        `variant` selects among the tasks that share the function, and `workspace` is the size of
        the workspace in float64 numbers.
        """
        is_single = operands[1].dtype == np.float32
        key = f"{function.__name__} {variant} {is_single} {eps} {is_lenient}"
        if key not in self._procedures:
            task_fields = {
                "variant": variant,
                "is_single": is_single,
                "is_lenient": is_lenient,
                "result_size": math.prod(result.shape),
            }
            data = filled(PLAN, **self._fields, **blas_fields(), **task_fields)
            data["eps"] = eps
            types = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in operands]
            name, scratch = f"{key} {self._digest}", WORD_BYTES * workspace
            self._procedures.setdefault(
                key,
                Procedure(
                    name, function, data, self._plan, types, result, scratch, self.nanoseconds
                ),
            )
        return self._procedures[key](*operands)


def _widened(array: jax.Array) -> jax.Array:
    """Casts to float32 unless the array is float64, since the native code reads only these two."""
    return array if array.dtype == np.float64 else array.astype(np.float32)
