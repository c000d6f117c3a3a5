"""Finding the index arguments, and comparing them with the values that a route was planned for."""

import operator
from collections.abc import Iterable, Mapping
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.replication import alike_on_all_devices
from ..._base.xla import Array, opaque
from ..._program.program import Program, Var

# XLA's CPU back end reduces one element at a time. So a long comparison is first folded this many
# times, which it does with vector instructions.
_FOLDS, _LONG = 16, 10_000
_INDEXED = ("gather", "scatter", "dynamic_")


def narrowed(pinned: np.ndarray) -> np.ndarray:
    """In the least dtype that holds it, since each call reads it all."""
    if pinned.dtype.kind not in "iu" or not pinned.size:
        return pinned
    dtype = np.promote_types(*map(np.min_scalar_type, (pinned.min(), pinned.max())))
    is_smaller = dtype.kind in "iu" and dtype.itemsize < pinned.dtype.itemsize
    return pinned.astype(dtype) if is_smaller else pinned


def any_differs(pairs: Iterable[tuple[jax.Array, Array]]) -> jax.Array:
    return reduce(operator.or_, (_differs(given, opaque(pinned)) for given, pinned in pairs))


def _differs(given: jax.Array, pinned: Array) -> jax.Array:
    given, pinned = alike_on_all_devices([given, jnp.asarray(pinned, given.dtype)])
    unequal = given.ravel() != pinned.ravel()
    if unequal.size < _LONG:
        return unequal.any()
    length = -(-unequal.size // _FOLDS)
    starts = np.minimum(length * np.arange(_FOLDS), unequal.size - length).tolist()
    return reduce(operator.or_, (unequal[start : start + length] for start in starts)).any()


def index_arguments(program: Program, integers: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Those of the `integers` that tell where the elements of some varying array go."""
    varying = program.downstream(program.inputs[:1])
    needed: set[Var] = set()
    for op in reversed(program.ops):
        if needed.intersection(op.outputs):
            needed.update(op.inputs)
        elif op.outputs[0] in varying and (op.bodies or op.name.startswith(_INDEXED)):
            needed.update(var for var in op.inputs if not (var.inexact or var in varying))
    return {k: array for k, array in integers.items() if program.inputs[k] in needed}
