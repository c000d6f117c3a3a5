"""The public `prepare_jacobian` and `SparseJacobian`.

An *engine* is a `SparseJacobian`. A *probe* is one product with the Jacobian, for one color.
"""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax
import scipy.sparse as sp

from .._base.call import ArgNums, Call, sample_call, split
from .._base.deferred import jax_sparse
from .._base.layout import Layout
from .._base.limits import check_results
from .._base.results import flat_value_and_aux
from .._pattern.convert import stored_entries
from .._pattern.structure import Entries
from .._probing.schemes import EXACT_METHODS
from .._program.objective import checked_layout
from .engine import Engine
from .preparation import MatrixKind
from .routes.options import JacobianOptions, Options
from .routes.problems import JacobianProblem
from .tasks import Evaluate


def prepare_jacobian(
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
    **options: Unpack[JacobianOptions],
) -> "SparseJacobian":
    """Prepare the Jacobian of a function: find its pattern, and the fastest exact route to it.

    Rows follow the result of `f`, and columns follow `x`, each in `ravel_pytree` order. Later
    calls must keep to the same rules as after `prepare_hessian`.

    Args:
        f: The function `f(x, *args)`, which returns any pytree of real arrays.
        x: A sample point: any pytree of real floating arrays.
        args: A tuple of samples of the other arguments.
        pattern: A sparse or dense matrix that holds every entry that can be nonzero. It skips
            detection, and is colored. Nothing is then fixed by `x` or `args`.
        route: `"coloring"` probes by columns, by rows, or by both. `"kernels"` writes code for
            each term's derivatives, and probes only what it cannot unroll.
        native: `False` keeps kernels in pure JAX, where they would run as machine code.
        max_entries: The most entries to allow, as for `detect_pattern`.
        check: Compares the result once with true products of `f`, and warns if they differ.
        dynamic_argnums: The position, or tuple of positions, of index arguments whose values may
            change in any call, counted through `(x, *args)`. The BCOO then has a fixed number of
            entries, whose indices are computed in each call and may repeat.
        **options: `argnums`, `has_aux`, `batch_size` and `mesh`, as for `prepare_hessian`.
            `method` may be given too: `"jvp"` keeps the probes to columns, and `"vjp"` to rows.

    Returns:
        A `SparseJacobian`. Call it with the arguments of `f`.

    Raises:
        PatternError: The Jacobian is too dense.
        TypeError: `x` is not floating, `args` is no tuple, or `f` returns complex numbers.
        ValueError: An option is unknown, or the route that was asked for does not apply.

    Examples:
        >>> jac = shj.prepare_jacobian(lambda x: x[1:] * x[:-1], jnp.zeros(3))
        >>> jac(jnp.array([1.0, 2.0, 3.0])).todense().tolist()
        [[2.0, 1.0, 0.0], [0.0, 3.0, 2.0]]
    """
    return _JACOBIAN.prepare(
        f,
        sample_call(x, args),
        pattern=pattern,
        route=route,
        native=native,
        max_entries=max_entries,
        check=check,
        dynamic_argnums=dynamic_argnums,
        options=dict(options),
    )


@jax.tree_util.register_pytree_node_class
class SparseJacobian(Engine[JacobianProblem]):
    """A Jacobian with a fixed structure, as a function. Made by `prepare_jacobian`.

    Call it with the function's arguments. It is a pytree and pure JAX, so it can be passed to
    or closed over by `jit`, `vmap`, `grad` and loops.

    Examples:
        >>> jac = shj.prepare_jacobian(lambda x: x[1:] * x[:-1], jnp.zeros(3))
        >>> jac.shape, jac.rows.tolist(), jac.cols.tolist()
        ((2, 3), [0, 0, 1, 1], [0, 1, 1, 2])
    """

    def value_and_jacobian(self, /, *args: Any, **kwargs: Any) -> tuple[Any, "jax_sparse.BCOO"]:
        """Evaluate the function and its Jacobian, with their shared work done once.

        Args:
            *args: The positional arguments of the function, with `x` among them.
            **kwargs: Its keyword arguments.

        Returns:
            `(value, J)`, with `J` a BCOO. With `has_aux` it is `((value, aux), J)`.

        Raises:
            PatternError: The engine was prepared for other shapes or other index arrays. Inside
                `jit`, other index values give NaN instead.

        Examples:
            >>> jac = shj.prepare_jacobian(lambda x: x[1:] * x[:-1], jnp.zeros(3))
            >>> value, J = jac.value_and_jacobian(jnp.array([1.0, 2.0, 3.0]))
            >>> value.tolist(), J.shape
            ([2.0, 6.0], (2, 3))
        """
        output, matrix = self._with_bcoo(Evaluate(value=True), Call(args, kwargs))
        return self._with_aux(output.value, output.aux), matrix

    @property
    def shape(self) -> tuple[int, int]:
        """The number of results, and of variables."""
        return self._static.problem.structure.shape

    def __repr__(self) -> str:
        (rows, cols), count = self.shape, self._static.problem.structure.nnz
        return f"SparseJacobian({rows:,} by {cols:,}, {count:,} entries, {self._description})"


def _flat(f: Callable[..., Any], options: Options, /, *args: Any, **kwargs: Any) -> Any:
    """Calls `f`, and returns its result as one vector, with `(value, aux)` as the aux."""
    dtype = Layout.of(Call(args, kwargs).variable(options.argnums)).dtype
    return flat_value_and_aux(f(*args, **kwargs), options.has_aux, dtype)


def _flattened(f: Callable[..., Any], options: Options) -> Callable[..., Any]:
    return functools.partial(_flat, f, options)


def _with_pattern(
    pattern: Any, f: Callable[..., Any], sample: Call, options: Options
) -> tuple[JacobianProblem, sp.csr_array]:
    """Returns the problem for a user's pattern, and the pattern in the form to keep."""
    layout, flat = checked_layout(f, sample, options.argnums), _flattened(f, options)
    signature, leaves = split(sample.without_variable(options.argnums))

    def function(vector: jax.Array, *leaves: jax.Array) -> jax.Array:
        call = signature.join(leaves).with_variable(options.argnums, layout.unravel(vector))
        return call.apply(flat)[0]

    inputs = jax.eval_shape(
        lambda *arrays: arrays, jax.ShapeDtypeStruct((layout.size,), layout.dtype), *leaves
    )
    shape = jax.eval_shape(function, *inputs).size, layout.size
    check_results(shape[0])
    entries = Entries.of(stored_entries(pattern, shape))
    return JacobianProblem(entries, options, sample=(function, inputs)), entries.to_boolean_matrix()


_JACOBIAN = MatrixKind(
    SparseJacobian,
    JacobianProblem,
    tuple(JacobianOptions.__annotations__),
    EXACT_METHODS,
    _flattened,
    _with_pattern,
)
