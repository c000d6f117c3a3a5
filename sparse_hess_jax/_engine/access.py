"""All that the solvers may ask of an engine, beyond its public methods."""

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
    """Where the stored entries lie: on the host, and as rows and columns on the device."""
    _check_engine(hess)
    return hess._structure, hess._indices


def stored_values(hess: SparseHessian, x: Any, *args: Any) -> jax.Array:
    """`hess.values`, without any aux."""
    return hess._evaluate(Evaluate(), Call((x, *args), {})).values


def as_stored(hess: SparseHessian, values: Any) -> Any:
    """A user's values or BCOO, as the stored entries."""
    return hess._stored(values)


def varies_first_argument(hess: SparseHessian, call: Call) -> bool:
    """Raises if the engine cannot serve `call`."""
    _check_engine(hess)
    if call.variable(hess._static.problem.options.argnums) is not call.args[0]:
        return False
    hess._admit(call)
    return True


def run_compiled(hess: SparseHessian, task: Callable[..., Any], call: Call, *extra: Any) -> Any:
    """`task(hess, call, *extra)`, compiled in the engine's cache. Equal tasks compile once."""
    children, static = hess.tree_flatten()
    return static.run(_WithEngine(type(hess), task), children, call, *extra)


def lower_compiled(
    hess: SparseHessian, task: Callable[..., Any], call: Call, *extra: Any
) -> jax.stages.Lowered:
    """Once this is compiled, `run_compiled` finds it."""
    children, static = hess.tree_flatten()
    return static.lower(_WithEngine(type(hess), task), children, call, *extra)


def _check_engine(hess: object) -> None:
    if not isinstance(hess, SparseHessian):
        raise TypeError(
            "Expected the engine that sparse_hessian or prepare_hessian returns, but got "
            f"{type(hess).__name__}."
        )


@dataclasses.dataclass(frozen=True)
class _WithEngine:
    kind: type[SparseHessian]
    task: Callable[..., Any]

    def __call__(self, static: StaticPart[Any], children: Any, call: Call, *extra: Any) -> Any:
        return self.task(self.kind.tree_unflatten(static, children), call, *extra)
