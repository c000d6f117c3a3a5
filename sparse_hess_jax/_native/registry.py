"""The registry: the process's list of native routines, and its count of running calls.

A routine is passed as the address of its header. The header's first word counts the routine's
users, which are the compiled programs that hold it.

All code here is compiled, because XLA looks routines up from inside its compiler. Python
must not run there: Ctrl-C would raise an exception, and XLA would read the missing result as a
pointer.
"""

import numpy as np

from .._loops.marks import compilable
from .abi import REGISTRY, REGISTRY_SYMBOL, ROUTINE, offset_of
from .raw import fetch_add, from_libc, numbers, record, symbol

_LOCK, _FIRST, _RUNNING, _HAS_ENDED = (
    offset_of(REGISTRY, name) for name in ("lock", "first", "running", "has_ended")
)
_NEXT = offset_of(ROUTINE, "next")
# The bits of a word that a C function sets when it returns an `int`.
_C_INT = 2**32 - 1


@compilable
def enlist(routine: int) -> int:
    """Adds `routine` to the front of the list."""
    shared = _locked()
    record(routine, ROUTINE, 0).next, shared.first = shared.first, routine
    return _unlock()


@compilable
def delist(routine: int) -> int:
    """Removes `routine` from the list and returns 1, or returns 0 if it still has users."""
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


@compilable
def release(routine: int) -> int:
    """Drops one user of `routine`. XLA calls this, from any thread, when it frees a program."""
    return fetch_add(routine, -1)


@compilable
def finish() -> int:
    """Stops new calls from starting, and waits for the running calls to end.

    This runs after Python has ended, and before the shared libraries are torn down.
    """
    fetch_add(symbol(REGISTRY_SYMBOL) + _HAS_ENDED, 1)
    # A forked child inherits the count, but not the threads that would lower it.
    is_same_process = from_libc("getpid") & _C_INT == registry().process
    while is_same_process and fetch_add(symbol(REGISTRY_SYMBOL) + _RUNNING, 0):
        from_libc("sched_yield")
    return 0


@compilable
def registry() -> np.record:
    return record(symbol(REGISTRY_SYMBOL), REGISTRY, 0)


@compilable
def retain(name: int, length: int) -> int:
    """Adds a user to the newest routine called `name`. Returns that routine, or zero if none.

    `name` is the address of a string of `length` bytes.
    """
    address = _locked().first
    while address and not _has_name(record(address, ROUTINE, 0), name, length):
        address = record(address, ROUTINE, 0).next
    if address:
        fetch_add(address, 1)
    _unlock()
    return address


@compilable
def enter_call() -> bool:
    """Counts a call as running, and returns whether it may run: not once Python has ended.

    `leave_call` must follow in either case.
    """
    fetch_add(symbol(REGISTRY_SYMBOL) + _RUNNING, 1)
    return fetch_add(symbol(REGISTRY_SYMBOL) + _HAS_ENDED, 0) == 0


@compilable
def leave_call() -> None:
    fetch_add(symbol(REGISTRY_SYMBOL) + _RUNNING, -1)


@compilable
def _has_name(routine: np.record, name: int, length: int) -> bool:
    if routine.name_length != length:
        return False
    routine_name, wanted_name = numbers(routine.name, np.uint8), numbers(name, np.uint8)
    for k in range(length):  # noqa: SIM110
        if routine_name[k] != wanted_name[k]:
            return False
    return True


@compilable
def _locked() -> np.record:
    """Takes the spin lock that guards the list, and returns the registry."""
    while fetch_add(symbol(REGISTRY_SYMBOL) + _LOCK, 1):
        _unlock()
        from_libc("sched_yield")
    return registry()


@compilable
def _unlock() -> int:
    return fetch_add(symbol(REGISTRY_SYMBOL) + _LOCK, -1)
