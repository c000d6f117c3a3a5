"""Finds the index arguments, and compares them with the values that a route was planned for.

An argument is pinned if the pattern or the route depends on its values, so that later calls must
keep them.
"""

import operator
from collections.abc import Iterable, Mapping
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.replication import alike_on_all_devices
from ..._base.xla import Array, opaque
from ..._program.program import Program, Var

# XLA's CPU back end reduces one element at a time. So a comparison of `_LONG` elements or more is
# first cut into `_FOLDS` slices, which XLA combines elementwise with vector instructions.
_FOLDS, _LONG = 16, 10_000
# The prefixes of the primitives that take indices.
_INDEXED = ("gather", "scatter", "dynamic_")


def narrowed(pinned: np.ndarray) -> np.ndarray:
    """Returns `pinned` in the smallest dtype that holds it, since every call reads all of it."""
    if pinned.dtype.kind not in "iu" or not pinned.size:
        return pinned
    dtype = np.promote_types(*map(np.min_scalar_type, (pinned.min(), pinned.max())))
    is_smaller = dtype.kind in "iu" and dtype.itemsize < pinned.dtype.itemsize
    return pinned.astype(dtype) if is_smaller else pinned


def any_differs(pairs: Iterable[tuple[jax.Array, Array]]) -> jax.Array:
    """Returns whether the given array differs from the pinned one in any of the pairs."""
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
    """Returns the `integers` that decide where the elements of an array that depends on x go.

    They reach an indexing or control-flow operation. The keys are positions among the program's
    inputs, of which x is the first.
    """
    varying = program.downstream(program.inputs[:1])
    needed: set[Var] = set()
    for op in reversed(program.ops):
        if needed.intersection(op.outputs):
            needed.update(op.inputs)
        elif op.outputs[0] in varying and (op.bodies or op.name.startswith(_INDEXED)):
            needed.update(var for var in op.inputs if not (var.inexact or var in varying))
    return {k: array for k, array in integers.items() if program.inputs[k] in needed}
