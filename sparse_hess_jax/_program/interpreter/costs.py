"""Models the time that XLA takes to compile a program, and that NumPy takes to run it.

Choices rest on this model and never on a clock, so a script gives the same results in every run.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from ..._native.operation import batch_shape
from ..program import Jaxpr, opened

# The time of one NumPy call, and of each element of its largest array.
_CALL, _ELEMENT = 700.0, 1.0
# The time to compile one operation, and to start any compilation.
_COMPILE_OPERATION, _COMPILE_START = 2e6, 3e7


class Meter:
    """The modelled time that a program has spent in NumPy."""

    nanoseconds = 0.0


class Estimate(NamedTuple):
    """The modelled times of a program."""

    compiling: float
    # One pass runs every branch, and the body of every `while` loop, once. It takes forever if
    # NumPy cannot hold some array.
    one_pass: float


def step_nanoseconds(arrays: Iterable[Any]) -> float:
    """Returns the time of a NumPy call that reads or writes these arrays."""
    return _CALL + _ELEMENT * max((math.prod(array.shape) for array in arrays), default=0)


def estimate(jaxpr: Jaxpr) -> Estimate:
    compiling, one_pass = _estimate(jaxpr)
    return Estimate(_COMPILE_START + compiling, one_pass)


def _estimate(jaxpr: Jaxpr) -> tuple[float, float]:
    body, consts = opened(jaxpr)
    if any(isinstance(const, jax.core.Tracer) for const in consts):
        return 0.0, math.inf
    compiling = one_pass = 0.0
    for eqn in body.eqns:
        types: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
        if eqn.primitive.name == "shard_map" or not all(map(_fits_numpy, types)):
            return 0.0, math.inf
        inner = list(map(_estimate, core.jaxprs_in_params(eqn.params)))
        compiling += sum(time for time, _ in inner) or _COMPILE_OPERATION
        runs = max(1, eqn.params["length"]) if eqn.primitive.name == "scan" else 1
        one_pass += runs * sum(time for _, time in inner) or step_nanoseconds(types)
        if native := getattr(eqn.params.get("operation"), "nanoseconds", None):
            # Under XLA, threads would share this work, and save at least half of it.
            batch_dims = batch_shape(types[: len(eqn.invars)], eqn.params["batched"])
            one_pass += native * math.prod(batch_dims) / 2
    return compiling, one_pass


def _fits_numpy(aval: Any) -> bool:
    """Returns whether this is a plain array, and no random key, token or mutable array."""
    return isinstance(aval, jax.core.ShapedArray) and isinstance(aval.dtype, np.dtype)
