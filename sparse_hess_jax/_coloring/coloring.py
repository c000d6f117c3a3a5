"""The public `Coloring`."""

import os
from typing import Any, Self

import numpy as np

from .._base.checks import check_choice, whole_numbers
from .._base.limits import check_compressed
from .._pattern import Pattern, as_pattern
from .._pattern.graph import graph_of
from . import storage
from .bounds import lower_bound
from .greedy import KINDS
from .verify import verify


class Coloring:
    """Groups of variables that share a probe, checked against their pattern.

    `color` finds one. Call the class to use your own `colors`, one whole number for each
    variable; they are renumbered from 0 in their own order. Invalid colors are refused.
    """

    def __init__(self, pattern: Any, colors: Any, kind: str = "star") -> None:
        check_choice("coloring", kind, KINDS)
        self._pattern, self._kind = as_pattern(pattern), kind
        labels = whole_numbers("colors", colors)
        if labels.shape != (self._pattern.n,):
            raise ValueError(
                f"colors needs one number for each of the {self._pattern.n} variables, but its "
                f"shape is {labels.shape}."
            )
        self._colors = renumber(labels)
        self._num_colors = int(self._colors.max()) + 1
        self._lower_bound: int | None = None
        check_compressed(self._pattern.n, self._num_colors)
        verify(graph_of(self._pattern), self._colors, kind)

    @property
    def pattern(self) -> Pattern:
        return self._pattern

    @property
    def kind(self) -> str:
        return self._kind

    @property
    def colors(self) -> np.ndarray:
        """The color of each variable, from 0 to `num_colors - 1`. Read-only."""
        view = self._colors.view()
        view.flags.writeable = False
        return view

    @property
    def num_colors(self) -> int:
        return self._num_colors

    @property
    def lower_bound(self) -> int:
        """A proven bound: no coloring of this kind has fewer colors."""
        if self._lower_bound is None:
            self._lower_bound = lower_bound(graph_of(self._pattern), self._kind, self._num_colors)
        return self._lower_bound

    def seed_matrix(self) -> np.ndarray:
        """The dense `n` by `num_colors` matrix whose columns are the probe directions."""
        return (self._colors[:, None] == np.arange(self._num_colors)).astype(float)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the coloring and its pattern to `path`, atomically, as an `.npz` archive."""
        storage.write(path, self._pattern, self._colors, self._kind)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote, in this or any earlier release, and verify it."""
        contents = storage.read(path)
        try:
            return cls(*contents)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} holds an invalid coloring. {error}") from None

    def __repr__(self) -> str:
        count = f"{self._num_colors:,} color{'s' * (self._num_colors != 1)}"
        bound = self.lower_bound
        quality = "optimal" if bound == self._num_colors else f"at least {bound:,}"
        return f"Coloring({self._kind}, {self._pattern.n:,} variables, {count}, {quality})"


def renumber(labels: np.ndarray) -> np.ndarray:
    """The same classes in the same order, numbered from 0 without gaps."""
    if labels.dtype.kind != "i" or labels.max() > labels.size:
        return np.unique(labels, return_inverse=True)[1].astype(np.int32)
    used = np.zeros(int(labels.max()) + 1, bool)
    used[labels] = True
    return labels.astype(np.int32) if used.all() else (np.cumsum(used, dtype=np.int32) - 1)[labels]
