"""Checks of the options that users pass. `name` is what an error message calls the option."""

import difflib
import operator
from collections.abc import Collection
from typing import Any

import numpy as np


def check_choice(name: str, value: object, valid: Collection[str]) -> None:
    """Raises `ValueError`, with a suggestion if one is close, unless `value` is in `valid`."""
    if isinstance(value, str) and value in valid:
        return
    close = difflib.get_close_matches(str(value), valid, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, valid))}.{hint}")


def whole_number(name: str, value: Any, minimum: int = 0) -> int:
    """Returns `value` as a Python int, which cannot overflow. Floats such as 1e6 are accepted."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, but it is {value!r}.") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but it is {number}.")
    return number


def whole_numbers(name: str, values: Any) -> np.ndarray:
    """Returns `values` as an array in their own dtype, if all are non-negative whole numbers."""
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold whole numbers, but its dtype is {array.dtype}.")
    if array.dtype.kind == "f":
        fractional = ~np.isfinite(array) | (array != np.floor(array))
        if fractional.any():
            raise ValueError(
                f"{name} must hold whole numbers, but it holds {array[fractional].flat[0]}. "
                "Check that values were not passed in place of indices."
            )
        exact_up_to = 2 ** (np.finfo(array.dtype).nmant + 1)
        if array.size and array.dtype.itemsize < 8 and array.max() >= exact_up_to:
            raise ValueError(
                f"{name} is {array.dtype}, which rounds whole numbers from {exact_up_to:,} on. "
                "Keep the indices as integers or float64."
            )
    if array.size and array.min() < 0:
        raise ValueError(
            f"{name} holds the negative number {array.min()}. Count from the start, "
            "and drop any padding."
        )
    return array


def list_some(items: Collection[Any], shown: int = 6) -> str:
    """Returns the first few items and a count of the others, as text for a message."""
    head = ", ".join(str(item) for item, _ in zip(items, range(shown), strict=False))
    return head if len(items) <= shown else f"{head} and {len(items) - shown:,} more"


def check_flag(name: str, value: object) -> None:
    """Raises `TypeError` unless the option `name` is a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
