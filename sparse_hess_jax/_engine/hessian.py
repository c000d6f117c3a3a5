"""The public `sparse_hessian` and `SparseHessian`."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from .._base.call import ArgNums, Call
from .._base.layout import Layout
from .._base.xla import Array, opaque
from .._coloring import BY_SUBSTITUTION, Coloring
from .._pattern import Pattern
from .._pattern.structure import Structure
from .._routes.interface import Route
from .._routes.options import Options, Schedule
from .._routes.probing.host import HostGradient
from .._routes.probing.schedule import schedules_to_try
from . import check as checking
from .choice import other_routes, plan_route, problem_with_pattern
from .static import Static
from .tasks import Derivatives, Evaluate, true_products

# The least of five timings is steady to within the differences that matter.
_TUNING_ROUNDS = 5


def sparse_hessian(
    grad: Callable[..., Any],
    pattern: Any,
    *,
    method: str = "jvp",
    coloring: str = "star",
    ordering: str | ArrayLike = "auto",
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
    problem = problem_with_pattern(pattern, options)
    static = Static(problem, grad, functools.partial(_rebuild, grad, problem.coloring, options))
    return SparseHessian(static, plan_route(problem, "auto"), problem.indices)


def _rebuild(
    grad: Callable[..., Any], coloring: Coloring, options: Options, route: str
) -> "SparseHessian":
    keywords = options._replace(coloring=coloring.kind, ordering="auto")._asdict()
    del keywords["native"]
    return sparse_hessian(grad, coloring, **keywords)


@jax.tree_util.register_pytree_node_class
class SparseHessian:
    """A Hessian with a fixed structure, as a function. Made by `sparse_hessian`.

    Call it with the gradient's arguments. It is a pytree and pure JAX, so it can be passed to
    or closed over by `jit`, `vmap`, `grad` and loops.
    """

    def __init__(
        self, static: Static, route: Route, indices: jax.Array, pinned: tuple[Array, ...] = ()
    ) -> None:
        self._static, self._route, self._indices = static, route, indices
        # The values of the integer arguments that a detected pattern rests on.
        self._pinned = pinned

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        """The Hessian as a BCOO matrix; `(H, aux)` with `has_aux`."""
        found = self._evaluate(Evaluate(), Call(args, kwargs))
        return self._with_aux(self._to_bcoo(found.values), found.aux)

    def values(self, /, *args: Any, **kwargs: Any) -> Any:
        """The stored entries, in the order of `rows` and `cols`; `(values, aux)` with `has_aux`."""
        found = self._evaluate(Evaluate(), Call(args, kwargs))
        return self._with_aux(found.values, found.aux)

    def grad_and_hessian(self, /, *args: Any, **kwargs: Any) -> tuple[Any, BCOO]:
        """`(g, H)` with the shared work done once; `((g, aux), H)` with `has_aux`."""
        found = self._evaluate(Evaluate(gradient=True), Call(args, kwargs))
        return self._with_aux(found.gradient, found.aux), self._to_bcoo(found.values)

    def to_scipy(self, values: Any) -> sp.csr_array:
        """A new SciPy matrix of the stored entries, from `values` or from the BCOO result."""
        return self._structure.to_scipy(values.data if isinstance(values, BCOO) else values)

    def check(self, /, *args: Any, **kwargs: Any) -> None:
        """Raise `PatternError`, naming entries, if the pattern lacks some at this point.

        It costs one evaluation and a few probes. An entry that happens to be zero here cannot be
        seen, so choose a generic point and not the origin. Call it outside `jit`.
        """
        call = _concrete(Call(args, kwargs), "check")
        values = np.asarray(self._evaluate(Evaluate(), call).values, float)
        problem, (engine, admitted) = self._static.problem, self._admit(call)

        def products(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            scaled, results = engine._static.run(
                true_products, problem.step_rule, admitted, directions
            )
            return np.asarray(scaled, float), np.asarray(results, float)

        eps = Layout.of(call.variable(problem.options.argnums)).eps
        noise = checking.tolerance(problem.options.method, eps)
        substitutes = problem.options.coloring in BY_SUBSTITUTION
        checking.check(
            problem.structure.to_symmetric(values), self.pattern, substitutes, products, noise
        )

    def tune(self, /, *args: Any, **kwargs: Any) -> Self:
        """Time the routes and schedules on this device, and return an engine with the fastest.

        This engine is left as it is. An integer `batch_size` stays an upper bound.
        """
        call = _concrete(Call(args, kwargs), "tune")

        def seconds(engine: Self) -> float:
            start = time.perf_counter()
            jax.block_until_ready(engine._evaluate(Evaluate(), call))
            return time.perf_counter() - start

        engines = list(self._variants())
        # Taking turns spreads the machine's noise over all. The first round compiles.
        times = [[seconds(engine) for engine in engines] for _ in range(1 + _TUNING_ROUNDS)]
        return engines[int(np.min(times[1:], axis=0).argmin())]

    @property
    def pattern(self) -> Pattern:
        return self._structure.pattern

    @property
    def coloring(self) -> Coloring:
        """Of the whole pattern. An engine on kernels needs none, and finds it on first use."""
        return self._static.problem.coloring

    @property
    def triangle(self) -> str:
        return self._structure.triangle

    @property
    def rows(self) -> np.ndarray:
        """The row of each stored entry. Entries are row-major, sorted and unique."""
        return self._structure.rows

    @property
    def cols(self) -> np.ndarray:
        """The column of each stored entry."""
        return self._structure.cols

    @property
    def indptr(self) -> np.ndarray:
        """Where each row starts among the stored entries, as in CSR."""
        return self._structure.indptr

    def __repr__(self) -> str:
        problem = self._static.problem
        stored = "" if self.triangle == "full" else f" in the {self.triangle} triangle"
        return (
            f"SparseHessian({self.pattern.n:,} variables, {self.cols.size:,} entries{stored}, "
            f"{'; '.join([self._route.describe(problem), *problem.notes])})"
        )

    def tree_flatten(self) -> tuple[tuple[Route, jax.Array, tuple[Array, ...]], Static]:
        return (self._route, self._indices, self._pinned), self._static

    @classmethod
    def tree_unflatten(
        cls, static: Static, children: tuple[Route, jax.Array, tuple[Array, ...]]
    ) -> Self:
        return cls(static, *children)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._static.problem.options.mesh is not None:
            raise TypeError(
                "An engine with a mesh cannot be pickled, since devices belong to one process. "
                "Pickle hess.coloring, and build the engine from it in each process."
            )
        # Plain pickle cannot name `jax.grad(f)` or a lambda.
        rebuild = functools.partial(self._static.rebuild, self._route.name)
        return _restore, (
            cloudpickle.dumps(rebuild),
            self._route.schedule,
            self._static.problem.notes,
        )

    @property
    def _structure(self) -> Structure:
        return self._static.problem.structure

    def _admit(self, call: Call) -> tuple["SparseHessian", Call]:
        """The engine that serves this call, and the call as its programs take it. Or raises."""
        contract, retraced = self._static.contract, self._static.retraced
        changes = contract.changes(call) if contract else ()
        engine = retraced(changes) if changes and retraced else self
        contract = engine._static.contract
        return engine, contract.admit(call) if contract else call

    def _evaluate(self, task: Evaluate, call: Call) -> Derivatives:
        engine, admitted = self._admit(call)
        contract, found = engine._static.contract, engine._static.run(task, engine._route, admitted)
        if contract is None:
            return found
        return found._replace(values=contract.guard(found.values, admitted, engine._pinned))

    def _with_aux(self, result: Any, aux: Any) -> Any:
        return (result, aux) if self._static.problem.options.has_aux else result

    def _to_bcoo(self, values: jax.Array) -> BCOO:
        # The result has indices of its own, since a user may donate it.
        if isinstance(values, jax.core.Tracer):
            indices = jnp.copy(opaque(self._indices))
        else:
            indices = jax.device_put(self._indices, may_alias=False)
        shape = (self.pattern.n,) * 2
        return BCOO((values, indices), shape=shape, indices_sorted=True, unique_indices=True)

    def _variants(self) -> Iterator[Self]:
        problem = self._static.problem
        others = other_routes(problem, self._route) if self._static.route_is_free else ()
        for route in (self._route, *others):
            for schedule in schedules_to_try(
                max(route.probes, default=0), problem.options.batch_limit
            ):
                yield self._on(route, schedule)

    def _on(self, route: Route, schedule: Schedule) -> Self:
        """An engine with a cache of its own, so that the programs of those not chosen can go."""
        route = dataclasses.replace(route, schedule=schedule)
        return type(self)(dataclasses.replace(self._static), route, self._indices, self._pinned)


def _restore(rebuild: bytes, schedule: Schedule, notes: tuple[str, ...]) -> SparseHessian:
    engine = cloudpickle.loads(rebuild)()
    engine._static.problem.notes = notes
    return engine._on(engine._route, schedule)


def _concrete(call: Call, name: str) -> Call:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(call)):
        raise TypeError(f"{name} needs real arrays. Call it once, outside jit, vmap and grad.")
    return call
