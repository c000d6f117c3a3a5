"""The host work of `sparse_hessian`: check the options, color, plan, and move to the device."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ._arguments import ArgNums
from ._coloring import KINDS, Coloring, color
from ._engine import Arrays, Spec
from ._options import check_choice, whole_number
from ._pattern import as_pattern
from ._probing import EXACT_METHODS, METHODS, HostGradient, Schedule, StepRule
from ._recovery import TRIANGLES, Structure
from ._route import plan_part


def build(
    grad: Callable[..., Any],
    pattern: Any,
    *,
    method: str,
    coloring: str,
    ordering: Any,
    step: Any,
    typical_x: Any,
    argnums: Any,
    has_aux: bool,
    triangle: str,
    batch_size: int | str,
    mesh: Mesh | None,
) -> tuple[Spec, Arrays]:
    if not callable(grad):
        raise TypeError(
            f"grad must be a function, but it is {type(grad).__name__}. The order is "
            "sparse_hessian(grad, pattern)."
        )
    check_choice("method", method, METHODS)
    check_choice("coloring", coloring, KINDS)
    check_choice("triangle", triangle, TRIANGLES)
    if method in EXACT_METHODS and not (step is None and typical_x is None):
        raise ValueError(
            f"step and typical_x set the differences, but method={method!r} is exact. Drop them, "
            "or choose 'forward', 'centered' or 'complex_step'."
        )
    if not (mesh is None or isinstance(mesh, Mesh)):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but it is {type(mesh).__name__}.")
    argnums, batch_limit = checked_argnums(argnums), _batch_limit(batch_size)
    if isinstance(grad, HostGradient):
        grad = _bound_host_gradient(grad, method, argnums, has_aux)

    given = pattern if isinstance(pattern, Coloring) else None
    pattern = given.pattern if given else as_pattern(pattern)
    rule = StepRule.checked(step, typical_x, pattern.n)
    if given and not (coloring in ("star", given.kind) and np.array_equal(ordering, "auto")):
        raise ValueError(
            f"pattern is already a {given.kind} coloring, so coloring and ordering cannot apply. "
            "Drop them, or pass its .pattern to color it anew."
        )
    found = given or color(pattern, coloring, ordering=ordering)

    structure = Structure(pattern, triangle)
    part, sources = plan_part(found)
    indices = np.column_stack([structure.rows, structure.cols])
    arrays = Arrays(part, structure.select(sources), indices, rule)
    schedule = Schedule(batch_limit)
    spec = Spec(grad, found, structure, method, rule, argnums, has_aux, batch_limit, schedule, mesh)
    return spec, to_device(arrays)


def to_device(arrays: Any) -> Any:
    # An engine that is built inside a trace must still hold real arrays.
    with jax.ensure_compile_time_eval():
        return jax.tree.map(jnp.asarray, arrays)


def checked_argnums(argnums: Any) -> ArgNums:
    positions = tuple(argnums) if isinstance(argnums, tuple | list) else (argnums,)
    whole = all(isinstance(k, int | np.integer) for k in positions)
    if not (whole and positions and len(set(positions)) == len(positions)):
        raise TypeError(f"argnums must be an int or a tuple of distinct ints, not {argnums!r}.")
    return tuple(map(int, positions)) if isinstance(argnums, tuple | list) else int(argnums)


def _batch_limit(batch_size: Any) -> int | None:
    if not isinstance(batch_size, str | None):
        return whole_number("batch_size", batch_size, 1)
    if batch_size != "auto":
        raise ValueError(f"Unknown batch_size {batch_size!r}. Choose 'auto' or a positive integer.")
    return None


def _bound_host_gradient(
    grad: HostGradient, method: str, argnums: ArgNums, has_aux: bool
) -> HostGradient:
    if method in EXACT_METHODS:
        raise ValueError(
            f"JAX cannot differentiate a host_gradient, so method={method!r} does not apply. "
            "Choose method='forward', 'centered' or 'complex_step'."
        )
    if has_aux:
        raise ValueError("A host_gradient returns the gradient alone. Drop has_aux.")
    return dataclasses.replace(grad, argnums=argnums)
