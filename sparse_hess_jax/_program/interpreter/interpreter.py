"""A traced function that runs in NumPy, for as long as compiling it would not have paid."""

from collections.abc import Sequence
from math import isfinite
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ..._base.device import platform
from ..._base.strict import is_strict
from ..program import new_var
from .blocks import Block
from .costs import Meter, estimate

# A job runs in NumPy if that should take at most this share of the time to compile it. The rest is
# a margin for loops that run longer than expected, and for the same job again.
_MOST_SHARE = 0.25


class Interpreter:
    """Runs what `jit` has traced. `passes` is how often a job is expected to run each operation."""

    def __init__(self, traced: jax.stages.Traced, passes: float) -> None:
        jaxpr, self._meter = traced.jaxpr, Meter()
        self._tree: PyTreeDef = jax.tree.structure(traced.out_info)
        self._inputs = jaxpr.jaxpr.invars
        self._compiling, one_pass = estimate(jaxpr)
        self.has_effects = bool(jaxpr.effects)
        self.can_run = isfinite(one_pass)
        self.is_quick = passes * one_pass <= _MOST_SHARE * self._compiling
        inputs = list(map(new_var, self._inputs))
        self._block = Block(jaxpr, inputs, set(inputs), self._meter)

    @property
    def is_worthwhile(self) -> bool:
        """Whether to run in NumPy once more. That ends when it has cost as much as compiling."""
        return self.is_quick and self._meter.nanoseconds < self._compiling

    def __call__(self, leaves: Sequence[Any]) -> Any:
        """Returns the function's result as new NumPy arrays, given the leaves of its arguments."""
        pairs = zip(leaves, self._inputs, strict=True)
        arrays = [np.asarray(leaf).astype(var.aval.dtype, copy=False) for leaf, var in pairs]
        return self._tree.unflatten(map(np.array, self.run(arrays)))

    def run(self, arrays: Sequence[np.ndarray]) -> Sequence[Any]:
        """Returns the result's leaves, which may be views of the arguments or of constants."""
        with np.errstate(all="ignore"):
            return self._block.run(*arrays)


class Interpreters:
    """Interpreters for jitted programs, which each take a task and a signature, both static."""

    def __init__(self) -> None:
        self._by_call: dict[Any, Interpreter] = {}
        # The tasks that are not, or no longer, worth running in NumPy.
        self._left_to_xla: set[Any] = set()

    def run(self, program: jax.stages.Wrapped, operands: tuple[Any, ...], passes: int) -> Any:
        """Returns `program(*operands)`, from NumPy if that should be sooner."""
        if interpreter := self.find(program, operands, passes):
            try:
                return interpreter(jax.tree.leaves(operands[2:]))
            except Exception:
                # XLA can take over, unless that would repeat the calls of a user's callback.
                if is_strict() or interpreter.has_effects:
                    raise
                self._left_to_xla.add(operands[0])
        return program(*operands)

    def find(
        self, program: jax.stages.Wrapped, operands: tuple[Any, ...], passes: int
    ) -> Interpreter | None:
        """Returns what runs the program in NumPy, or None if XLA should run it."""
        task, signature, *traced = operands
        if task in self._left_to_xla:
            return None
        leaves, tree = jax.tree.flatten(traced)
        if not can_interpret(leaves):
            return None
        types = tuple((aval.shape, aval.dtype) for aval in map(jax.typeof, leaves))
        key = program, task, signature, tree, types, jax.enable_x64.value
        if (interpreter := self._by_call.get(key)) is None:
            interpreter = self._by_call[key] = Interpreter(program.trace(*operands), passes)
        if interpreter.is_worthwhile:
            return interpreter
        self._left_to_xla.add(task)
        return None


def can_interpret(leaves: Sequence[Any]) -> bool:
    """Returns whether a call on these operands would run on the default CPU, with no debugging."""
    if platform() != "cpu" or jax.debug_nans.value or jax.debug_infs.value:
        return False
    if jax.config.values["jax_disable_jit"] or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    return not any(isinstance(array, jax.core.Tracer) or array.committed for array in arrays)
