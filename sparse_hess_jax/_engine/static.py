"""The half of an engine that is compiled in, and the cache of its compiled programs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic

import jax
from jax.tree_util import PyTreeDef

from .._base.call import ArgNums, Call, Signature, split
from .._base.xla import quickest_to_compile
from .._program.lapack import without_deadlock
from .call_spec import CallSpec, ChangedArguments
from .routes.interface import AnyProblem


@dataclass(eq=False)
class StaticPart(Generic[AnyProblem]):
    """It is compared by identity, so `jit` never hashes a pattern."""

    problem: AnyProblem
    # The gradient. For a Jacobian, the function with its result as one vector.
    grad: Callable[..., Any]
    # Builds the engine again, on the route that it is given by name, in another process.
    rebuild: Callable[[str], Any]
    # Whether the aux of `grad` is `(value, aux)`.
    has_value: bool = False
    call_spec: CallSpec | None = None
    # Whether `tune` may change the route.
    route_is_free: bool = False
    # Whether compiling would take longer than all its runs.
    runs_once: bool = False
    # With a contract: the engine for calls that differ from the prepared one as given, or in
    # whether 64-bit mode is on.
    retraced: Callable[[ChangedArguments, bool], Any] | None = None

    @property
    def argnums(self) -> ArgNums:
        """Where the compiled programs find x. A contract puts it first."""
        return 0 if self.call_spec else self.problem.options.argnums

    @cached_property
    def _programs(self) -> dict[PyTreeDef, jax.stages.Wrapped]:
        """One cache for each engine, so that its programs go when it does."""
        return {}

    def run(self, task: Callable[..., Any], arrays: Any, call: Call, *extra: Any) -> Any:
        """`task(self, arrays, call, *extra)`, compiled. `arrays` and `extra` are pytrees."""
        program, operands = self._applied(task, arrays, call, *extra)
        return program(*operands)

    def lower(
        self, task: Callable[..., Any], arrays: Any, call: Call, *extra: Any
    ) -> jax.stages.Lowered:
        """Once this is compiled, `run` finds it."""
        program, operands = self._applied(task, arrays, call, *extra)
        return program.lower(*operands)

    def _applied(
        self, task: Callable[..., Any], arrays: Any, call: Call, *extra: Any
    ) -> tuple[jax.stages.Wrapped, tuple[Any, ...]]:
        signature, traced = split(call)
        # JAX's global caches would keep the tree of an argument, and with it a route's whole plan.
        leaves, tree = jax.tree.flatten(arrays)
        if (program := self._programs.get(tree)) is None:
            options = quickest_to_compile() if self.runs_once else None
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
    arrays, call = tree.unflatten(leaves), signature.join(traced)
    return without_deadlock(lambda: task(static, arrays, call, *extra))
