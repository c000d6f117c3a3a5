"""The options that `sparse_hessian` and `prepare_hessian` share."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypedDict

import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from ..._base.call import ArgNums, Call
from ..._base.checks import check_choice, check_flag, whole_number
from ..._base.ownership import with_own_arrays
from ..._coloring import KINDS
from ..._pattern.structure import TRIANGLES
from ..._probing.schemes import EXACT_METHODS

METHODS = (*EXACT_METHODS, "forward", "centered", "complex_step")
# The multiple of a negative eigenvalue that each value of `convex` subtracts from it.
CONVEX_STRENGTHS = {None: 0, "clamp": 1, "abs": 2}


class JacobianOptions(TypedDict, total=False):
    """What `**options` of `prepare_jacobian` may hold, so that editors can complete the names."""

    method: str
    argnums: ArgNums
    has_aux: bool
    batch_size: int | str
    mesh: Mesh | None


class _ColoringOptions(TypedDict, total=False):
    coloring: str
    ordering: str | ArrayLike
    step: Any
    typical_x: Any
    triangle: str


class HessianOptions(JacobianOptions, _ColoringOptions):
    """What `**options` of `prepare_hessian` may hold."""


class GaussNewtonOptions(HessianOptions, total=False):
    """What `**options` of `prepare_gauss_newton` may hold."""

    pattern: Any
    route: str
    native: bool
    max_entries: int | None
    check: bool
    dynamic_argnums: ArgNums


class LaplaceOptions(_ColoringOptions, total=False):
    """What `**options` of `laplace` may hold."""

    method: str
    batch_size: int | str
    mesh: Mesh | None
    pattern: Any
    route: str
    native: bool
    max_entries: int | None
    check: bool


class Options(NamedTuple):
    """An engine's options, with their defaults. `sparse_hessian` describes each."""

    method: str = "jvp"
    coloring: str = "star"
    ordering: str | ArrayLike = "auto"
    # Each of these two is a scalar, a vector, or a pytree like x.
    step: Any = None
    typical_x: Any = None
    argnums: ArgNums = 0
    has_aux: bool = False
    triangle: str = "full"
    batch_size: int | str = "auto"
    mesh: Mesh | None = None
    native: bool = True
    convex: str | None = None

    @classmethod
    def checked(cls, **given: Any) -> "Options":
        """Returns the options that a user has given, or raises an error that names a bad one."""
        for name in given:
            check_choice("option", name, cls._fields)
        options = cls(**given)
        check_choice("method", options.method, METHODS)
        check_choice("coloring", options.coloring, KINDS)
        check_choice("triangle", options.triangle, TRIANGLES)
        if options.convex is not None:
            check_choice("convex", options.convex, list(filter(None, CONVEX_STRENGTHS)))
        if options.is_exact and not (options.step is None and options.typical_x is None):
            raise ValueError(
                f"step and typical_x set the differences, but method={options.method!r} is exact. "
                "Drop them, or choose 'forward', 'centered' or 'complex_step'."
            )
        if not isinstance(options.mesh, Mesh | None):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(options.mesh).__name__}.")
        check_flag("native", options.native)
        arrays = {name: getattr(options, name) for name in ("ordering", "step", "typical_x")}
        return options._replace(
            argnums=_argnums(options.argnums),
            batch_size=_batch_size(options.batch_size),
            **with_own_arrays(arrays),
        )

    def as_given(self, names: Iterable[str]) -> dict[str, Any]:
        """Returns the keyword arguments that would give these options again."""
        return {name: getattr(self, name) for name in names}

    @property
    def is_exact(self) -> bool:
        return self.method in ("exact", *EXACT_METHODS)

    @property
    def batch_limit(self) -> int | None:
        """The most probes to run at once, or None if the user has left that open."""
        return None if isinstance(self.batch_size, str) else self.batch_size


def checked_dynamic_argnums(given: Any, sample: Call, argnums: ArgNums) -> tuple[int, ...]:
    """Returns `dynamic_argnums` as positions counted from 0, or raises an error."""
    positions, count = given if isinstance(given, tuple | list) else (given,), len(sample.args)
    if not all(isinstance(k, int | np.integer) and not isinstance(k, bool) for k in positions):
        raise TypeError(f"dynamic_argnums must be an int or a tuple of ints, not {given!r}.")
    variables = np.mod(argnums, count)
    if not all(-count <= k < count and not np.any(k % count == variables) for k in positions):
        raise ValueError(
            f"dynamic_argnums={given!r} must name arguments other than the variable. It counts "
            f"through (x, *args), which has {count} item(s), so the first of args is 1."
        )
    return tuple(sorted({int(k) % count for k in positions}))


def _argnums(argnums: Any) -> ArgNums:
    positions = tuple(argnums) if isinstance(argnums, tuple | list) else (argnums,)
    whole = all(isinstance(k, int | np.integer) for k in positions)
    if not (whole and positions and len(set(positions)) == len(positions)):
        raise TypeError(f"argnums must be an int or a tuple of distinct ints, not {argnums!r}.")
    return tuple(map(int, positions)) if isinstance(argnums, tuple | list) else int(argnums)


def _batch_size(batch_size: Any) -> int | str:
    if not isinstance(batch_size, str | None):
        return whole_number("batch_size", batch_size, 1)
    if batch_size != "auto":
        raise ValueError(f"Unknown batch_size {batch_size!r}. Choose 'auto' or a positive integer.")
    return batch_size
