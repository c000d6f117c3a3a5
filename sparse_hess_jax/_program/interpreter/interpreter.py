"""A traced function that runs in NumPy, for as long as compiling it would not have paid."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ..._base.xla import platform
from ..program import new_var
from .blocks import Block
from .costs import Meter, estimate

# A job runs in NumPy if that should take at most this share of the time to compile it. The rest is
# a margin for loops that run longer than expected, and for the same job again.
_MOST_SHARE = 0.25


class Interpreter:
    """Runs what `jit` has traced. `passes` is how often a job is expected to run each operation."""

    def __init__(self, traced: jax.stages.Traced, passes: int) -> None:
        jaxpr, self._meter = traced.jaxpr, Meter()
        self._tree: PyTreeDef = jax.tree.structure(traced.out_info)
        self._inputs = jaxpr.jaxpr.invars
        self._compiling, one_pass = estimate(jaxpr)
        self.has_effects = bool(jaxpr.effects)
        self._is_quick = passes * one_pass <= _MOST_SHARE * self._compiling
        inputs = list(map(new_var, self._inputs))
        self._block = Block(jaxpr, inputs, set(inputs), self._meter)

    @property
    def is_worthwhile(self) -> bool:
        """Whether to run in NumPy once more. That ends when it has cost as much as compiling."""
        return self._is_quick and self._meter.nanoseconds < self._compiling

    def __call__(self, leaves: Sequence[Any]) -> Any:
        """Returns the function's result as new NumPy arrays, given the leaves of its arguments."""
        pairs = zip(leaves, self._inputs, strict=True)
        arrays = [np.asarray(leaf).astype(var.aval.dtype, copy=False) for leaf, var in pairs]
        with np.errstate(all="ignore"):
            return self._tree.unflatten(map(np.array, self._block.run(*arrays)))


def can_interpret(leaves: Sequence[Any]) -> bool:
    """Returns whether a call on these operands would run on the default CPU, with no debugging."""
    if platform() != "cpu" or jax.debug_nans.value or jax.debug_infs.value:
        return False
    if jax.config.values["jax_disable_jit"] or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    return not any(isinstance(array, jax.core.Tracer) or array.committed for array in arrays)
