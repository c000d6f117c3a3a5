"""Raw code for the list of routines, and for the count of the calls that are running.

XLA looks routines up from inside its compiler. Python code must not run there: Ctrl-C would raise
in it, and XLA would read the missing result as a pointer.
"""

import numpy as np

from .abi import REGISTRY, REGISTRY_SYMBOL, ROUTINE, offset_of
from .raw import fetch_add, from_libc, numbers, raw, record, symbol

_LOCK, _FIRST, _RUNNING, _HAS_ENDED = (
    offset_of(REGISTRY, name) for name in ("lock", "first", "running", "has_ended")
)
_NEXT = offset_of(ROUTINE, "next")

_yield, _getpid = from_libc("sched_yield", 0), from_libc("getpid", 0)


def enlist(routine: int) -> int:
    shared = _locked()
    record(routine, ROUTINE, 0).next, shared.first = shared.first, routine
    return _unlock()


def delist(routine: int) -> int:
    """Returns 1 if it is now off the list, and 0 if a compiled program still holds it."""
    _locked()
    is_unused = fetch_add(routine, 0) == 0
    link = numbers(symbol(REGISTRY_SYMBOL) + _FIRST, np.int64)
    while is_unused and link[0]:
        if link[0] == routine:
            link[0] = record(routine, ROUTINE, 0).next
            break
        link = numbers(link[0] + _NEXT, np.int64)
    _unlock()
    return is_unused


def release(routine: int) -> int:
    """XLA calls it when a compiled program goes, from any thread."""
    return fetch_add(routine, -1)


def finish() -> int:
    """Runs after Python has ended, and before BLAS and the other libraries are torn down."""
    fetch_add(symbol(REGISTRY_SYMBOL) + _HAS_ENDED, 1)
    # A forked child inherits the count, but not the threads that would lower it.
    is_own = np.int32(_getpid()) == registry().process
    while is_own and fetch_add(symbol(REGISTRY_SYMBOL) + _RUNNING, 0):
        _yield()
    return 0


@raw
def registry() -> np.record:
    return record(symbol(REGISTRY_SYMBOL), REGISTRY, 0)


@raw
def retain(name: int, length: int) -> int:
    """The newest routine of that name, with one more user; or zero if there is none."""
    address = _locked().first
    while address and not _has_name(record(address, ROUTINE, 0), name, length):
        address = record(address, ROUTINE, 0).next
    if address:
        fetch_add(address, 1)
    _unlock()
    return address


@raw
def enter_call() -> bool:
    """Whether the call may run. In either case `leave_call` must follow."""
    fetch_add(symbol(REGISTRY_SYMBOL) + _RUNNING, 1)
    return fetch_add(symbol(REGISTRY_SYMBOL) + _HAS_ENDED, 0) == 0


@raw
def leave_call() -> None:
    fetch_add(symbol(REGISTRY_SYMBOL) + _RUNNING, -1)


@raw
def _has_name(routine: np.record, name: int, length: int) -> bool:
    if routine.name_length != length:
        return False
    own, given = numbers(routine.name, np.uint8), numbers(name, np.uint8)
    for k in range(length):  # noqa: SIM110
        if own[k] != given[k]:
            return False
    return True


@raw
def _locked() -> np.record:
    while fetch_add(symbol(REGISTRY_SYMBOL) + _LOCK, 1):
        _unlock()
        _yield()
    return registry()


@raw
def _unlock() -> int:
    return fetch_add(symbol(REGISTRY_SYMBOL) + _LOCK, -1)
