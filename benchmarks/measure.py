"""What the benchmarks share: timing, isolation and tables."""

import ctypes
import multiprocessing
import os
import platform
import resource
import signal
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).parents[1]
CACHE = ROOT / "benchmarks" / "cache"
SHARED = ROOT.parent / "shared" / "data"

Result = TypeVar("Result")


def timed(function: Callable[..., Result], *args: Any, **kwargs: Any) -> tuple[Result, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    return result, time.perf_counter() - start


@contextmanager
def deadline(seconds: int) -> Iterator[None]:
    def expire(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, expire)
    # It repeats, in case a handler on the way swallows the first.
    signal.setitimer(signal.ITIMER_REAL, seconds, 0.5)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Median seconds of each. They take turns, so that the machine's noise falls on all."""
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            # The first call of a turn refills the caches, as the last Newton step would have.
            first = timed(run)[1]
            repeats = int(np.clip(0.1 / first, 1, 9))
            samples[name] += [timed(run)[1] for _ in range(repeats)]
    return {name: float(np.median(seconds)) for name, seconds in samples.items()}


def isolated(function: Callable[..., Result], *args: Any) -> Result:
    """Run in a fresh process, so that memory and compilation start from nothing."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_resident_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike ru_maxrss, this does not start from the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def resident_bytes() -> int:
    """On Linux, after the allocator has given back what is free."""
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    return 1024 * int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0])


def allocated_bytes() -> int:
    """What glibc has handed out, without the gaps that threads leave between its blocks."""

    class Counts(ctypes.Structure):
        _fields_ = [(f"field{k}", ctypes.c_size_t) for k in range(10)]

    mallinfo = ctypes.CDLL("libc.so.6").mallinfo2
    mallinfo.restype = Counts
    mapped, on_heap = mallinfo().field4, mallinfo().field7
    return mapped + on_heap


def reset_peak() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def peak_growth(function: Callable[[], Result]) -> tuple[Result, int]:
    """The result, and the most bytes that it held at once in NumPy and SciPy arrays."""
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def program_megabytes(function: Callable[..., Any], *args: Any) -> float:
    """The peak of the compiled program: its working memory, result and arguments."""
    needs = jax.jit(function).lower(*args).compile().memory_analysis()
    sizes = needs.temp_size_in_bytes, needs.output_size_in_bytes, needs.argument_size_in_bytes
    return sum(sizes) / 1e6


def geometric_mean(ratios: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(ratios)))))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def machine() -> str:
    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "llvmlite", "scipy", "asdex")
    )
    return (
        f"Device: {device.device_kind} ({device.platform}). "
        f"Host: {(names or [platform.machine()])[0]}, {os.cpu_count()} cores. "
        f"Python {platform.python_version()}, {packages}. Run on {time.strftime('%Y-%m-%d')}."
    )
