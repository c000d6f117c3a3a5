"""The package's logger. INFO shows the stages of a preparation, and DEBUG the kernels' code."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger(__name__.partition(".")[0])


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Logs how long the `with` block took, unless the block raises."""
    start = time.perf_counter()
    yield
    logger.info("%s took %.3f s", name, time.perf_counter() - start)
