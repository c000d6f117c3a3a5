"""The comparison of a newly prepared engine with true products of the user's own objective."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.call import Call, split
from .._base.checks import list_some
from .._base.layout import Layout
from .._program.program import flatten
from .check import Products, mismatch, suspect_rows, tolerance, wrong_entries
from .static import Static
from .tasks import true_products

# How far x is moved, relative to its size: off any special point, and then less far if that has
# left the domain.
_DISTANCES = (3e-2, 1e-4)
# Where a floating argument's zeros go, relative to its other elements.
_OFF_ZERO = 0.1
# Each costs a product, and any one that is off shows the fault.
_NEIGHBOURS_TRIED = 8
# No powers of two, which would round alike. Several, as a few roundings can agree by chance.
_RESCALINGS = (0.3, 0.7, 1.1, 1.3, 1.7, 1.9)
# Another program's rounding may be this many times the largest that those show.
_ROUNDING_MARGIN = 30

Entries = list[tuple[int, int]]


@contextmanager
def compiling_meanwhile(reference: Static, sample: Call) -> Iterator[None]:
    """XLA compiles the true products on another core. The user's code runs on this thread alone."""
    with ThreadPoolExecutor(1) as pool:
        # The comparison meets any error again.
        with suppress(Exception):
            if not _is_traced(sample):
                rule, row = (
                    reference.problem.step_rule,
                    np.empty((1, reference.problem.structure.n)),
                )
                pool.submit(reference.lower(true_products, rule, sample, row).compile)
        yield


def _is_traced(sample: Call) -> bool:
    # An operation shows a trace from which no argument comes.
    leaves = [*jax.tree.leaves(sample), jnp.negative(0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def compare_once(evaluate: Callable[[Call], jax.Array], reference: Static, sample: Call) -> None:
    """Warn if `evaluate` gives other entries than the gradient in `reference` does."""
    if _is_traced(sample):
        return
    rng = np.random.default_rng(0)
    for distance in _DISTANCES:
        try:
            found = _confirmed_faults(evaluate, reference, sample, distance, rng)
        except Exception:
            # The objective may refuse the point, and with pattern= the sample need not be one.
            # Any other error comes again, and is the user's to see, in the first call.
            continue
        if found is not None:
            if any(found):
                warnings.warn(_message(*found, reference), stacklevel=3)
            return


def _confirmed_faults(
    evaluate: Callable[[Call], jax.Array],
    reference: Static,
    sample: Call,
    distance: float,
    rng: np.random.Generator,
) -> tuple[Entries, Entries] | None:
    """The entries that are missing and that are wrong, or None if nothing there is finite.

    Two programs may put a point on different sides of a kink, but hardly two points.
    """
    problem, rows = reference.problem, None
    options, found = problem.options, []
    for _ in range(2):
        call = _near(sample, reference, distance, rng)
        values = np.asarray(evaluate(call), float)
        matrix, products = problem.structure.to_symmetric(values), _products(reference, call)
        signs = rng.choice([-1, 1], (1, matrix.shape[0]))
        directions, truth = products(signs * rng.uniform(0.5, 1, signs.shape))
        error, size = mismatch(matrix, directions, truth)
        finite = np.isfinite(error)
        if not finite.any():
            return None
        error, size = np.where(finite, error, 0), np.where(finite, size, 0)
        eps = Layout.of(call.variable(options.argnums)).eps
        if rows is None:
            rows = suspect_rows(error, size, tolerance(options.method, eps), rng)
            if rows.size:
                # If the products are not symmetric, a row is off where other columns are.
                rows = np.union1d(rows, matrix[[error.argmax()]].indices[:_NEIGHBOURS_TRIED])
        if not rows.size:
            return ([], []) if finite.all() or distance == _DISTANCES[-1] else None
        noise = tolerance(options.method, max(eps, _coarsest_eps(reference, call)))
        largest = (size / np.abs(directions[0])).max()
        floor = _rounding_level(products, directions, truth) if options.is_exact else 0.0
        missing, wrong = wrong_entries(
            rows, matrix, problem.structure.pattern, products, noise, largest, floor
        )
        # A difference that steps over a kink is no derivative, so only its zeros can be trusted.
        found.append((set(missing), set(wrong) if options.is_exact else set()))
        if not any(found[-1]):
            return [], []
    return sorted(found[0][0] & found[1][0]), sorted(found[0][1] & found[1][1])


def _products(reference: Static, call: Call) -> Products:
    def products(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rule = reference.problem.step_rule
        pairs = [reference.run(true_products, rule, call, row[None]) for row in directions]
        scaled, results = (np.concatenate(rows, dtype=float) for rows in zip(*pairs, strict=True))
        return scaled, results

    return products


def _rounding_level(products: Products, directions: np.ndarray, truth: np.ndarray) -> float:
    """Products are linear but for rounding. That shows it even where all else has cancelled."""
    factors = np.array(_RESCALINGS)[:, None]
    with np.errstate(invalid="ignore"):
        gaps = np.abs(products(factors * directions)[1] / factors - truth)
    return _ROUNDING_MARGIN * float(gaps.max(initial=0, where=np.isfinite(gaps)))


def _coarsest_eps(reference: Static, call: Call) -> float:
    """An objective may compute in less precision than x has."""
    signature, traced = split(call)
    jaxpr = jax.make_jaxpr(lambda leaves: signature.join(leaves).apply(reference.grad))(traced)
    results = (var for op in flatten(jaxpr).all_ops() for var in op.outputs)
    return max((float(jnp.finfo(var.dtype).eps) for var in results if var.inexact), default=0.0)


def _near(sample: Call, reference: Static, distance: float, rng: np.random.Generator) -> Call:
    argnums, was_detected = reference.argnums, reference.problem.detection is not None

    def moved(array: np.ndarray) -> np.ndarray:
        # Zeros go up, which is where most domains lie.
        reach = np.where(array == 0, _typical(array), array * rng.choice([-1, 1], array.shape))
        return array + distance * reach * rng.uniform(0.5, 1, array.shape)

    def off_zeros(array: np.ndarray) -> np.ndarray:
        # A pattern may rightly be written for the zeros of a matrix that is stored dense.
        if array.all() or (not was_detected and array.ndim > 1 and array.any()):
            return array
        lifted = _OFF_ZERO * _typical(array) * rng.uniform(0.5, 1, array.shape)
        return np.where(array == 0, lifted, array)

    others = _map_floats(off_zeros, sample.without_variable(argnums))
    return others.with_variable(argnums, _map_floats(moved, sample.variable(argnums)))


def _typical(array: np.ndarray) -> float:
    sizes = np.abs(array[np.isfinite(array) & (array != 0)], dtype=float)
    return float(np.median(sizes)) if sizes.size else 1.0


def _map_floats(change: Callable[[np.ndarray], np.ndarray], tree: Any) -> Any:
    """Each leaf keeps its type, so that the user's first call finds its program compiled."""

    def changed(leaf: Any) -> Any:
        is_number = isinstance(leaf, float | np.generic | np.ndarray | jax.Array)
        if not (is_number and jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)):
            return leaf
        array = np.asarray(leaf)
        result = change(array)
        if result is array:
            return leaf
        return float(result) if type(leaf) is float else np.asarray(result, array.dtype)

    return jax.tree.map(changed, tree)


def _message(missing: Entries, wrong: Entries, reference: Static) -> str:
    fault = f"its pattern lacks entries, among them {list_some(missing)}"
    if not missing:
        fault = f"it is wrong in entries such as {list_some(wrong)}"
        remedy = (
            "The products may not be symmetric: check any custom derivative rule, stop_gradient "
            "or inexact solver in f. If those are right, try route='coloring' with pattern=."
        )
    elif reference.problem.detection is None:
        remedy = "Add the missing entries, or drop pattern= to have it detected."
    else:
        remedy = (
            "Detection has misread f. Pass pattern= with those entries added, and please report "
            "the objective."
        )
    return (
        f"The prepared Hessian differs from true Hessian-vector products near x: {fault}, "
        f"counted from 0. {remedy} check=False skips this comparison."
    )
