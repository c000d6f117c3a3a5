"""The Hessian for other group labels than those that a model was prepared for.

One engine with `dynamic_argnums` serves all labels. Its entries repeat, and their rows and columns
depend on the labels, so they are summed on the host into a structure that is made for each fit.
"""

from typing import Any

import numpy as np

from .._base.call import Call, split
from .._engine import SparseHessian, prepare_hessian
from .._engine.access import kept_with, pinned_values, structure_of
from .._engine.check_result import AT_A_START
from .._optimize.flat_objective import FlatObjective
from .._pattern import Pattern
from .._pattern.structure import Structure
from .density import Density, outline

# The engine may have this many times the model's entries, and this many more for each label, which
# allows for some eight effects in a term. With more, as beside a dense design, preparing the model
# again is quicker.
_MOST_GROWTH, _ENTRIES_FOR_A_LABEL = 4, 64


def relabelled(
    objective: FlatObjective, hess: SparseHessian, call: Call, options: dict[str, Any]
) -> Density | None:
    """Returns the density whose Hessian serves the labels in `call`, or None if none can.

    `hess` is the model's own engine, and `options` are those that it was prepared with.
    """
    key = "relabelled", objective, outline(call)
    (engine,) = kept_with(hess, key, lambda: [_dynamic_engine(objective, hess, call, options)])
    if engine is None:
        return None
    density = Density(objective, engine, call, avoids_xla=True)
    # A structure is made once for each fit, so it must depend on nothing but the data.
    indices = density.indices()
    return None if indices.reads(1) or indices.reads(2) else density


def _dynamic_engine(
    objective: FlatObjective, hess: SparseHessian, call: Call, options: dict[str, Any]
) -> SparseHessian | None:
    function, (x, *args) = objective.for_preparing(call)
    pinned, counts = pinned_values(hess), [len(split(Call((a,), {}))[1]) for a in args]
    owners = np.repeat(np.arange(1, len(args) + 1), counts)
    labels = sum(array.size for array in pinned.values())
    changes: dict[str, Any] = {
        "dynamic_argnums": tuple(owners[list(pinned)].tolist()),
        "max_entries": _MOST_GROWTH * structure_of(hess)[0].nnz + _ENTRIES_FOR_A_LABEL * labels,
        "check": options.get("check", True) and AT_A_START,
        "triangle": "full",
    }
    try:
        return prepare_hessian(function, x, args, **options | changes)
    except ValueError:
        # Dynamic indices exclude some options and some uses of an index.
        return None


class Summed:
    """The structure for the labels of a `relabelled` density, and the way into it and back."""

    def __init__(self, density: Density) -> None:
        layouts = density.parameters, density.effects
        theta, u = (np.zeros(layout.size, layout.dtype) for layout in layouts)
        rows, cols = np.asarray(density.indices()(density.data)(theta)(u)).T
        self.structure = Structure(Pattern.from_coords(rows, cols, u.size), "full")
        self._places = self.structure.places_of(rows, cols)

    def gathered(self, values: Any) -> np.ndarray:
        """Returns the stored entries, given those of the engine."""
        return np.bincount(self._places, values, self.structure.nnz).astype(values.dtype)

    def spread(self, weights: Any) -> np.ndarray:
        """Applies the transpose of `gathered`."""
        return np.asarray(weights)[self._places]
