"""A fixed piece of raw code as a JAX operation, with a batching rule and no derivative.

It goes through the bridge where that works. Anywhere else the same code runs in a Python callback.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

from .._base.callback import call_host
from .._base.replication import alike_on_all_devices
from . import abi
from .abi import address_of, filled
from .batches import Batched, members_of, merged_batches, whole_like
from .bridge import Routine, Stage, usable_cores
from .raw import call, entry_point, numbers, record
from .support import obstacle

# In nanoseconds: less is not worth a thread's start.
_LEAST_SHARE = 50_000
_CACHE_LINE = 64
_LOOP = abi.struct("function data members grain first_step second_step result_step scratch_bytes")


class Procedure:
    """`function(data, first, second, result, scratch)`, on addresses.

    Procedures of one `name` must compute the same. `kept` owns all that `data` points to.
    """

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
        self.operands, self.result = operands, result
        self._name, self._function, self._data, self._kept = name, function, data, kept
        self._scratch_bytes = (scratch_bytes // _CACHE_LINE + 1) * _CACHE_LINE
        self._grain = 1 + int(_LEAST_SHARE / nanoseconds)
        self._routines: dict[tuple[int, Batched], Routine] = {}

    def __call__(self, *operands: jax.Array, batched: Batched | None = None) -> jax.Array:
        flags = batched or (False,) * len(operands)
        return _PROCEDURE.bind(*alike_on_all_devices(operands), procedure=self, batched=flags)

    def __repr__(self) -> str:
        return self._function.__name__

    def routine(self, members: int, batched: Batched) -> Routine:
        if (members, batched) not in self._routines:
            items = -(-members // self._grain)
            workers, loop = min(usable_cores(), items), self._loop(members, batched)
            operands = [
                _stacked(like, members if flag else 1)
                for like, flag in zip(self.operands, batched, strict=True)
            ]
            scratch = jax.ShapeDtypeStruct((workers, self._scratch_bytes), np.uint8)
            self._routines[members, batched] = Routine(
                f"{self._name} {members} {batched} {workers}",
                operands,
                [_stacked(self.result, members), scratch],
                [Stage(_compiled(_run_members).address, items)],
                workers,
                loop,
                (self._data, self._kept),
            )
        return self._routines[members, batched]

    def on_host(self, members: tuple[int, ...], batched: Batched, *operands: Any) -> np.ndarray:
        count = members[0] if members else 1
        result = np.empty((*members, *self.result.shape), self.result.dtype)
        arrays = [*map(np.ascontiguousarray, operands), result]
        arrays.append(np.empty(self._scratch_bytes, np.uint8))
        buffers, loop = (
            np.array(list(map(address_of, arrays)), np.int64),
            self._loop(count, batched),
        )
        loop["grain"] = count
        _compiled(_run_members).ctypes(address_of(loop), address_of(buffers), 0, 0)
        return result

    def _loop(self, members: int, batched: Batched) -> np.ndarray:
        first, second = (
            _bytes(like) * flag for like, flag in zip(self.operands, batched, strict=True)
        )
        return filled(
            _LOOP,
            function=_compiled(self._function).address,
            data=address_of(self._data),
            members=members,
            grain=self._grain,
            first_step=first,
            second_step=second,
            result_step=_bytes(self.result),
            scratch_bytes=self._scratch_bytes,
        )


_compiled = cache(entry_point)


def _bytes(like: jax.ShapeDtypeStruct) -> int:
    return like.size * like.dtype.itemsize


def _stacked(like: jax.ShapeDtypeStruct, *members: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*members, *like.shape), like.dtype)


def _run_members(data: int, buffers: int, item: int, worker: int) -> int:
    loop, at = record(data, _LOOP, 0), numbers(buffers, np.int64)
    for k in range(item * loop.grain, min((item + 1) * loop.grain, loop.members)):
        first, second = at[0] + k * loop.first_step, at[1] + k * loop.second_step
        result, scratch = at[2] + k * loop.result_step, at[3] + worker * loop.scratch_bytes
        call(loop.function, (loop.data, first, second, result, scratch))
    return 0


def _result_type(*operands: Any, procedure: Procedure, batched: Batched) -> Any:
    members = members_of(operands, batched)
    for operand, like, flag in zip(operands, procedure.operands, batched, strict=True):
        if (operand.shape, operand.dtype) != (members * flag + like.shape, like.dtype):
            raise TypeError(f"{procedure} takes {like}, but got {operand}. Please report this.")
    return whole_like(operands[0], (*members, *procedure.result.shape), procedure.result.dtype)


def _run_alone(*operands: jax.Array, **params: Any) -> jax.Array:
    with jax.disable_jit(False):
        return jax.jit(partial(_PROCEDURE.bind, **params))(*operands)


def _by_callback(*operands: jax.Array, procedure: Procedure, batched: Batched) -> jax.Array:
    members = members_of(operands, batched)
    on_host = partial(procedure.on_host, members, batched)
    return call_host(on_host, _stacked(procedure.result, *members), *operands)


def _lower_for_cpu(context: Any, *operands: Any, procedure: Procedure, batched: Batched) -> Any:
    module, members = context.module_context, members_of(context.avals_in, batched)
    if module.lowering_parameters.for_export or members == (0,) or obstacle():
        return _lower_as_callback(context, *operands, procedure=procedure, batched=batched)
    routine = procedure.routine(members[0] if members else 1, batched)
    module.add_keepalive(routine)

    def run(*arrays: jax.Array) -> jax.Array:
        return routine(*arrays)[0].reshape(context.avals_out[0].shape)

    return mlir.lower_fun(run, multiple_results=False)(context, *operands)


def _batch(
    operands: Sequence[Any], axes: Sequence[Any], *, procedure: Procedure, batched: Batched
) -> tuple[jax.Array, int]:
    return merged_batches(procedure, operands, axes, batched)


_PROCEDURE = core.Primitive("native_procedure")
_PROCEDURE.def_abstract_eval(_result_type)
_PROCEDURE.def_impl(_run_alone)
_lower_as_callback = mlir.lower_fun(_by_callback, multiple_results=False)
mlir.register_lowering(_PROCEDURE, _lower_as_callback)
mlir.register_lowering(_PROCEDURE, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_PROCEDURE] = _batch
