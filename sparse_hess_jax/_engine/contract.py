"""What the calls of a prepared engine must have in common with the call that prepared it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.call import ArgNums, Call, split
from .._base.errors import PatternError
from .._base.layout import Layout
from .._base.xla import Array
from .._program.objective import Objective

_AGAIN = "Call prepare_hessian again with these arguments."


class Contract:
    def __init__(
        self, objective: Objective, pinned: dict[int, np.ndarray], sample: Call, argnums: ArgNums
    ) -> None:
        self._objective, self.argnums = objective, argnums
        # By position among the traced leaves.
        self.pinned = {k - 1: array for k, array in pinned.items()}
        others = sample.without_variable(argnums)
        _, self._samples = split(others, objective.fixes_integers)
        paths = [path for path, _ in jax.tree.flatten_with_path(others.args)[0]]
        traced = zip(paths, objective.signature.fixed, strict=True)
        self._names = [_name(path) for path, fixed in traced if fixed is None]

    def admit(self, call: Call) -> Call:
        """The call as x and then the traced leaves. Raises if the pattern may not hold for it."""
        objective, x = self._objective, call.variable(self.argnums)
        self._check_variable(Layout.of(x))
        signature, leaves = split(call.without_variable(self.argnums), objective.fixes_integers)
        if signature != objective.signature:
            raise PatternError(
                "This call differs from the prepared one in the number or structure of its "
                "arguments, or in a value that was compiled in, such as a string or a Python "
                f"int used as a shape. Pass the same, by position. Or: {_AGAIN}"
            )
        for name, leaf, var in zip(self._names, leaves, objective.program.inputs[1:], strict=True):
            if np.shape(leaf) != var.shape or not _converts_exactly(leaf, var.dtype):
                raise PatternError(
                    f"{name} is {jax.typeof(leaf).str_short()}, but the Hessian was prepared for "
                    f"{var.dtype}{list(var.shape)}. {_AGAIN}"
                )
        for k, array in self.pinned.items():
            leaf = leaves[k]
            # A JAX array cannot change, so the very one that was prepared needs no comparing.
            same_object = leaf is self._samples[k] and isinstance(leaf, jax.Array)
            if not (
                same_object or isinstance(leaf, jax.core.Tracer) or np.array_equal(leaf, array)
            ):
                raise PatternError(
                    f"{self._names[k]} shapes the Hessian's pattern, and its values differ from "
                    f"those that the pattern was detected with. {_AGAIN}"
                )
        return Call((x, *leaves), {})

    def guard(self, values: jax.Array, admitted: Call, pinned: Sequence[Array]) -> jax.Array:
        """NaN if a traced argument differs from its pinned value. So are its derivatives."""
        leaves = [admitted.args[1 + k] for k in self.pinned]
        pairs = [
            pair
            for pair in zip(leaves, pinned, strict=True)
            if isinstance(pair[0], jax.core.Tracer)
        ]
        if not pairs:
            return values
        same = jnp.stack([jnp.array_equal(*pair) for pair in pairs]).all()
        return values * jnp.where(same, 1, jnp.nan).astype(values.dtype)

    def _check_variable(self, layout: Layout) -> None:
        prepared = self._objective.layout
        layout.check_size(prepared.size)
        alike = (layout.tree, layout.shapes) == (prepared.tree, prepared.shapes)
        if not alike or any(
            new.itemsize > old.itemsize
            for new, old in zip(layout.dtypes, prepared.dtypes, strict=True)
        ):
            raise PatternError(
                f"x is {_describe(layout)}, but the Hessian was prepared for "
                f"{_describe(prepared)}. {_AGAIN}"
            )


def _converts_exactly(leaf: Any, dtype: Any) -> bool:
    found = jax.typeof(leaf)
    if found.dtype == dtype:
        return True
    if not (isinstance(found.dtype, np.dtype) and isinstance(dtype, np.dtype)):
        return False
    if dtype.kind in "iu" and found.dtype.kind in "iu" and not isinstance(leaf, jax.core.Tracer):
        return np.array_equal(leaf, np.asarray(leaf).astype(dtype))
    return jnp.result_type(leaf, dtype) == dtype


def _name(path: jax.tree_util.KeyPath) -> str:
    return f"Argument {path[0].idx}{jax.tree_util.keystr(path[1:])} (counted from 0)"


def _describe(layout: Layout) -> str:
    leaves = zip(layout.dtypes, layout.shapes, strict=True)
    return f"{layout.tree} of {', '.join(f'{dtype}{list(shape)}' for dtype, shape in leaves)}"
