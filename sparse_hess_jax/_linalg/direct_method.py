"""What the sparse factorizations share in Python: their native functions as JAX operations.

A factor is an ordinary JAX array, so it is shared and freed like any other, and needs no lock.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from .._loops.host_loop import entry_point
from .._native.abi import address_of, filled
from .._native.procedure import Procedure, widened
from .._native.raw import WORD_BYTES
from .dense_product import multiply_chunk
from .lanes import run_in_lanes
from .raw_plan import HEADER_BYTES, LISTS, PLAN
from .symbolic.supernodes import Supernodes

# The time of a forward and a back substitution, per number in the factor.
_SUBSTITUTION_NANOSECONDS = 1.5


class Workspace(NamedTuple):
    """The float64 numbers that an operation needs, in all and for each lane of `lanes.py`.

    An operation that needs none for each lane does not run in lanes.
    """

    shared: int = 0
    each_lane: int = 0


class DirectMethod(ABC):
    """A factorization and the operations on its factor, for the symmetric matrices of a structure.

    If a factorization failed, every result from its factor is NaN. No operation has a derivative.
    `factor_words` is the size of a factor after its header, in float64 numbers. `arrays` and
    `sizes` are the method's own fields of the native `PLAN`.
    """

    def __init__(
        self, plan: Supernodes, factor_words: int, arrays: dict[str, np.ndarray], **sizes: int
    ) -> None:
        self.plan, self.work, self._n = plan, plan.work, plan.order.size
        self._arrays = {name: getattr(plan, name) for name in LISTS} | arrays
        nodes, digest = plan.nodes, hashlib.sha256()
        for array in self._arrays.values():
            digest.update(array.data)
        self._digest, self._stored = digest.hexdigest(), int(plan.on_diagonal.max()) + 1
        self._fields = {name: address_of(array) for name, array in self._arrays.items()} | {
            "n": self._n,
            "count": nodes.size - 1,
            **sizes,
        }
        # The factor's float64 numbers are held as pairs of uint32, which work without JAX's 64-bit
        # mode.
        size = HEADER_BYTES + WORD_BYTES * factor_words
        self.factor_type = jax.ShapeDtypeStruct((size // 4,), np.uint32)
        self.substitution_nanoseconds = _SUBSTITUTION_NANOSECONDS * int(nodes["panel"][-1])
        self.nanoseconds = plan.nanoseconds + self.substitution_nanoseconds
        self._procedures: dict[Hashable, Procedure] = {}

    @abstractmethod
    def factor(self, values: jax.Array, shift: jax.Array, eps: float) -> jax.Array:
        """Returns the factor of the matrix with these stored values and `shift` on its diagonal.

        The factorization fails if the matrix is singular to within `eps`, the rounding unit of the
        values.
        """

    @abstractmethod
    def solve(self, factor: jax.Array, b: jax.Array) -> jax.Array:
        """Returns the solution for the vector `b`."""

    @abstractmethod
    def log_determinant(self, factor: jax.Array, dtype: np.dtype) -> jax.Array:
        """Returns the logarithm of the determinant's absolute value."""

    @abstractmethod
    def inverse(self, factor: jax.Array, dtype: np.dtype) -> jax.Array:
        """Returns the entries of the inverse at all the stored positions."""

    @abstractmethod
    def inertia(self, factor: jax.Array) -> jax.Array:
        """Returns the counts of positive, negative and zero eigenvalues, or -1 for each."""

    def is_sound(self, factor: jax.Array) -> jax.Array:
        """Returns whether the factorization succeeded. If not, the first float64 is zero."""
        return (factor[0] | factor[1]) != 0

    def _from_factor(
        self,
        function: Callable[..., int],
        variant: int,
        factor: jax.Array,
        given: jax.Array,
        shape: tuple[int, ...],
        workspace: Workspace,
    ) -> jax.Array:
        """Runs `function` on a factor and `given`. The result has the dtype of `given`."""
        wide = widened(given)
        like = jax.ShapeDtypeStruct(shape, wide.dtype)
        return self._run(function, variant, [factor, wide], like, workspace).astype(given.dtype)

    def _run(
        self,
        function: Callable[..., int],
        variant: int,
        operands: list[jax.Array],
        result: jax.ShapeDtypeStruct,
        workspace: Workspace,
        eps: float = 0.0,
        is_lenient: bool = False,
    ) -> jax.Array:
        """Runs the native `function` on two operands, as a JAX operation that is built once.

        `variant` selects among the tasks that share the function.
        """
        is_single = operands[1].dtype == np.float32
        key = f"{function.__name__} {variant} {is_single} {eps} {is_lenient}"
        if key not in self._procedures:
            task_fields = {
                "variant": variant,
                "multiply": entry_point(multiply_chunk).address,
                "is_single": is_single,
                "is_lenient": is_lenient,
                "result_size": math.prod(result.shape),
                "lane_words": workspace.each_lane,
            }
            words = workspace.shared
            if workspace.each_lane:
                words += (1 + self._fields["lanes"]) * workspace.each_lane
                task_fields["operation"], function = entry_point(function).address, run_in_lanes
            data = filled(PLAN, **self._fields, **task_fields)
            data["eps"] = eps
            types = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in operands]
            name, scratch = f"{key} {self._digest}", WORD_BYTES * words
            self._procedures.setdefault(
                key,
                Procedure(
                    name, function, data, self._arrays, types, result, scratch, self.nanoseconds
                ),
            )
        return self._procedures[key](*operands)
