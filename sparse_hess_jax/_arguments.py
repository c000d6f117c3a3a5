"""A user's call, split into what is traced and what is not, and seen as a function of a vector."""

import enum
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

ArgNums = int | tuple[int, ...]

# What tracing raises when a Python int was meant as a shape, a bound or a flag.
NEEDS_PYTHON_VALUE = (TypeError, IndexError, ValueError, jax.errors.JAXTypeError)


class Call(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def variable(self, argnums: ArgNums) -> Any:
        positions = self._positions(argnums)
        if isinstance(argnums, int):
            return self.args[argnums]
        return tuple(self.args[k] for k in positions)

    def with_variable(self, argnums: ArgNums, x: Any) -> "Call":
        parts = (x,) if isinstance(argnums, int) else x
        replaced = dict(zip(self._positions(argnums), parts, strict=True))
        return Call(tuple(replaced.get(k, arg) for k, arg in enumerate(self.args)), self.kwargs)

    def without_variable(self, argnums: ArgNums) -> "Call":
        return self.with_variable(
            argnums, None if isinstance(argnums, int) else [None] * len(argnums)
        )

    def _positions(self, argnums: ArgNums) -> list[int]:
        count = len(self.args)
        positions = [argnums] if isinstance(argnums, int) else argnums
        if not all(-count <= k < count for k in positions):
            raise TypeError(
                f"argnums={argnums} points past the {count} positional argument(s) of this call. "
                "Pass the variable by position."
            )
        return [k % count for k in positions]


class Signature(NamedTuple):
    """The part of a call that a compiled program depends on: its layout and non-array leaves."""

    tree: Any
    # None for a traced leaf. The type keeps 1 and True apart.
    fixed: tuple[tuple[type, Any] | None, ...]

    def join(self, traced: Sequence[Any]) -> Call:
        rest = iter(traced)
        return self.tree.unflatten([next(rest) if leaf is None else leaf[1] for leaf in self.fixed])


def split(call: Call, fix_integers: bool = False) -> tuple[Signature, list[Any]]:
    leaves, tree = jax.tree.flatten(call)
    fixed = tuple(_fixed(leaf, fix_integers) for leaf in leaves)
    traced = [leaf for leaf, kept in zip(leaves, fixed, strict=True) if kept is None]
    return Signature(tree, fixed), traced


def has_python_integers(call: Call) -> bool:
    return any(isinstance(leaf, int) for leaf in jax.tree.leaves(call))


def _fixed(leaf: Any, fix_integers: bool) -> tuple[type, Any] | None:
    if isinstance(leaf, enum.Enum | str) or (fix_integers and isinstance(leaf, int)):
        return type(leaf), leaf
    if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
        return None
    # An object that is compared by identity could change after it was compiled in.
    hashing: Any = type(leaf).__hash__
    if hashing is None or (hashing is object.__hash__ and not callable(leaf)):
        raise TypeError(
            f"An argument of type {type(leaf).__name__} can be neither traced nor compared by "
            "value. Convert it to an array, register it as a pytree, or close over it."
        )
    return type(leaf), leaf


class Layout(NamedTuple):
    """How a pytree of real arrays lies in one vector, in `ravel_pytree` order."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @classmethod
    def of(cls, x: Any) -> "Layout":
        leaves, tree = jax.tree.flatten(x)
        for leaf in leaves:
            numeric = hasattr(leaf, "dtype") or isinstance(leaf, int | float | complex)
            found = jnp.result_type(leaf) if numeric else type(leaf).__name__
            if not (numeric and jnp.issubdtype(found, jnp.floating)):
                raise TypeError(
                    f"x must hold real floating-point arrays, but it holds {found}. Convert it "
                    "with jnp.asarray(x, float), or choose the variable with argnums."
                )
        return cls(tree, tuple(map(np.shape, leaves)), tuple(map(jnp.result_type, leaves)))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> Any:
        return jnp.result_type(*self.dtypes)

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    def check_size(self, n: int) -> None:
        if self.size != n:
            raise ValueError(
                f"x has size {self.size:,}, but the pattern has {n:,} variables. Pass the x that "
                "the pattern describes; for a batch of points, use jax.vmap."
            )

    def ravel(self, x: Any, dtype: Any = None) -> jax.Array:
        leaves = [jnp.ravel(leaf).astype(dtype or self.dtype) for leaf in jax.tree.leaves(x)]
        return jnp.concatenate(leaves)

    def unravel(self, vector: jax.Array) -> Any:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = jnp.split(vector, ends[:-1]) if ends.size > 1 else [vector]
        if not jnp.iscomplexobj(vector):
            pieces = [p.astype(dtype) for p, dtype in zip(pieces, self.dtypes, strict=True)]
        return self.tree.unflatten([p.reshape(s) for p, s in zip(pieces, self.shapes, strict=True)])

    def check_gradient(self, gradient: Any) -> None:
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


def split_aux(result: Any, name: str) -> tuple[Any, Any]:
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(
            f"With has_aux=True, the function must return a pair ({name}, aux), but it returned "
            f"{type(result).__name__}. Return a pair, or drop has_aux."
        )
    return result[0], result[1]


def vector_gradient(
    grad: Callable[..., Any], call: Call, argnums: ArgNums, has_aux: bool, layout: Layout
) -> Callable[[jax.Array], tuple[jax.Array, Any]]:
    """`grad` as a function from one vector to one vector and its aux."""

    def gradient(vector: jax.Array) -> tuple[jax.Array, Any]:
        args, kwargs = call.with_variable(argnums, layout.unravel(vector))
        result = grad(*args, **kwargs)
        result, aux = split_aux(result, "gradient") if has_aux else (result, None)
        layout.check_gradient(result)
        is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(result)))
        if is_complex != jnp.iscomplexobj(vector):
            raise TypeError(
                "The gradient must be real at a real x, and complex at the complex x of "
                "method='complex_step'. Remove the cast, or use method='centered'."
            )
        return layout.ravel(result, vector.dtype), aux

    return gradient
