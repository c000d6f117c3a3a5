"""The functions through which the solvers use an engine, beyond its public methods.

An *engine* is a `SparseHessian`. A *task* is a function that the engine compiles and caches.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .._base.call import Call
from .._pattern.structure import Structure
from .dynamic.problem import NOT_FIXED
from .engine import Engine
from .hessian import SparseHessian
from .routes.kernels import KernelRoute
from .static import StaticPart
from .tasks import Evaluate

# The most tasks that an engine keeps programs for. Each option of a solver makes a task of its own.
_MOST_TASKS = 32

Kept = TypeVar("Kept")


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


def check_call(engine: Engine[Any], call: Call) -> None:
    """Raises unless the engine can serve `call`."""
    engine._admit(call)


def is_approximate(hess: SparseHessian) -> bool:
    """Returns whether the engine's matrix only stands in for the Hessian, as `JᵀJ` does."""
    return hess._is_approximate


def projects(hess: SparseHessian) -> bool:
    """Returns whether the engine was prepared with `convex=`."""
    return hess._static.problem.options.convex is not None


def has_only_kernels(engine: Engine[Any]) -> bool:
    """Returns whether kernels compute all entries, with no probe."""
    return engine._route.name == KernelRoute.name and not engine._route.probes


def pinned_values(hess: SparseHessian) -> dict[int, np.ndarray]:
    """Returns the index arguments that must keep their values, by position among traced leaves.

    The leaves of x are not counted.
    """
    return hess._static.call_spec.pinned if hess._static.call_spec else {}


def was_compared(hess: SparseHessian) -> bool:
    """Returns False if the engine was to be checked, but no point allowed a comparison."""
    return not hess._static.was_not_compared


def run_task(
    hess: SparseHessian, task: Callable[..., Any], call: Call, *extra: Any, passes: int = 0
) -> Any:
    """Returns `task(hess, call, *extra)`, compiled and cached by the engine.

    Tasks that compare equal are compiled only once. `passes` is as for `StaticPart.run`.
    """
    (children, static), (kept, leaves) = hess.tree_flatten(), _kept_task(hess, task, extra)
    ((number, results),) = static.run(kept.handle, children, call, *leaves, passes=passes).items()
    return kept.result_trees[number].unflatten(results)


def kept_with(hess: SparseHessian, key: Hashable, make: Callable[[], Kept]) -> Kept:
    """Returns `make()`, which the engine keeps under `key` as it keeps its programs."""
    static = hess._static
    if (kept := static.tasks.get(key)) is None:
        made = make()
        if len(static.tasks) >= _MOST_TASKS:
            static.forget_programs()
        kept = static.tasks.setdefault(key, made)
    return cast(Kept, kept)


def needs_xla(hess: SparseHessian) -> bool:
    """Returns whether the function fits the engine's pattern only with XLA's rounding."""
    return hess._static.needs_xla


def changing_indices(hess: SparseHessian, x: Any, *args: Any) -> jax.Array:
    """Returns the row and the column of each entry, for an engine with `dynamic_argnums`."""
    indices = hess._evaluate(Evaluate(indices=True), Call((x, *args), {})).indices
    assert indices is not None
    return indices


def _check_engine(hess: object) -> None:
    if not isinstance(hess, SparseHessian):
        raise TypeError(
            "Expected the engine that sparse_hessian or prepare_hessian returns, but got "
            f"{type(hess).__name__}. With hess = prepare_hessian(f, x), write solve(hess, hess(x), "
            "b) or newton(f, x, hessian=hess)."
        )
    if hess._static.problem.is_dynamic:
        raise ValueError(NOT_FIXED)


class _KeptTask:
    """Adapts a task that takes an engine to `StaticPart.run`, so that only the engine keeps it.

    JAX's global caches hold on to the static arguments of `jit`, and to the structures of its other
    arguments and results. Those would keep whole objectives and plans alive. So `jit` sees only
    flat lists and a `handle`, which refers to this object weakly.
    """

    def __init__(
        self, kind: type[SparseHessian], task: Callable[..., Any], extra: PyTreeDef
    ) -> None:
        self._kind, self._task, self._extra = kind, task, extra
        self.result_trees: list[PyTreeDef] = []
        run = weakref.WeakMethod(self._run)
        self.handle = lambda *given: run()(*given)  # type: ignore[misc]

    def _run(self, static: StaticPart[Any], children: Any, call: Call, *leaves: Any) -> Any:
        """Returns the result's leaves, under the number of its structure in `result_trees`."""
        hess = self._kind.tree_unflatten(static, children)
        results, tree = jax.tree.flatten(self._task(hess, call, *self._extra.unflatten(leaves)))
        if tree not in self.result_trees:
            self.result_trees.append(tree)
        return {self.result_trees.index(tree): results}


def _kept_task(
    hess: SparseHessian, task: Callable[..., Any], extra: Any
) -> tuple[_KeptTask, list[Any]]:
    """Returns the engine's record of this task on arguments like `extra`, and their leaves."""
    leaves, tree = jax.tree.flatten(extra)
    return kept_with(hess, (task, tree), lambda: _KeptTask(type(hess), task, tree)), leaves
