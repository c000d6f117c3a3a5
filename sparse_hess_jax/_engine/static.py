"""The part of an engine that is compiled in, and the cache of its compiled programs.

An *engine* is a `SparseHessian` or `SparseJacobian`. A *route* is a way to compute its stored
entries.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Generic

import jax
from jax.tree_util import PyTreeDef

from .._base.call import ArgNums, Call, Signature, split
from .._base.device import platform
from .._base.xla import quickest_to_compile
from .._program.interpreter.interpreter import Interpreters
from .._program.lapack import without_deadlock
from .call_spec import CallSpec, ChangedArguments
from .routes.interface import AnyProblem, Route


@dataclass(eq=False)
class StaticPart(Generic[AnyProblem]):
    """Everything in an engine but its arrays. It is the static data of the engine's pytree.

    It is compared by identity, so `jit` never hashes a pattern.
    """

    problem: AnyProblem
    # The gradient or, for a Jacobian, the function with its result as one vector.
    grad: Callable[..., Any]
    # Takes the name of a route, and builds the engine again on that route after pickling.
    rebuild: Callable[[str], Any]
    # Whether the aux of `grad` is `(value, aux)`.
    has_value: bool = False
    # What each call must share with the sample call. It is None unless the pattern was detected.
    call_spec: CallSpec | None = None
    # The positions of the arguments whose index values may change in any call.
    dynamic_argnums: tuple[int, ...] = ()
    # Whether `tune` may change the route.
    route_is_free: bool = False
    # Whether the programs run so few times that quick compilation matters more than fast code.
    compiles_quickly: bool = False
    # Whether the check after preparing found no point at which to compare.
    was_not_compared: bool = False
    # Whether the check saw the function change with the way in which it is run, as an index that is
    # computed in floating point does. Only XLA's rounding then fits the pattern.
    needs_xla: bool = False
    # Set along with `call_spec`. It returns the engine for a call that needs a new trace, given the
    # changed arguments and whether 64-bit mode is on.
    retraced: Callable[[ChangedArguments, bool], Any] | None = None
    # The platform that the engine's own route was planned for.
    planned_for: str = field(default_factory=platform)
    # Takes a platform and returns its route, for a program that is lowered for another
    # kind of device than the engine was prepared for. It is None if there is no choice.
    route_for: Callable[[str], Route[Any]] | None = None
    # For `JᵀJ`, the kernels for the cost and its gradient, if it has any.
    squares_gradient: Any = None

    @property
    def argnums(self) -> ArgNums:
        """The position of x in the compiled programs' calls. `CallSpec.admit` puts x first."""
        return 0 if self.call_spec else self.problem.options.argnums

    @cached_property
    def _programs(self) -> dict[PyTreeDef, jax.stages.Wrapped]:
        """The jitted programs. Each engine has its own cache, so they are freed with the engine."""
        return {}

    @cached_property
    def _interpreters(self) -> Interpreters:
        return Interpreters()

    @cached_property
    def tasks(self) -> dict[Any, Any]:
        """What `access.py` keeps of the solvers' tasks."""
        return {}

    def forget_programs(self) -> None:
        """Drops every traced and compiled program, so that memory stays bounded."""
        for name in ("tasks", "_programs", "_interpreters"):
            vars(self).pop(name, None)

    def run(
        self, task: Callable[..., Any], arrays: Any, call: Call, *extra: Any, passes: int = 0
    ) -> Any:
        """Returns `task(self, arrays, call, *extra)`, jitted. `arrays` and `extra` are pytrees.

        A caller outside any trace may say in `passes` how often its job will run each operation. If
        that is too seldom to repay compiling, the task runs in NumPy, and returns NumPy arrays.
        """
        program, operands = self._applied(task, arrays, call, *extra)
        if passes and not self.needs_xla:
            return self._interpreters.run(program, operands, passes)
        return program(*operands)

    def compiler(
        self, task: Callable[..., Any], arrays: Any, call: Call, *extra: Any, passes: int = 0
    ) -> Callable[[], Any]:
        """Traces the program of `run`, and returns a function that compiles it if `run` would.

        That function may be called on another thread, and spares `run` the work.
        """
        program, operands = self._applied(task, arrays, call, *extra)
        if passes and not self.needs_xla and self._interpreters.find(program, operands, passes):
            return lambda: None
        return program.lower(*operands).compile

    def _applied(
        self, task: Callable[..., Any], arrays: Any, call: Call, *extra: Any
    ) -> tuple[jax.stages.Wrapped, tuple[Any, ...]]:
        """Returns the jitted program for a task, and the operands to call it with."""
        signature, traced = split(call)
        # Only the leaves are passed, since JAX's global caches would keep an argument's tree alive,
        # and with it a route's whole plan.
        leaves, tree = jax.tree.flatten(arrays)
        if (program := self._programs.get(tree)) is None:
            options = quickest_to_compile() if self.compiles_quickly else None
            program = self._programs[tree] = jax.jit(
                partial(_run, self, tree), static_argnums=(0, 1), compiler_options=options
            )
        return program, (task, signature, leaves, traced, *extra)


def _run(
    static: StaticPart[Any],
    tree: PyTreeDef,
    task: Callable[..., Any],
    signature: Signature,
    leaves: list[Any],
    traced: list[Any],
    *extra: Any,
) -> Any:
    """Reassembles the arrays and the call inside `jit`, and runs the task on them."""
    arrays, call = tree.unflatten(leaves), signature.join(traced)
    return without_deadlock(lambda: task(static, arrays, call, *extra))
