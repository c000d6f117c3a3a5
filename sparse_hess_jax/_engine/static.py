"""The half of an engine that is compiled in, and the cache of its compiled programs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax

from .._base.call import ArgNums, Call, Signature, split
from .._routes.interface import Problem
from .contract import Changes, Contract

if TYPE_CHECKING:
    from .hessian import SparseHessian


@dataclass(eq=False)
class Static:
    """It is compared by identity, so `jit` never hashes a pattern."""

    problem: Problem
    grad: Callable[..., Any]
    # Builds the engine again, on the route that it is given by name, in another process.
    rebuild: Callable[[str], "SparseHessian"]
    # Whether the aux of `grad` is `(value, aux)`.
    has_value: bool = False
    contract: Contract | None = None
    # Whether `tune` may change the route.
    route_is_free: bool = False
    # Whether compiling would take longer than all its runs.
    runs_once: bool = False
    # With a contract: the engine for calls that differ from the prepared one as given.
    retraced: Callable[[Changes], "SparseHessian"] | None = None

    @property
    def argnums(self) -> ArgNums:
        """Where the compiled programs find x. A contract puts it first."""
        return 0 if self.contract else self.problem.options.argnums

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        options = {"xla_backend_optimization_level": 0} if self.runs_once else None
        # One cache for each engine, so that its programs go when it does.
        return jax.jit(partial(_run, self), static_argnums=(0, 1), compiler_options=options)

    def run(self, task: Callable[..., Any], arrays: Any, call: Call, *extra: Any) -> Any:
        """`task(self, arrays, call, *extra)`, compiled. `arrays` and `extra` are pytrees."""
        signature, traced = split(call)
        return self._compiled(task, signature, arrays, traced, *extra)


def _run(
    static: Static,
    task: Callable[..., Any],
    signature: Signature,
    arrays: Any,
    traced: list[Any],
    *extra: Any,
) -> Any:
    return task(static, arrays, signature.join(traced), *extra)
