"""The handlers that XLA calls to run a native routine, through its foreign function interface.

A routine is a sequence of stages, and each stage is a parallel loop over work items. The handlers
check the buffers, and share each stage between the calling thread and helpers from XLA's thread
pool. All code here is compiled and runs without Python. Addresses are passed as integers,
and `frame` is XLA's call frame.
"""

import numpy as np

from .._loops.marks import compilable
from . import abi
from .abi import API, BUFFER, EXPECTED, FRAME, POOL, POOL_BYTES, ROUTINE, STAGE
from .raw import WORD_BYTES, call, fetch_add, free, from_libc, malloc, numbers, on_stack, record
from .registry import enter_call, leave_call, registry, retain

# The type id under which XLA stores a program's state, which is the address of its routine. XLA's
# own ids count up from 1, so this one is chosen far from them.
STATE_TYPE = int.from_bytes(b"shj-ffi", "big")

# Fresh memory costs a page fault for each 4 KiB, which takes longer than filling the page. So
# results of at least this many bytes ask for huge pages. NumPy uses the same threshold.
_HUGE_PAGES_FROM = 4 * 2**20
_HUGE_PAGE, _MADV_HUGEPAGE = 2 * 2**20, 14

# The state that the threads of one stage share. It starts with four atomic counters: tickets taken,
# items done, threads that have joined, and threads that still hold the job. A helper may start
# after the call has returned, so the last holder frees the job.
_JOB = abi.struct("taken done joined holders function data buffers items workers")
_TAKEN, _DONE, _JOINED, _HOLDERS = (WORD_BYTES * k for k in range(4))
_JOB_BYTES, _API_BYTES = _JOB.itemsize, API.itemsize
# This many 64-bit words hold any of the argument structures that are passed to XLA.
_ARGS_WORDS = 8
_STATE_BYTES, _ERROR_BYTES, _DESTROY_BYTES, _SCHEDULE_BYTES, _COUNT_BYTES = (
    kind.itemsize
    for kind in (
        abi.STATE_ARGS,
        abi.ERROR_ARGS,
        abi.DESTROY_ARGS,
        abi.SCHEDULE_ARGS,
        abi.THREAD_COUNT_ARGS,
    )
)


@compilable
def instantiate(address: int) -> int:
    """Finds the routine that a program names, and stores it as the program's state.

    XLA calls this handler for each program that it compiles or loads, and the program then counts
    as a user of the routine. `address` is that of the call frame. Returns an XLA error, or zero.
    """
    frame, shared = record(address, FRAME, 0), registry()
    if frame.extension and _answered_query(frame.extension):
        return 0
    api = record(frame.api, API, 0)
    is_known = api.version_major == shared.major and api.version_minor >= shared.minor
    if not is_known or api.struct_size < _API_BYTES:
        return _error(frame, shared.unknown_version)
    routine = 0
    if frame.attrs_count == 1:
        name = record(numbers(frame.attrs_list, np.int64)[0], abi.SPAN, 0)
        routine = retain(name.start, name.length)
    if not routine:
        return _error(frame, shared.unknown_routine)
    args = _state_args(frame, on_stack(_ARGS_WORDS))
    record(args, abi.STATE_ARGS, 0).state = routine
    error = call(api.state_set, (args,))
    if error:
        fetch_add(routine, -1)
    return error


@compilable
def execute(address: int) -> int:
    """Runs the routine for the call frame at `address`. Returns an XLA error, or zero."""
    frame = record(address, FRAME, 0)
    if frame.extension and _answered_query(frame.extension):
        return 0
    error = _run(address) if enter_call() else _error(frame, registry().ended)
    leave_call()
    return error


@compilable
def help_with(job: int) -> int:
    """Works on the items of `job`. This is the task that XLA's pool threads run."""
    _take_items(job)
    _leave(job)
    return 0


@compilable
def share(address: int, function: int, data: int, items: int, max_workers: int) -> int:
    """Runs a parallel loop for a running stage, whose `POOL` is at `address`.

    It calls `function(data, 0, item, worker)` for each item, and returns when all are done.
    """
    pool = record(address, POOL, 0)
    frame, helper = record(pool.frame, FRAME, 0), record(pool.routine, ROUTINE, 0).helper
    _run_loop(frame, helper, (function, data, 0, items), _workers(frame, max_workers))
    return 0


@compilable
def _run(address: int) -> int:
    """Checks the buffers and runs the routine's stages. Returns an XLA error, or zero."""
    frame = record(address, FRAME, 0)
    args = _state_args(frame, on_stack(_ARGS_WORDS))
    error = call(record(frame.api, API, 0).state_get, (args,))
    if error:
        return error
    header = record(args, abi.STATE_ARGS, 0).state
    routine = record(header, ROUTINE, 0)
    pool = malloc(POOL_BYTES + WORD_BYTES * routine.buffer_count)
    buffers = pool + POOL_BYTES
    if pool and _collect_buffers(frame, routine, buffers):
        record(pool, POOL, 0).frame, record(pool, POOL, 0).routine = address, header
        workers = _workers(frame, routine.workers)
        for k in range(routine.stage_count):
            stage = record(routine.stages, STAGE, k)
            loop = stage.function, routine.data, buffers, stage.items
            _run_loop(frame, routine.helper, loop, workers)
    else:
        error = _error(frame, registry().mismatch)
    free(pool)
    return error


@compilable
def _state_args(frame: np.record, args: int) -> int:
    """Fills `args` for a call of XLA's `state_get` or `state_set`, and returns that address."""
    state = record(_new_args(args, _STATE_BYTES), abi.STATE_ARGS, 0)
    state.context, state.type_id = frame.context, registry().type_id
    return args


@compilable
def _error(frame: np.record, message: int) -> int:
    """Returns a new XLA error with the C string at the address `message`."""
    args = _new_args(on_stack(_ARGS_WORDS), _ERROR_BYTES)
    failure = record(args, abi.ERROR_ARGS, 0)
    failure.message, failure.code = message, abi.FAILED_PRECONDITION
    return call(record(frame.api, API, 0).error_create, (args,))


@compilable
def _answered_query(address: int) -> bool:
    """Answers the extension at `address` if it is a query for metadata. Returns whether it was."""
    extension = record(address, abi.EXTENSION, 0)
    if extension.kind != abi.METADATA_EXTENSION:
        return False
    metadata = record(extension.metadata, abi.METADATA, 0)
    metadata.version_struct_size, metadata.version_extension = 3 * WORD_BYTES, 0
    metadata.version_major, metadata.version_minor = abi.MAJOR, abi.MINOR
    metadata.traits, metadata.state_type = 0, STATE_TYPE
    return True


@compilable
def _new_args(address: int, size: int) -> int:
    """Zeroes an argument structure at `address`, sets its `size` field, and returns the address."""
    words = numbers(address, np.int64)
    for k in range(_ARGS_WORDS):
        words[k] = 0
    words[0] = size
    return address


@compilable
def _collect_buffers(frame: np.record, routine: np.record, buffers: int) -> bool:
    """Returns whether the call's buffers have the sizes and types that the routine expects.

    It also writes their addresses to `buffers`, and asks for huge pages for large results.
    """
    if frame.args_count + frame.rets_count != routine.buffer_count:
        return False
    for k in range(routine.buffer_count):
        is_result = k >= frame.args_count
        addresses = numbers(frame.rets_list if is_result else frame.args_list, np.int64)
        buffer = record(addresses[k - is_result * frame.args_count], BUFFER, 0)
        expected, size = record(routine.buffers, EXPECTED, k), 1
        for axis in range(buffer.rank):
            size *= numbers(buffer.dims, np.int64)[axis]
        if size != expected.size or buffer.element_type != expected.element_type:
            return False
        numbers(buffers, np.int64)[k] = buffer.data
        if is_result and size * expected.itemsize >= _HUGE_PAGES_FROM:
            first = (buffer.data + _HUGE_PAGE - 1) & -_HUGE_PAGE
            stop = (buffer.data + size * expected.itemsize) & -_HUGE_PAGE
            from_libc("madvise", first, stop - first, _MADV_HUGEPAGE)
    return True


@compilable
def _workers(frame: np.record, max_workers: int) -> int:
    """Returns how many threads to use: the size of XLA's pool, kept between 1 and `max_workers`."""
    if max_workers == 1:
        return 1
    args, count = _new_args(on_stack(_ARGS_WORDS), _COUNT_BYTES), on_stack(1)
    query = record(args, abi.THREAD_COUNT_ARGS, 0)
    query.context, query.count = frame.context, count
    if not _succeeds(frame, record(frame.api, API, 0).thread_count, args):
        return 1
    return max(1, min(max_workers, numbers(count, np.int64)[0]))


@compilable
def _succeeds(frame: np.record, function: int, args: int) -> bool:
    """Calls a `function` of XLA's API, and returns whether it succeeded. Any error is freed."""
    error = call(function, (args,))
    if error:
        discarded = _new_args(on_stack(_ARGS_WORDS), _DESTROY_BYTES)
        record(discarded, abi.DESTROY_ARGS, 0).error = error
        call(record(frame.api, API, 0).error_destroy, (discarded,))
    return not error


@compilable
def _run_loop(frame: np.record, helper: int, loop: tuple[int, int, int, int], workers: int) -> None:
    """Runs all items of a loop on up to `workers` threads, and returns when they are done."""
    function, data, buffers, items = loop
    workers = min(workers, items)
    address = malloc(_JOB_BYTES) if workers > 1 else 0
    if not address:
        for item in range(items):
            call(function, (data, buffers, item, 0))
        return
    job = record(address, _JOB, 0)
    job.taken, job.done, job.joined, job.holders = 0, 0, 0, workers
    job.function, job.data, job.buffers = function, data, buffers
    job.items, job.workers = items, workers
    args = _new_args(on_stack(_ARGS_WORDS), _SCHEDULE_BYTES)
    task = record(args, abi.SCHEDULE_ARGS, 0)
    task.context, task.task, task.data = frame.context, helper, address
    for _ in range(workers - 1):
        if not _succeeds(frame, record(frame.api, API, 0).schedule, args):
            _leave(address)
    # The pool may be busy with this very call, so a helper may not start in time. This thread
    # therefore takes items too, and waits only for items that another thread is already running.
    _take_items(address)
    while fetch_add(address + _DONE, 0) < items:
        from_libc("sched_yield")
    _leave(address)


@compilable
def _take_items(address: int) -> None:
    """Claims and runs items of the job at `address` until none is left to claim."""
    job = record(address, _JOB, 0)
    worker, share = fetch_add(address + _JOINED, 1), (job.items + job.workers - 1) // job.workers
    ticket = fetch_add(address + _TAKEN, 1)
    while ticket < share * job.workers:
        # Items that run at once lie far apart, so that threads do not fault on the same page.
        item = ticket % job.workers * share + ticket // job.workers
        if item < job.items:
            call(job.function, (job.data, job.buffers, item, worker))
            fetch_add(address + _DONE, 1)
        ticket = fetch_add(address + _TAKEN, 1)


@compilable
def _leave(address: int) -> None:
    """Drops one hold on the job at `address`, and frees the job if that was the last."""
    if fetch_add(address + _HOLDERS, -1) == 1:
        free(address)
