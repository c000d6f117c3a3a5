"""The exceptions that users may want to catch, and the warnings that they get."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = __name__.partition(".")[0]
_recorded: ContextVar[list[str]] = ContextVar("recorded warnings")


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


def warn(message: str) -> None:
    """Gives a warning that points at the user's own line."""
    _recorded.get([]).append(message)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{_PACKAGE}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """Yields a list that collects the messages of `warn`. Only this thread's are collected."""
    messages: list[str] = []
    token = _recorded.set(messages)
    try:
        yield messages
    finally:
        _recorded.reset(token)
