"""A function that a loop on the host calls many times, with some arguments changing more often.

The function is cut into one *stage* for each argument, which does the work that this argument and
the earlier ones allow. So a likelihood can digest its data once, its parameters now and then, and
its variables in every step. Each stage runs in NumPy or is compiled, whichever should be sooner.
That choice is final, so that no later call compiles.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from .._base.strict import is_strict
from .._base.xla import traced_flat
from .hoisting import in_stages
from .interpreter.interpreter import Interpreter, can_interpret
from .lapack import without_deadlock
from .program import Program, Var, abstract, flatten, new_var

# Called from the host one stage at a time, XLA saves only about this share of NumPy's modelled time
# on arrays that fit in the cache. Larger arrays soon repay compiling in any case.
_SHARE_THAT_XLA_SAVES = 0.1


class Policy(NamedTuple):
    """What is known about where a function may run."""

    # Whether its results are right only if XLA compiles it in one piece.
    needs_xla: bool = False
    # Whether it must run in NumPy, however slow that is.
    avoids_xla: bool = False


class _Stage:
    """Runs a `program` that is expected to run `passes` times, or a `function` in its place.

    `arguments` are the leaves of the stage's own argument.
    """

    def __init__(
        self,
        arguments: list[Var],
        program: Program,
        passes: int,
        policy: Policy,
        function: Callable[..., Any] | None = None,
    ) -> None:
        self.arguments, self.inputs, self.outputs = arguments, program.inputs, program.outputs
        self._interpreter: Interpreter | None = None
        if self.outputs:

            def _run_stage(*arrays: jax.Array) -> Any:
                return without_deadlock(lambda: (function or program)(*arrays))

            self._jitted = jax.jit(_run_stage)
            self._traced = self._jitted.trace(*map(abstract, self.inputs))
            interpreter = Interpreter(self._traced, _SHARE_THAT_XLA_SAVES * passes)
            is_sooner = interpreter.is_quick and can_interpret(())
            if (is_sooner or (policy.avoids_xla and interpreter.can_run)) and not policy.needs_xla:
                self._interpreter = interpreter

    def compiler(self) -> Callable[[], Any]:
        is_compiled = self.outputs and self._interpreter is None
        return self._traced.lower().compile if is_compiled else lambda: None

    def placed(self, array: Any) -> Any:
        """Returns an operand that many calls will share, in the form that they read quickest."""
        return jax.device_put(array) if self._interpreter is None else np.asarray(array)

    def __call__(self, operands: list[Any]) -> Sequence[Any]:
        if not self.outputs:
            return ()
        if (interpreter := self._interpreter) is not None:
            try:
                return interpreter.run(list(map(np.asarray, operands)))
            except Exception:
                # XLA can take over, unless that would repeat the calls of a user's callback.
                if is_strict() or interpreter.has_effects:
                    raise
                self._interpreter = None
        results: Sequence[Any] = self._jitted(*operands)
        return results


class Staged(NamedTuple):
    """A function of pytrees that takes them one at a time, as in `staged(data)(theta)(u)`.

    The arrays of its result may be NumPy's or JAX's, and must not be changed.
    """

    # The stages that are still to run, and for each the operands that are known already.
    stages: list[_Stage]
    operands: list[list[Any]]
    result_tree: PyTreeDef

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        samples: Sequence[Any],
        passes: Sequence[int],
        policy: Policy,
    ) -> "Staged":
        """Traces `function(*samples)`. `passes` holds how often each argument should be given."""
        traced, result_tree = traced_flat(function, *samples)
        remaining = map(new_var, traced.jaxpr.invars)
        groups = [[next(remaining) for _ in jax.tree.leaves(sample)] for sample in samples]
        arguments = [var for group in groups for var in group]
        if traced.effects or policy.needs_xla:
            # The function stays whole, since a `Program` drops operations that only have effects.
            whole = Program(arguments, [], list(map(new_var, traced.jaxpr.outvars)))
            stages = [_Stage(group, Program([], [], []), 0, policy) for group in groups[:-1]]
            stages.append(_Stage(groups[-1], whole, passes[-1], policy, core.jaxpr_as_fun(traced)))
        else:
            programs = in_stages(flatten(traced, is_plain=False).applied_to(arguments), groups)
            stages = list(map(partial(_Stage, policy=policy), groups, programs, passes))
        return cls(stages, [[] for _ in stages], result_tree)

    @property
    def result_types(self) -> Any:
        return self.result_tree.unflatten(map(abstract, self.stages[-1].outputs))

    def reads(self, position: int) -> bool:
        """Returns whether the result depends on the argument at `position`."""
        arguments = set(self.stages[position].arguments)
        return any(arguments.intersection(stage.inputs) for stage in self.stages)

    def compilers(self) -> list[Callable[[], Any]]:
        """Returns functions that compile the stages ahead of their first call, on any thread."""
        return [stage.compiler() for stage in self.stages]

    def __call__(self, argument: Any) -> Any:
        """Returns the result if this was the last argument, and otherwise what takes the next."""
        (stage, *later), (operands, *later_operands) = self.stages, self.operands
        leaves = jax.tree.leaves(argument)
        known = {v: _typed(leaf, v) for v, leaf in zip(stage.arguments, leaves, strict=True)}
        results = stage(operands + [known[var] for var in stage.inputs[len(operands) :]])
        if not later:
            return self.result_tree.unflatten(results)
        known.update(zip(stage.outputs, results, strict=True))
        extended = [
            given + [each.placed(known[var]) for var in each.inputs if var in known]
            for each, given in zip(later, later_operands, strict=True)
        ]
        return Staged(later, extended, self.result_tree)


def _typed(leaf: Any, var: Var) -> Any:
    """Returns the array with exactly the traced type, since any other would compile again."""
    if isinstance(leaf, jax.Array) and leaf.dtype == var.dtype and not leaf.weak_type:
        return leaf
    return np.asarray(leaf, var.dtype)
