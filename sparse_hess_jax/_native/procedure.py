"""Wraps a function of raw code as a JAX operation, with batching but no derivative.

XLA calls the compiled function directly where that is supported. Anywhere else the same code runs
in a Python callback.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._base.callback import call_host
from .._loops.host_loop import entry_point
from .._loops.marks import compilable, inlined
from .._loops.system import usable_cores
from . import abi
from .abi import POOL, POOL_BYTES, ROUTINE, address_of, filled
from .bridge import HostRoutine, Routine, Stage
from .operation import Batched, Operation, batch_shape, new_primitive
from .raw import CACHE_LINE, call, numbers, record

# The least work, in nanoseconds, that a thread takes at once. Less would not repay its start.
_LEAST_SHARE = 50_000
# A loop over a batch. `grain` is the number of batch elements in one work item. Each step is the
# distance in bytes between batch elements, and is zero for an operand that is not batched.
# `has_pool` says that XLA makes the call, and that no other batch element needs its threads.
_LOOP = abi.struct(
    "function data batch_size grain first_step second_step result_step scratch_bytes has_pool"
)


class Procedure(Operation):
    """An operation that calls `function(data, first, second, result, scratch)` on addresses.

    The function is called once for each batch element. `first` and `second` are the two operands,
    and `scratch` is a workspace of `scratch_bytes` for the calling thread. `nanoseconds` estimates
    the time of one call. The function may hand work to other threads through `pool_of(scratch)`.

    Procedures with the same `name` must compute the same results. `kept` must own all that `data`
    points to.
    """

    primitive = new_primitive("native_procedure")

    def __init__(
        self,
        name: str,
        function: Callable[..., int],
        data: np.ndarray,
        kept: Any,
        operands: Sequence[jax.ShapeDtypeStruct],
        result: jax.ShapeDtypeStruct,
        scratch_bytes: int,
        nanoseconds: float,
    ) -> None:
        self.inputs, self.result, self.nanoseconds = operands, result, nanoseconds
        self._name, self._function, self._data, self._kept = name, function, data, kept
        self._scratch_bytes = (scratch_bytes // CACHE_LINE + 2) * CACHE_LINE
        self._grain = 1 + int(_LEAST_SHARE / nanoseconds)
        self._routines: dict[tuple[int, Batched], Routine] = {}

    def __repr__(self) -> str:
        return self._name.split()[0]

    def natively(self, batch_size: int, batched: Batched) -> tuple[Routine, Callable[..., Any]]:
        if (batch_size, batched) not in self._routines:
            items = -(-batch_size // self._grain)
            workers, loop = min(usable_cores(), items), self._loop(batch_size, batched)
            loop["has_pool"] = workers == 1
            operands = [
                _stacked(like, batch_size if flag else 1)
                for like, flag in zip(self.inputs, batched, strict=True)
            ]
            scratch = jax.ShapeDtypeStruct((workers, self._scratch_bytes), np.uint8)
            self._routines[batch_size, batched] = Routine(
                f"{self._name} {batch_size} {batched} {workers}",
                operands,
                [_stacked(self.result, batch_size), scratch],
                [Stage(entry_point(_run_batch_elements).address, items)],
                workers,
                loop,
                (self._data, self._kept),
            )
        return self._routines[batch_size, batched], lambda *operands: operands

    def on_host(self, batch_size: int, batched: Batched) -> tuple[HostRoutine, None]:
        loop, scratch = self._loop(batch_size, batched), (self._scratch_bytes,)
        loop["grain"] = batch_size
        stage = Stage(entry_point(_run_batch_elements).address, 1)
        results = _stacked(self.result, batch_size), jax.ShapeDtypeStruct(scratch, np.uint8)
        return HostRoutine(results, [stage], loop, (self._data, self._kept)), None

    def portably(self, *operands: jax.Array, batched: Batched) -> jax.Array:
        batch_dims = batch_shape(operands, batched)
        like = _stacked(self.result, *batch_dims)

        def run(*arrays: np.ndarray) -> np.ndarray:
            return self.on_host(math.prod(batch_dims), batched)[0](*arrays).reshape(like.shape)

        return call_host(run, like, *operands)

    def _loop(self, batch_size: int, batched: Batched) -> np.ndarray:
        """Returns the record that tells `_run_batch_elements` how to walk through the batch."""
        first, second = (
            _bytes(like) * flag for like, flag in zip(self.inputs, batched, strict=True)
        )
        return filled(
            _LOOP,
            function=entry_point(self._function).address,
            data=address_of(self._data),
            batch_size=batch_size,
            grain=self._grain,
            first_step=first,
            second_step=second,
            result_step=_bytes(self.result),
            scratch_bytes=self._scratch_bytes,
        )


def _bytes(like: jax.ShapeDtypeStruct) -> int:
    return like.size * like.dtype.itemsize


def _stacked(like: jax.ShapeDtypeStruct, *batch_dims: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*batch_dims, *like.shape), like.dtype)


@compilable
def _run_batch_elements(data: int, buffers: int, item: int, worker: int) -> int:
    """Calls the procedure's function for each batch element of one work `item`.

    `data` points to a `_LOOP`, and `buffers` to the addresses of the two operands, the result and
    the workspace.
    """
    loop, addresses = record(data, _LOOP, 0), numbers(buffers, np.int64)
    firsts, seconds, results, workspaces = addresses[0], addresses[1], addresses[2], addresses[3]
    # The first cache line of a workspace holds only the address of the pool.
    scratch = workspaces + worker * loop.scratch_bytes + CACHE_LINE
    numbers(scratch - CACHE_LINE, np.int64)[0] = buffers - POOL_BYTES if loop.has_pool else 0
    for k in range(item * loop.grain, min((item + 1) * loop.grain, loop.batch_size)):
        first, second = firsts + k * loop.first_step, seconds + k * loop.second_step
        call(loop.function, (loop.data, first, second, results + k * loop.result_step, scratch))
    return 0


@inlined
def pool_of(scratch: int) -> int:
    """Returns what `share_items` needs, given a procedure's workspace. It is 0 without threads."""
    return numbers(scratch - CACHE_LINE, np.int64)[0]


@inlined
def share_items(pool: int, function: int, data: int, items: int, max_workers: int) -> None:
    """Calls `function(data, 0, item, worker)` for each item, on XLA's threads where they are free.

    The calling thread takes items too, so it never waits for a thread that has not started.
    """
    share = record(record(pool, POOL, 0).routine, ROUTINE, 0).share
    call(share, (pool, function, data, items, max_workers))


def widened(array: jax.Array) -> jax.Array:
    """Casts to float32 unless the array is float64, since native code reads only these two."""
    return array if array.dtype == np.float64 else array.astype(np.float32)
