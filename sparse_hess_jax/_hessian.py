"""The public `sparse_hessian` and `SparseHessian`."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

import cloudpickle
import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jax.sharding import Mesh

from . import _check
from ._arguments import ArgNums, Call, Layout
from ._build import build, find_coloring
from ._coloring import Coloring
from ._engine import Arrays, Spec, gradient_task, products_task, values_task
from ._fusion import opaque
from ._pattern import Pattern
from ._probing import HostGradient, Schedule, schedules_to_try
from ._settings import Options

_TUNING_ROUNDS = 5


def sparse_hessian(
    grad: Callable[..., Any],
    pattern: Any,
    *,
    method: str = "jvp",
    coloring: str = "star",
    ordering: Any = "auto",
    step: Any = None,
    typical_x: Any = None,
    argnums: ArgNums = 0,
    has_aux: bool = False,
    triangle: str = "full",
    batch_size: int | str = "auto",
    mesh: Mesh | None = None,
) -> "SparseHessian":
    """Color `pattern` once, and return a function that evaluates the Hessian on the device.

    Args:
        grad: The gradient, such as `jax.grad(f)`. It returns an array or pytree like `x`.
        pattern: Anything that `Pattern` takes, or a `Coloring`. It must hold every entry that
            can be nonzero; `SparseHessian.check` tests that.
        method: `"jvp"` is exact; `"vjp"` is too, for gradients that forward mode cannot enter.
            `"forward"`, `"centered"` and `"complex_step"` take differences of the gradient.
        coloring: `"star"`, `"restricted_star"` and `"distance_two"` read each entry from one
            probe. `"acyclic"` and `"triangular"` need fewer probes, but errors add up.
        ordering: `"auto"`, or a name or permutation for one greedy pass; see `color`.
        step: For differences, variable j moves by `step * max(typical_x[j], abs(x[j]))`.
            A scalar, or one number for each variable. The default suits the method and dtype.
        typical_x: The size below which a variable's step stops shrinking; 1 by default.
        argnums: Which positional argument, or tuple of them, is the variable.
        has_aux: `grad` returns `(gradient, aux)`, and each result comes with `aux`.
        triangle: `"full"`, `"lower"` or `"upper"`: which entries are stored.
        batch_size: The most probes to run at once, which bounds memory. `"auto"` chooses from
            the traced gradient and the back end, within about 1 GiB.
        mesh: Spreads the probes over the devices of a `jax.sharding.Mesh`.
    """
    options = Options.checked(
        method=method,
        coloring=coloring,
        ordering=ordering,
        step=step,
        typical_x=typical_x,
        argnums=argnums,
        has_aux=has_aux,
        triangle=triangle,
        batch_size=batch_size,
        mesh=mesh,
    )
    if not callable(grad):
        raise TypeError(
            f"grad must be a function, but it is {type(grad).__name__}. The order is "
            "sparse_hessian(grad, pattern)."
        )
    if isinstance(grad, HostGradient):
        grad = grad.serving(method, options.argnums, has_aux)
    return SparseHessian(*build(grad, find_coloring(pattern, options), options))


@jax.tree_util.register_pytree_node_class
class SparseHessian:
    """A Hessian with a fixed structure, as a function. Made by `sparse_hessian`.

    Call it with the gradient's arguments. It is a pytree and pure JAX, so it can be passed to
    or closed over by `jit`, `vmap`, `grad` and loops.
    """

    def __init__(self, spec: Spec, arrays: Arrays) -> None:
        self._spec, self._arrays = spec, arrays

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        """The Hessian as a BCOO matrix; `(H, aux)` with `has_aux`."""
        values, aux = self._run(values_task, Call(args, kwargs))
        return self._with_aux(self._to_bcoo(values), aux)

    def values(self, /, *args: Any, **kwargs: Any) -> Any:
        """The stored entries, in the order of `rows` and `cols`; `(values, aux)` with `has_aux`."""
        return self._with_aux(*self._run(values_task, Call(args, kwargs)))

    def grad_and_hessian(self, /, *args: Any, **kwargs: Any) -> tuple[Any, BCOO]:
        """`(g, H)` with the shared work done once; `((g, aux), H)` with `has_aux`."""
        values, gradient, aux = self._run(gradient_task, Call(args, kwargs))
        return self._with_aux(gradient, aux), self._to_bcoo(values)

    def to_scipy(self, values: Any) -> sp.csr_array:
        """A new SciPy matrix of the stored entries, from `values` or from the BCOO result."""
        return self._spec.structure.to_scipy(values.data if isinstance(values, BCOO) else values)

    def check(self, /, *args: Any, **kwargs: Any) -> None:
        """Raise `PatternError`, naming entries, if the pattern lacks some at this point.

        It costs one evaluation and a few probes. An entry that happens to be zero here cannot be
        seen, so choose a generic point and not the origin. Call it outside `jit`.
        """
        call = _concrete(Call(args, kwargs), "check")
        values = np.asarray(self._run(values_task, call)[0], float)

        def products(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            scaled, results = self._run(products_task, call, directions)
            return np.asarray(scaled, float), np.asarray(results, float)

        spec = self._spec
        noise = _check.tolerance(spec.options.method, Layout.of(self._variable(call)).eps)
        _check.check(spec.structure.to_symmetric(values), spec.coloring, products, noise)

    def tune(self, /, *args: Any, **kwargs: Any) -> Self:
        """Time the probe schedules on this device, and return an engine with the fastest.

        This engine is left as it is. An integer `batch_size` stays an upper bound.
        """
        call = _concrete(Call(args, kwargs), "tune")

        def seconds(engine: Self) -> float:
            start = time.perf_counter()
            jax.block_until_ready(engine._run(values_task, call))
            return time.perf_counter() - start

        engines = list(self._variants())
        # Taking turns spreads the machine's noise over all. The first round compiles.
        times = [[seconds(engine) for engine in engines] for _ in range(1 + _TUNING_ROUNDS)]
        return engines[int(np.min(times[1:], axis=0).argmin())]

    @property
    def pattern(self) -> Pattern:
        return self._spec.structure.pattern

    @property
    def coloring(self) -> Coloring:
        return self._spec.coloring

    @property
    def triangle(self) -> str:
        return self._spec.structure.triangle

    @property
    def rows(self) -> np.ndarray:
        """The row of each stored entry. Entries are row-major, sorted and unique."""
        return self._spec.structure.rows

    @property
    def cols(self) -> np.ndarray:
        """The column of each stored entry."""
        return self._spec.structure.cols

    @property
    def indptr(self) -> np.ndarray:
        """Where each row starts among the stored entries, as in CSR."""
        return self._spec.structure.indptr

    def __repr__(self) -> str:
        route, method = self._spec.route, self._spec.options.method
        stored = "" if self.triangle == "full" else f" in the {self.triangle} triangle"
        way = "term by term" if route.split else f"{self.coloring.kind} coloring"
        probes = " + ".join(map(str, route.probes)) + (
            " probe" if route.probes == (1,) else " probes"
        )
        instead = f" instead of {self.coloring.num_colors}" if route.split else ""
        by = "" if method == "exact" else f" by {method}"
        return (
            f"SparseHessian({self.pattern.n:,} variables, {self.cols.size:,} entries{stored}, "
            f"{way}, {probes}{by}{instead})"
        )

    def tree_flatten(self) -> tuple[tuple[Arrays], Spec]:
        return (self._arrays,), self._spec

    @classmethod
    def tree_unflatten(cls, spec: Spec, children: tuple[Arrays]) -> Self:
        return cls(spec, *children)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._spec.options.mesh is not None:
            raise TypeError(
                "An engine with a mesh cannot be pickled, since devices belong to one process. "
                "Pickle hess.coloring, and build the engine from it in each process."
            )
        # Plain pickle cannot name `jax.grad(f)` or a lambda.
        return _restore, (cloudpickle.dumps(self._rebuilder()), self._spec.schedule)

    def _rebuilder(self) -> Callable[[], "SparseHessian"]:
        spec = self._spec
        options = spec.options._replace(coloring=spec.coloring.kind, ordering="auto")
        return functools.partial(sparse_hessian, spec.grad, spec.coloring, **options._asdict())

    def _admit(self, call: Call) -> Call:
        """The call as the compiled program takes it. Raises if it cannot serve this one."""
        return call

    def _variable(self, call: Call) -> Any:
        return call.variable(self._spec.options.argnums)

    def _run(self, task: Callable[..., Any], call: Call, *extra: Any) -> Any:
        return self._spec.run(task, self._arrays, call, *extra)

    def _with_aux(self, result: Any, aux: Any) -> Any:
        return (result, aux) if self._spec.options.has_aux else result

    def _to_bcoo(self, values: jax.Array) -> BCOO:
        # Outside jit the result shares the engine's indices, with no copy.
        indices = self._arrays.indices
        indices = opaque(indices) if isinstance(values, jax.core.Tracer) else indices
        shape = (self.pattern.n,) * 2
        return BCOO((values, indices), shape=shape, indices_sorted=True, unique_indices=True)

    def _variants(self) -> Iterator[Self]:
        spec = self._spec
        for schedule in schedules_to_try(max(spec.route.probes), spec.options.batch_limit):
            yield type(self)(dataclasses.replace(spec, schedule=schedule), self._arrays)


def _restore(rebuilder: bytes, schedule: Schedule) -> SparseHessian:
    engine = cloudpickle.loads(rebuilder)()
    engine._spec.schedule = schedule
    return engine


def _concrete(call: Call, name: str) -> Call:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(call)):
        raise TypeError(f"{name} needs real arrays. Call it once, outside jit, vmap and grad.")
    return call
