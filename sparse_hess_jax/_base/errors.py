"""The exceptions that users may want to catch."""

import sys
from collections.abc import Sequence

_PACKAGE = __name__.partition(".")[0]


class PatternError(ValueError):
    """A pattern lacks entries of its Hessian, or no usable pattern exists.

    Args:
        message: What is wrong, and what to do about it.
        missing: Entries that were found to be lacking, as (row, column) from 0 in the lower
            triangle. The attribute `missing` lists them. They are a sample, and may be none.

    Examples:
        >>> hess = shj.sparse_hessian(jax.grad(lambda x: x[0] * x[2]), shj.Pattern.banded(3, 1))
        >>> try:
        ...     hess.check(jnp.ones(3))
        ... except shj.PatternError as error:
        ...     print(error.missing)
        [(2, 0)]
    """

    def __init__(self, message: str, missing: Sequence[tuple[int, int]] = ()) -> None:
        super().__init__(message)
        self.missing = list(missing)


def users_level() -> int:
    """Returns the `stacklevel` at which the caller's warning points at the user's own line."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{_PACKAGE}."):
        frame, level = frame.f_back, level + 1
    return level
