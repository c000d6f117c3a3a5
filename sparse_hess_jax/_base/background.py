"""Lets compilers work on other threads, which they do without Python's global lock."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def in_background(threads: int = 1) -> Iterator[Callable[..., None]]:
    """Yields `start(function, *args)`. The block ends when all that it started has ended.

    A function must only fill a cache, since its result and its errors are dropped. Once the main
    thread has ended, Python starts no more threads, and the function is not called at all.
    """
    with ThreadPoolExecutor(threads) as pool:

        def start(function: Callable[..., Any], *args: Any) -> None:
            with suppress(RuntimeError):
                pool.submit(function, *args)

        yield start
