"""The computations behind `Factor`, which are compiled once for each structure and kind.

Each *task* takes the embedding, the user's values and the method's factor. Derivatives flow through
the values, and reuse the factor.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp

from .._base.dtypes import common_dtype
from .._base.varying import is_inside_shard_map, varying_like
from .._matrix.product import times_array
from .._matrix.structure import MatrixStructure
from . import determinant
from .analysis import AnyCholesky
from .gaussian import without_derivative
from .kinds import Embedding, check_symmetric, embedding
from .right_sides import for_each_vector

Runner = Callable[..., Any]

_RUNNERS: WeakKeyDictionary[MatrixStructure, dict[str, Runner]] = WeakKeyDictionary()
# The last few structures that were analysed. A loop outside `jit` may convert its matrix anew in
# each step, and would otherwise lose the analysis with the last step's matrix.
_RECENT: deque[MatrixStructure] = deque(maxlen=4)


def runner(structure: MatrixStructure, kind: str) -> Runner:
    """Returns the compiled `run(task, options, values, factor, *operands)` of a structure.

    `options` is a tuple of the task's last arguments, which are compiled in.
    """
    runners = _RUNNERS.setdefault(structure, {})
    if kind not in runners:
        if kind != "lu":
            check_symmetric(structure, kind)
        run = jax.jit(partial(_run, embedding(structure, kind)), static_argnums=(0, 1))
        runners.setdefault(kind, run)
        _RECENT.append(structure)
    return runners[kind]


def _run(embedded: Embedding, task: Callable[..., Any], options: Any, *operands: Any) -> Any:
    return task(embedded, *operands, *options)


def factorize(embedded: Embedding, values: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
    """Returns the method's factor, whether it is sound, and the three counts of its inertia."""
    method, eps = embedded.method, float(jnp.finfo(values.dtype).eps)
    stored = embedded.spread(jax.lax.stop_gradient(values))
    factor = method.factor(stored, jnp.zeros((), values.dtype), eps)
    return factor, method.is_sound(factor), tuple(method.inertia(factor))


def solve(embedded: Embedding, values: jax.Array, factor: jax.Array, b: Any) -> Any:
    def solve_one(b: jax.Array) -> jax.Array:
        forward, back = (partial(embedded.solve, is_transposed=flag) for flag in (False, True))
        return _linear_solve(partial(_times, embedded), forward, back, values, factor, b)

    return _for_each_vector(embedded, solve_one, values, b, "b")


def log_determinant(embedded: Embedding, values: jax.Array, factor: jax.Array) -> jax.Array:
    whole = determinant.log_determinant(*_arguments(embedded, values, factor))
    return whole if embedded.columns is None else whole / 2


def inverse_entries(embedded: Embedding, values: jax.Array, factor: jax.Array) -> jax.Array:
    return embedded.collect(determinant.inverse_entries(*_arguments(embedded, values, factor)))


def inverse_diagonal(embedded: Embedding, values: jax.Array, factor: jax.Array) -> jax.Array:
    return determinant.inverse_diagonal(*_arguments(embedded, values, factor))


def unwhiten(embedded: Embedding, values: jax.Array, factor: jax.Array, z: Any) -> Any:
    """Solves `L' x = z` for the Cholesky factor `L`. It is differentiable only in `z`."""
    cholesky, values = embedded.method, without_derivative(jnp.asarray, values)
    assert isinstance(cholesky, AnyCholesky)

    # JAX would need the product with `L'` only for a derivative in the values, which is refused
    # above. So the identity stands in for it.
    solve_one = partial(
        _linear_solve, lambda _, x: x, cholesky.correlate, cholesky.whiten, values, factor
    )
    return _for_each_vector(embedded, solve_one, values, z, "z")


def sample(
    embedded: Embedding, values: jax.Array, factor: jax.Array, key: Any, shape: tuple[int, ...]
) -> jax.Array:
    n = embedded.entries.shape[0]
    white = jax.random.normal(key, (math.prod(shape), n), values.dtype)
    return jax.vmap(partial(unwhiten, embedded, values, factor))(white).reshape(*shape, n)


def _arguments(embedded: Embedding, values: jax.Array, factor: jax.Array) -> tuple[Any, ...]:
    return embedded.analysis, embedded.method, factor, embedded.spread(values)


def _times(embedded: Embedding, values: jax.Array, x: jax.Array) -> jax.Array:
    entries = embedded.entries
    return times_array(entries.rows, entries.cols, len(x), values.astype(x.dtype), x)


def _for_each_vector(
    embedded: Embedding, function: Callable[..., jax.Array], values: jax.Array, b: Any, name: str
) -> Any:
    dtype = common_dtype(values, *jax.tree.leaves(b))
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(
            f"{name} must be real, but it is {dtype}. Pass its real and imaginary parts in turn."
        )
    return for_each_vector(function, b, embedded.entries.shape[0], dtype, name)


def _linear_solve(
    times: Callable[..., jax.Array],
    forward: Callable[..., jax.Array],
    back: Callable[..., jax.Array],
    values: jax.Array,
    factor: jax.Array,
    b: jax.Array,
) -> jax.Array:
    """Returns `forward(factor, b)`, which inverts `times(values, x)`. `back` is its transpose."""
    # Inside `shard_map`, JAX needs all arrays that a solver closes over to vary along the same mesh
    # axes. The `jit` exempts the solver's own constants from that rule.
    values, factor, b = varying_like((values, factor, b), (values, factor, b))
    if is_inside_shard_map():
        times, forward, back = map(jax.jit, (times, forward, back))
    return jax.lax.custom_linear_solve(
        partial(times, values), b, lambda _, b: forward(factor, b), lambda _, b: back(factor, b)
    )
