"""The exceptions that users may want to catch."""

from collections.abc import Sequence


class PatternError(ValueError):
    """A pattern lacks entries of its Hessian, or no usable pattern exists.

    `missing` lists the entries that were found to be lacking, as (row, column) from 0 in the
    lower triangle. It is a sample, and may be empty.
    """

    def __init__(self, message: str, missing: Sequence[tuple[int, int]] = ()) -> None:
        super().__init__(message)
        self.missing = list(missing)
