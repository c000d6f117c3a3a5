"""Converts between a pytree of real arrays and one flat vector."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from .dtypes import common_dtype


class Layout(NamedTuple):
    """How a pytree of real arrays lies in one vector, in `ravel_pytree` order."""

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, x: Any) -> "Layout":
        leaves, tree = jax.tree.flatten(x)
        for leaf in leaves:
            numeric = hasattr(leaf, "dtype") or isinstance(leaf, int | float | complex)
            kind = jnp.result_type(leaf) if numeric else type(leaf).__name__
            if not (numeric and jnp.issubdtype(kind, jnp.floating)):
                raise TypeError(
                    f"x must hold real floating-point arrays, but it holds {kind}. {_remedy(x)}"
                )
        return cls(tree, tuple(map(np.shape, leaves)), tuple(map(jnp.result_type, leaves)))

    def is_that_of(self, x: Any) -> bool:
        """Returns whether `x` has this layout. The test is quick, and only JAX arrays pass it."""
        leaves, tree = jax.tree.flatten(x)
        return tree == self.tree and all(
            isinstance(leaf, jax.Array) and leaf.shape == shape and leaf.dtype == dtype
            for leaf, shape, dtype in zip(leaves, self.shapes, self.dtypes, strict=True)
        )

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        return common_dtype(*self.dtypes)

    @property
    def eps(self) -> float:
        """The machine epsilon of the least precise leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    def path_of(self, position: int) -> str:
        """Returns the indexing that leads to an element of the vector, such as `['a'][2, 0]`."""
        paths = jax.tree.flatten_with_path(self.tree.unflatten(range(len(self.shapes))))[0]
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            if position < math.prod(shape):
                index = [int(k) for k in np.unravel_index(position, shape)]
                return f"{jax.tree_util.keystr(path)}{index or ''}"
            position -= math.prod(shape)
        raise IndexError(position)

    def check_size(self, n: int) -> None:
        if self.size != n:
            raise ValueError(
                f"x has size {self.size:,}, but the pattern has {n:,} variables. Pass the x that "
                "the pattern describes; for a batch of points, use jax.vmap."
            )

    def ravel(self, x: Any, dtype: np.dtype | None = None) -> jax.Array:
        leaves = [jnp.ravel(leaf).astype(dtype or self.dtype) for leaf in jax.tree.leaves(x)]
        return jnp.concatenate(leaves)

    def unravel(self, vector: jax.Array) -> Any:
        """Returns `vector` as a pytree. A complex vector is not cast to the leaves' real dtypes."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = jnp.split(vector, ends[:-1]) if ends.size > 1 else [vector][: ends.size]
        if not jnp.iscomplexobj(vector):
            pieces = [p.astype(dtype) for p, dtype in zip(pieces, self.dtypes, strict=True)]
        return self.tree.unflatten([p.reshape(s) for p, s in zip(pieces, self.shapes, strict=True)])

    def ravel_on_host(self, x: Any) -> np.ndarray:
        """Returns `x` as one float64 NumPy vector, without compiling anything."""
        return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(x)])

    def unravel_on_host(self, vectors: np.ndarray) -> Any:
        """Splits the last axis of `vectors` into a pytree of NumPy arrays, keeping leading axes."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes], dtype=int)
        pieces = zip(np.split(vectors, ends, -1), self.shapes, self.dtypes, strict=False)
        return self.tree.unflatten(p.reshape(p.shape[:-1] + s).astype(d) for p, s, d in pieces)

    def check_gradient(self, gradient: Any) -> None:
        """Raises `ValueError` unless `gradient` is shaped like x, or like x as one vector.

        At the top level, a list may stand for a tuple and a tuple for a list.
        """
        leaves, tree = jax.tree.flatten(gradient)
        shapes = tuple(map(np.shape, leaves))
        alike = tree == self.tree or (
            isinstance(gradient, list | tuple)
            and self.tree in (jax.tree.structure(list(gradient)), jax.tree.structure((*gradient,)))
        )
        if (alike and shapes == self.shapes) or shapes == ((self.size,),):
            return
        if shapes == ((),):
            raise ValueError(
                "grad returned a scalar, so it seems to be the objective. Pass its gradient, "
                "jax.grad(f), or call prepare_hessian(f, x)."
            )
        pair = isinstance(gradient, tuple) and len(gradient) == 2 and not alike
        hint = " If it returns (gradient, aux), pass has_aux=True." if pair else ""
        raise ValueError(
            f"The gradient must have the structure and shape of x, {self.tree} with shapes "
            f"{list(self.shapes)} and size {self.size}, but grad returned {tree} with shapes "
            f"{list(shapes)}. Check that it differentiates the argument that argnums names.{hint}"
        )


def _remedy(x: Any) -> str:
    """Returns advice for an x that holds something other than real floating-point arrays."""

    def is_module(node: object) -> bool:
        return any(kind.__module__.startswith("equinox.") for kind in type(node).__mro__)

    if any(map(is_module, jax.tree.leaves(x, is_leaf=is_module))):
        return (
            "Split an Equinox module with eqx.partition(module, eqx.is_inexact_array), pass the "
            "first part as x, and call eqx.combine inside the function."
        )
    return "Convert it with jnp.asarray(x, float), or choose the variable with argnums."
