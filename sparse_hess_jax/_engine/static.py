"""The half of an engine that is compiled in, and the cache of its compiled programs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax

from .._base.call import NEEDS_PYTHON_VALUE, Call, Signature, has_python_integers, split
from .._routes.interface import Problem
from .contract import Contract


@dataclass(eq=False)
class Static:
    """It is compared by identity, so `jit` never hashes a pattern."""

    problem: Problem
    grad: Callable[..., Any]
    # Builds the engine again, on the route that it is given by name, in another process.
    rebuild: Callable[[str], Any]
    # Whether the aux of `grad` is `(value, aux)`.
    has_value: bool = False
    contract: Contract | None = None
    # Whether `tune` may change the route.
    route_is_free: bool = False
    # Calls whose Python ints turned out to be shapes or flags.
    _with_fixed_integers: set[Signature] = field(default_factory=set, init=False)

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        # One cache for each engine, so that its programs go when it does.
        return jax.jit(partial(_run, self), static_argnums=(0, 1))

    def run(self, task: Callable[..., Any], arrays: Any, call: Call, *extra: Any) -> Any:
        """`task(self, arrays, call, *extra)`, compiled. `arrays` and `extra` are pytrees."""
        signature, traced = split(call)
        if signature not in self._with_fixed_integers:
            try:
                return self._compiled(task, signature, arrays, traced, *extra)
            except NEEDS_PYTHON_VALUE:
                if not has_python_integers(call):
                    raise
        fixed, traced = split(call, fix_integers=True)
        result = self._compiled(task, fixed, arrays, traced, *extra)
        self._with_fixed_integers.add(signature)
        return result


def _run(
    static: Static,
    task: Callable[..., Any],
    signature: Signature,
    arrays: Any,
    traced: list[Any],
    *extra: Any,
) -> Any:
    return task(static, arrays, signature.join(traced), *extra)
