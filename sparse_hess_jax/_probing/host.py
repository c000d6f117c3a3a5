"""Gradients that run outside JAX.

A Hessian is formed from differences of such a gradient, which is evaluated at "probe points" near
x. An "engine" is the object that does so, as `sparse_hessian` returns it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.call import ArgNums, Call, split
from .._base.callback import call_host
from .._base.dtypes import common_dtype
from .._base.layout import Layout
from .schemes import EXACT_METHODS


def host_gradient(fn: Callable[..., Any], vectorized: bool = False) -> Callable[..., Any]:
    """Let a NumPy or compiled gradient serve the difference methods, under `jit` too.

    Args:
        fn: `fn(x, *args, **kwargs)` gets NumPy arrays and returns the gradient alone. It must
            have no side effects.
        vectorized: Whether `fn` takes all probe points at once, as the columns of one matrix (the
            last axis of each leaf of `x`), and returns their gradients in the same way.

    Returns:
        A gradient for `sparse_hessian`, with `method="forward"`, `"centered"` or `"complex_step"`.

    Raises:
        TypeError: `fn` is not a function.

    Examples:
        >>> grad = shj.host_gradient(lambda x: np.sinh(x))
        >>> hess = shj.sparse_hessian(grad, shj.Pattern.banded(3, 0), method="complex_step")
        >>> hess.values(jnp.zeros(3)).round(3).tolist()
        [1.0, 1.0, 1.0]
    """
    if not callable(fn):
        raise TypeError(f"host_gradient takes a function, but got {type(fn).__name__}.")
    return HostGradient(fn, vectorized)


@dataclass(frozen=True)
class HostGradient:
    """A gradient that JAX code can call, and that runs `fn` on the host through a callback."""

    fn: Callable[..., Any]
    vectorized: bool
    argnums: ArgNums = 0

    def serving(self, method: str, argnums: ArgNums, has_aux: bool) -> "HostGradient":
        """Returns this gradient for an engine with those options, or raises if they do not fit."""
        if method in EXACT_METHODS:
            raise ValueError(
                f"JAX cannot differentiate a host_gradient, so method={method!r} does not apply. "
                "Choose method='forward', 'centered' or 'complex_step'."
            )
        if has_aux:
            raise ValueError("A host_gradient returns the gradient alone. Drop has_aux.")
        return replace(self, argnums=argnums)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        call = Call(args, kwargs)
        x = call.variable(self.argnums)
        layout = Layout.of(jax.tree.map(jnp.real, x))
        vector = layout.ravel(x, common_dtype(*jax.tree.leaves(x)))
        signature, others = split(call.without_variable(self.argnums))
        was_python_scalar = [jax.typeof(other).weak_type and not np.ndim(other) for other in others]

        def on_host(points: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
            # Each enclosing vmap has added a leading axis, of size 1 where it does not map.
            batch_ndim = points.ndim - 1
            batch_shape = np.broadcast_shapes(
                (1,) * batch_ndim, *(a.shape[:batch_ndim] for a in arrays)
            )
            points = np.broadcast_to(points, np.broadcast_shapes((*batch_shape, 1), points.shape))
            result = np.empty(points.shape, points.dtype)
            for batch_element in np.ndindex(batch_shape):
                leaves = [
                    np.broadcast_to(a, batch_shape + a.shape[batch_ndim:])[batch_element]
                    for a in arrays
                ]
                leaves = [
                    leaf.item() if as_scalar else leaf.copy()
                    for leaf, as_scalar in zip(leaves, was_python_scalar, strict=True)
                ]
                where = tuple(
                    k if n > 1 else slice(None)
                    for k, n in zip(batch_element, batch_shape, strict=True)
                )
                rows = points[where].reshape(-1, layout.size)
                gradients = self._gradients(rows, signature.join(leaves), layout)
                result[where] = gradients.reshape(points[where].shape)
            return result

        result_type = jax.ShapeDtypeStruct(vector.shape, vector.dtype)
        gradient = call_host(on_host, result_type, vector, *others, vmap_method="expand_dims")
        return layout.unravel(gradient)

    def _gradients(self, rows: np.ndarray, call: Call, layout: Layout) -> np.ndarray:
        """Returns the gradient at each row of `rows`."""
        if self.vectorized:
            return self._evaluate(rows.T, call, layout).T
        return np.stack([self._evaluate(row, call, layout) for row in rows])

    def _evaluate(self, points: np.ndarray, call: Call, layout: Layout) -> np.ndarray:
        """Calls the user's function on one flat point, or on columns, and checks its result."""
        columns = points.shape[1:]
        shapes = tuple(shape + columns for shape in layout.shapes)
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in layout.shapes])[:-1]
        pieces = [p.reshape(s).copy() for p, s in zip(np.split(points, ends), shapes, strict=True)]
        args, kwargs = call.with_variable(self.argnums, layout.tree.unflatten(pieces))
        result = self.fn(*args, **kwargs)
        if layout.tree.num_nodes == 1:
            result = np.asarray(result)
        if not (columns and getattr(result, "shape", None) == points.shape):
            if columns and np.ndim(jax.tree.leaves(result)[0]) != len(shapes[0]):
                raise ValueError(
                    f"With vectorized=True the gradient gets points of shape {shapes[0]}, one in "
                    "each column, and must return that shape. Mend it, or drop vectorized."
                )
            layout._replace(shapes=shapes).check_gradient(result)
        leaves = [np.reshape(leaf, (-1, *columns)) for leaf in jax.tree.leaves(result)]
        gradients = np.concatenate(leaves)
        if not np.can_cast(points.dtype, gradients.dtype) or (
            np.iscomplexobj(gradients) != np.iscomplexobj(points)
        ):
            raise TypeError(
                f"The gradient returned {gradients.dtype} for {points.dtype} points, which loses "
                "the step. Keep the dtype of x; complex_step needs a gradient that takes complex x."
            )
        return gradients
