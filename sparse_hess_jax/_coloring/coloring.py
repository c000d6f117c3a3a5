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
    """Groups of variables that share one probe, which is one product with the Hessian.

    `color` finds a coloring. Call the class itself only to use colors of your own.

    Args:
        pattern: Anything that `Pattern` takes.
        colors: One whole number for each variable. They are renumbered from 0, in their own order.
        kind: The kind of coloring that they must be; see `color`.

    Raises:
        ValueError: The colors are no valid coloring of that kind. The message names variables.

    Examples:
        >>> shj.Coloring(shj.Pattern.banded(6, 1), np.arange(6) % 3).num_colors
        3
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
        """The pattern that was colored."""
        return self._pattern

    @property
    def kind(self) -> str:
        """The kind of coloring, such as `"star"`."""
        return self._kind

    @property
    def colors(self) -> np.ndarray:
        """The color of each variable, from 0 to `num_colors - 1`. Read-only."""
        view = self._colors.view()
        view.flags.writeable = False
        return view

    @property
    def num_colors(self) -> int:
        """The number of colors, and so of probes for one Hessian."""
        return self._num_colors

    @property
    def lower_bound(self) -> int:
        """A proven bound: no coloring of this kind has fewer colors."""
        if self._lower_bound is None:
            self._lower_bound = lower_bound(graph_of(self._pattern), self._kind, self._num_colors)
        return self._lower_bound

    def seed_matrix(self) -> np.ndarray:
        """Form the directions of the probes.

        Returns:
            A dense `n` by `num_colors` matrix. Each column is 1 for the variables of one color.

        Examples:
            >>> shj.Coloring(shj.Pattern.block_diagonal(2, 2), [0, 1, 0, 1]).seed_matrix().T
            array([[1., 0., 1., 0.],
                   [0., 1., 0., 1.]])
        """
        return (self._colors[:, None] == np.arange(self._num_colors)).astype(float)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the coloring and its pattern to a file, which every later release can load.

        Args:
            path: Where to write the `.npz` archive. An existing file is replaced atomically.

        Raises:
            OSError: The file cannot be written.

        Examples:
            >>> shj.color(shj.Pattern.banded(100, 1)).save("band.npz")
        """
        storage.write(path, self._pattern, self._colors, self._kind)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a coloring that `save` wrote, in this or any earlier release, and verify it.

        Args:
            path: The file.

        Returns:
            The coloring, with its pattern.

        Raises:
            OSError: The file cannot be opened.
            ValueError: The file is damaged, or holds no valid coloring.

        Examples:
            >>> shj.color(shj.Pattern.banded(100, 1)).save("band.npz")
            >>> shj.Coloring.load("band.npz").num_colors
            3
        """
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
    """Returns the same color classes in the same order, numbered from 0 without gaps."""
    if labels.dtype.kind != "i" or labels.max() > labels.size:
        return np.unique(labels, return_inverse=True)[1].astype(np.int32)
    used = np.zeros(int(labels.max()) + 1, bool)
    used[labels] = True
    return labels.astype(np.int32) if used.all() else (np.cumsum(used, dtype=np.int32) - 1)[labels]
