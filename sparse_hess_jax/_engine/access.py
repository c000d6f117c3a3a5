"""The functions through which the solvers use an engine, beyond its public methods.

An *engine* is a `SparseHessian`. A *task* is a function that the engine compiles and caches.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from .._base.call import Call
from .._pattern.structure import Structure
from .hessian import SparseHessian
from .static import StaticPart
from .tasks import Evaluate


def structure_of(hess: SparseHessian) -> tuple[Structure, jax.Array]:
    """Returns the structure of the stored entries, and their rows and columns on the device."""
    _check_engine(hess)
    return hess._structure, hess._indices


def stored_values(hess: SparseHessian, x: Any, *args: Any) -> jax.Array:
    """Returns `hess.values(x, *args)`, without any aux."""
    return hess._evaluate(Evaluate(), Call((x, *args), {})).values


def as_stored(hess: SparseHessian, values: Any) -> Any:
    """Returns the stored entries, given a user's BCOO matrix or the entries themselves."""
    return hess._stored(values)


def varies_first_argument(hess: SparseHessian, call: Call) -> bool:
    """Returns whether `hess` differentiates by the first argument of `call`.

    If it does, this raises unless the engine can serve `call`.
    """
    _check_engine(hess)
    if call.variable(hess._static.problem.options.argnums) is not call.args[0]:
        return False
    hess._admit(call)
    return True


def run_compiled(hess: SparseHessian, task: Callable[..., Any], call: Call, *extra: Any) -> Any:
    """Returns `task(hess, call, *extra)`, compiled and cached by the engine.

    Tasks that compare equal are compiled only once.
    """
    children, static = hess.tree_flatten()
    return static.run(_WithEngine(type(hess), task), children, call, *extra)


def lower_compiled(
    hess: SparseHessian, task: Callable[..., Any], call: Call, *extra: Any
) -> jax.stages.Lowered:
    """Lowers the program of `run_compiled`. Compiling the result spares that call the work."""
    children, static = hess.tree_flatten()
    return static.lower(_WithEngine(type(hess), task), children, call, *extra)


def _check_engine(hess: object) -> None:
    if not isinstance(hess, SparseHessian):
        raise TypeError(
            "Expected the engine that sparse_hessian or prepare_hessian returns, but got "
            f"{type(hess).__name__}. With hess = prepare_hessian(f, x), write solve(hess, hess(x), "
            "b) or newton(f, x, hessian=hess)."
        )


@dataclasses.dataclass(frozen=True)
class _WithEngine:
    """Adapts a task that takes an engine to `StaticPart.run`, which passes the engine's parts."""

    kind: type[SparseHessian]
    task: Callable[..., Any]

    def __call__(self, static: StaticPart[Any], children: Any, call: Call, *extra: Any) -> Any:
        return self.task(self.kind.tree_unflatten(static, children), call, *extra)
