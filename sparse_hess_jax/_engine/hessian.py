"""The public `sparse_hessian` and `SparseHessian`.

An *engine* is a `SparseHessian`. A *probe* is one Hessian-vector product, for one color. A *route*
is a way to compute the entries: by probes, or by *kernels*, which are scalar code for each term.
"""

import functools
from collections.abc import Callable
from typing import Any, Self, cast

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from .._base.call import ArgNums, Call
from .._base.deferred import jax_sparse
from .._base.layout import Layout
from .._coloring import BY_SUBSTITUTION, Coloring
from .._pattern import Pattern
from .._pattern.structure import Structure
from .._probing.host import HostGradient
from . import check as checking
from .choice import plan_route, problem_with_pattern
from .engine import Engine
from .routes.options import Options
from .routes.problems import HessianProblem
from .snapshot import snapshot
from .static import StaticPart
from .tasks import Evaluate, true_products
from .tuning import tuned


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

    Returns:
        A `SparseHessian`. Call it with the arguments of `grad`.

    Raises:
        TypeError: `grad` is not a function, or an option has the wrong type.
        ValueError: An option is unknown, or the pattern needs more colors than the limits allow.

    Examples:
        >>> def f(x):
        ...     return jnp.sum(jnp.diff(x) ** 2)
        >>> hess = shj.sparse_hessian(jax.grad(f), shj.Pattern.banded(3, 1))
        >>> hess(jnp.ones(3)).todense().tolist()
        [[2.0, -2.0, 0.0], [-2.0, 4.0, -2.0], [0.0, -2.0, 2.0]]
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
    static = StaticPart(problem, grad, functools.partial(_rebuild, grad, problem.coloring, options))
    return SparseHessian(static, plan_route(problem, "auto"), problem.indices)


def _rebuild(
    grad: Callable[..., Any], coloring: Coloring, options: Options, route: str
) -> "SparseHessian":
    """Builds the engine again after unpickling. Its only route is coloring."""
    keywords = options._replace(coloring=coloring.kind, ordering="auto")._asdict()
    del keywords["native"], keywords["convex"]
    return sparse_hessian(grad, coloring, **keywords)


@jax.tree_util.register_pytree_node_class
class SparseHessian(Engine[HessianProblem]):
    """A Hessian with a fixed structure, as a function. Made by `sparse_hessian`.

    Call it with the gradient's arguments. It is a pytree and pure JAX, so it can be passed to
    or closed over by `jit`, `vmap`, `grad` and loops.

    Examples:
        >>> def f(x):
        ...     return jnp.sum(jnp.diff(x) ** 2)
        >>> hess = shj.sparse_hessian(jax.grad(f), shj.Pattern.banded(3, 1))
        >>> jax.vmap(hess.values)(jnp.ones((5, 3))).shape
        (5, 7)
    """

    def grad_and_hessian(self, /, *args: Any, **kwargs: Any) -> tuple[Any, "jax_sparse.BCOO"]:
        """Evaluate the gradient and the Hessian, with their shared work done once.

        Args:
            *args: The positional arguments of the gradient, with `x` among them.
            **kwargs: Its keyword arguments.

        Returns:
            `(gradient, H)`, with the gradient like `x` and `H` a BCOO. With `has_aux` it is
            `((gradient, aux), H)`.

        Raises:
            PatternError: The engine was prepared for other shapes or other index arrays. Inside
                `jit`, other index values give NaN instead.

        Examples:
            >>> def f(x):
            ...     return jnp.sum(jnp.diff(x) ** 2)
            >>> hess = shj.sparse_hessian(jax.grad(f), shj.Pattern.banded(3, 1))
            >>> gradient, H = hess.grad_and_hessian(jnp.array([0.0, 1.0, 3.0]))
            >>> gradient.tolist(), H.shape
            ([-2.0, -2.0, 4.0], (3, 3))
        """
        output, matrix = self._with_bcoo(Evaluate(gradient=True), Call(args, kwargs))
        return self._with_aux(output.gradient, output.aux), matrix

    def check(self, /, *args: Any, **kwargs: Any) -> None:
        """Test whether the pattern holds all entries of the Hessian at one point.

        It costs one evaluation and a few probes. An entry that happens to be zero here cannot be
        seen, so choose a generic point and not the origin. Call it outside `jit`. With `convex`,
        the matrix is compared before its projection.

        Args:
            *args: The positional arguments of the gradient, with `x` among them.
            **kwargs: Its keyword arguments.

        Raises:
            PatternError: The pattern lacks entries. The error names some.
            ValueError: The Hessian is not finite at this point.

        Examples:
            >>> def f(x):
            ...     return jnp.sum(jnp.diff(x) ** 2)
            >>> hess = shj.sparse_hessian(jax.grad(f), shj.Pattern.banded(3, 1))
            >>> hess.check(jnp.array([0.3, 1.2, -0.7]))
        """
        call = _concrete(Call(args, kwargs), "check")
        fixed, (engine, admitted) = snapshot(self, call), self._admit(call)
        problem, values = cast(HessianProblem, fixed.problem), np.asarray(fixed.values(call), float)

        def products(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            scaled, results = engine._static.run(
                true_products, problem.step_rule, admitted, directions
            )
            return np.asarray(scaled, float), np.asarray(results, float)

        eps = Layout.of(call.variable(problem.options.argnums)).eps
        noise = checking.tolerance(problem.options.method, eps)
        substitutes = problem.options.coloring in BY_SUBSTITUTION
        checking.check(
            problem.structure.to_symmetric(values), problem.pattern, substitutes, products, noise
        )

    def tune(self, /, *args: Any, **kwargs: Any) -> Self:
        """Time the routes and batch sizes on this device, and choose the fastest.

        With an exact method it also unrolls the gradient into kernels. An integer `batch_size`
        stays an upper bound. An engine with `dynamic_argnums` keeps its route. Call it outside
        `jit`.

        Args:
            *args: The positional arguments of the gradient, with `x` among them.
            **kwargs: Its keyword arguments.

        Returns:
            A new engine with the same structure. It still takes any arguments, and probes for other
            shapes or indices than these. This engine is left as it is.

        Raises:
            PatternError: Unrolling shows entries that the pattern lacks.

        Examples:
            >>> def f(x):
            ...     return jnp.sum(jnp.diff(x) ** 2)
            >>> hess = shj.sparse_hessian(jax.grad(f), shj.Pattern.banded(3, 1))
            >>> fast = hess.tune(jnp.ones(3))
            >>> fast.pattern == hess.pattern
            True
        """
        call = _concrete(Call(args, kwargs), "tune")
        return self._on(self._route) if self._static.problem.is_dynamic else tuned(self, call)

    @property
    def pattern(self) -> Pattern:
        """The entries that may be nonzero, in both triangles."""
        return self._structure.pattern

    @property
    def coloring(self) -> Coloring:
        """The coloring of the whole pattern. An engine on kernels finds it only on first use."""
        return self._static.problem.coloring

    @property
    def triangle(self) -> str:
        """Which entries are stored: `"full"`, `"lower"` or `"upper"`."""
        return self._structure.triangle

    def __repr__(self) -> str:
        stored = "" if self.triangle == "full" else f" in the {self.triangle} triangle"
        (n, _), count = self._structure.shape, self._structure.nnz
        if convex := self._static.problem.options.convex:
            stored += f", convex={convex!r}"
        return f"SparseHessian({n:,} variables, {count:,} entries{stored}, {self._description})"

    @property
    def _is_approximate(self) -> bool:
        """Whether the matrix only stands in for the Hessian."""
        return self._static.problem.options.convex is not None

    @property
    def _structure(self) -> Structure:
        return self._static.problem.structure


def _concrete(call: Call, name: str) -> Call:
    """Returns the call, or raises if it is traced. `name` is the method that needs values."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(call)):
        raise TypeError(f"{name} needs real arrays. Call it once, outside jit, vmap and grad.")
    return call
