"""The public `detect_pattern` and `prepare_hessian`.

An *engine* is a `SparseHessian`. A *probe* is one Hessian-vector product, for one color.
"""

from collections.abc import Callable
from typing import Any, Unpack

import jax

from .._base.call import ArgNums, Call, sample_call
from .._base.deferred import jax_sparse
from .._base.results import value_and_aux
from .._coloring import Coloring
from .._pattern import Pattern
from .choice import problem_with_pattern
from .hessian import SparseHessian
from .preparation import MatrixKind
from .reading import read_objective
from .routes.options import METHODS, HessianOptions, Options
from .routes.problems import HessianProblem
from .tasks import Evaluate


def detect_pattern(
    f: Callable[..., Any], x: Any, args: Any = (), *, max_entries: int | None = None
) -> Pattern:
    """Find the pattern of a Hessian by reading the objective's program.

    The pattern holds for every `x` and every floating argument. Integer and boolean arguments, and
    constants that `f` closes over, are read at their values. A dense result gives a warning that
    names the operation behind it.

    Args:
        f: The objective `f(x, *args)`, which returns a real scalar.
        x: A sample point. Only its structure, shapes and dtypes count.
        args: A tuple of the other arguments.
        max_entries: The most entries to allow. By default it is the larger of 2**24 and 1,000 for
            each variable.

    Returns:
        The `Pattern`, with the variables in `ravel_pytree` order.

    Raises:
        PatternError: The pattern would pass `max_entries`.
        TypeError: `x` is not floating, or `f` returns no real scalar.

    Examples:
        >>> pattern = shj.detect_pattern(lambda x: jnp.sum(x[1:] * x[:-1]), jnp.zeros(100))
        >>> pattern == shj.Pattern.banded(100, 1)
        True
    """
    sample = sample_call(x, args)
    _, detection, _ = read_objective(HessianProblem, f, sample, Options(), max_entries)
    return detection.pattern


def prepare_hessian(
    f: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    pattern: Any = None,
    route: str = "auto",
    native: bool = True,
    max_entries: int | None = None,
    check: bool = True,
    dynamic_argnums: ArgNums = (),
    convex: str | None = None,
    **options: Unpack[HessianOptions],
) -> "PreparedHessian":
    """Prepare the Hessian of an objective: find its pattern, and the fastest exact route to it.

    Later calls need arguments of the same shapes. An integer or boolean argument that shapes the
    pattern must also keep its values, unless it is among `dynamic_argnums`: other values raise
    outside `jit`, and give NaN inside. Python ints are compiled in: other values are prepared
    again, which an array avoids.

    Args:
        f: The objective `f(x, *args)`, which returns a real scalar.
        x: A sample point: any pytree of real floating arrays.
        args: A tuple of samples of the other arguments.
        pattern: Skips detection, and colors this pattern. Nothing is then fixed by `x` or `args`.
        route: `"coloring"` colors the whole Hessian. `"kernels"` writes code for each term's
            second derivatives. It probes the terms that it cannot unroll apart, and `"terms"` does
            that for all. `"auto"` takes the route that should be fastest.
        native: On a CPU, kernels run as machine code where that is supported. `False` keeps them
            in pure JAX, as on other devices.
        max_entries: As for `detect_pattern`.
        check: Compares the result once with true products of `f`, at a point near `x`, and warns
            if they differ or cannot be compared. If kernels differ under `"auto"`, it probes
            instead. It is skipped inside a transformation.
        dynamic_argnums: The position, or tuple of positions, of index arguments whose values may
            change in any call, counted through `(x, *args)`. The BCOO then has a fixed number of
            entries, whose indices are computed in each call and may repeat.
        convex: `"clamp"` raises the negative eigenvalues of each term's Hessian to zero, and
            `"abs"` turns their sign, so that the sum is positive semidefinite. A term is one
            element of an array that `f` sums, with the variables that it reads.
        **options: `method`, `coloring`, `ordering`, `step`, `typical_x`, `argnums`, `has_aux`,
            `triangle`, `batch_size` and `mesh`, as for `sparse_hessian`. `argnums` counts through
            `(x, *args)`. With no `method`, `"vjp"` stands in wherever `"jvp"` cannot enter.

    Returns:
        A `PreparedHessian`. Call it with the arguments of `f`.

    Raises:
        PatternError: The Hessian is too dense.
        TypeError: `x` is not floating, `args` is no tuple, or `f` returns no real scalar.
        ValueError: An option is unknown, the route that was asked for does not apply, or `convex`
            is given and `f` is no sum of small terms.

    Examples:
        >>> def energy(x, edges):
        ...     return jnp.sum(jnp.cosh(x[edges[:, 0]] - x[edges[:, 1]]))
        >>> x, edges = jnp.zeros(3), np.array([[0, 1], [0, 2]])
        >>> hess = shj.prepare_hessian(energy, x, (edges,))
        >>> hess(x, edges).todense().round(3).tolist()
        [[2.0, -1.0, -1.0], [-1.0, 1.0, 0.0], [-1.0, 0.0, 1.0]]
    """
    return _HESSIAN.prepare(
        f,
        sample_call(x, args),
        pattern=pattern,
        route=route,
        native=native,
        max_entries=max_entries,
        check=check,
        dynamic_argnums=dynamic_argnums,
        options={**options, "convex": convex},
    )


@jax.tree_util.register_pytree_node_class
class PreparedHessian(SparseHessian):
    """A `SparseHessian` that knows its objective. Made by `prepare_hessian`.

    Examples:
        >>> def f(x):
        ...     return jnp.sum(jnp.diff(x) ** 2)
        >>> hess = shj.prepare_hessian(f, jnp.zeros(3))
        >>> isinstance(hess, shj.PreparedHessian) and isinstance(hess, shj.SparseHessian)
        True
    """

    def value_grad_hessian(
        self, /, *args: Any, **kwargs: Any
    ) -> tuple[Any, Any, "jax_sparse.BCOO"]:
        """Evaluate the objective, its gradient and its Hessian, with their shared work done once.

        Args:
            *args: The positional arguments of the objective, with `x` among them.
            **kwargs: Its keyword arguments.

        Returns:
            `(value, gradient, H)`, with `H` a BCOO. With `has_aux` it is
            `((value, aux), gradient, H)`.

        Raises:
            PatternError: The engine was prepared for other shapes or other index arrays. Inside
                `jit`, other index values give NaN instead.

        Examples:
            >>> def f(x):
            ...     return jnp.sum(jnp.diff(x) ** 2)
            >>> hess = shj.prepare_hessian(f, jnp.zeros(3))
            >>> value, gradient, H = hess.value_grad_hessian(jnp.array([0.0, 1.0, 3.0]))
            >>> float(value), gradient.tolist()
            (5.0, [-2.0, -2.0, 4.0])
        """
        output, matrix = self._with_bcoo(Evaluate(gradient=True, value=True), Call(args, kwargs))
        return self._with_aux(output.value, output.aux), output.gradient, matrix


def _with_value(f: Callable[..., Any], options: Options) -> Callable[..., Any]:
    """Returns the gradient function of `f`, with `(value, aux)` as its aux."""

    def scalar(*args: Any, **kwargs: Any) -> tuple[Any, Any]:
        value, aux = value_and_aux(f(*args, **kwargs), options.has_aux)
        return value, (value, aux)

    return jax.grad(scalar, options.argnums, has_aux=True)


def _with_pattern(
    pattern: Any, _f: Callable[..., Any], _sample: Call, options: Options
) -> tuple[HessianProblem, Coloring | Pattern]:
    """Returns the problem for a user's pattern, and the pattern in the form to keep."""
    problem = problem_with_pattern(pattern, options)
    return problem, pattern if isinstance(pattern, Coloring) else problem.pattern


_HESSIAN = MatrixKind(
    PreparedHessian, HessianProblem, Options._fields, METHODS, _with_value, _with_pattern
)
