"""Prints times that are measured on JAX's default device, to compare with the modelled ones."""

import os
from functools import partial
from typing import Any

# Each row runs in a child process, which shares the device with this one.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax

import sparse_hess_jax as shj

from .floor import WORKLOADS, beside_the_floor
from .jax_cholesky import beside_the_host
from .measure import geometric_mean, isolated, table


def _measure(name: str) -> list[Any]:
    w = WORKLOADS[name]()
    hess = shj.prepare_hessian(w.f, w.x, w.args)
    probing = shj.sparse_hessian(jax.grad(w.f), w.pattern)
    times = beside_the_floor(w, {"prepared": hess, "probing": probing})
    microseconds = [1e3 * times[label] for label in ("floor", "prepared", "probing")]
    return [name, *microseconds, times["prepared"] / times["floor"]]


def main() -> None:
    device, rows = jax.devices()[0], list(map(partial(isolated, _measure), WORKLOADS))
    print(f"Measured on {device.device_kind} ({device.platform}), with JAX {jax.__version__}.\n")
    header = ["", "floor, µs", "prepared, µs", "probing, µs", "prepared over the floor"]
    print(table(header, [*rows, ["mean", "", "", "", geometric_mean(row[-1] for row in rows)]]))
    print(f"\n{beside_the_host()}")


if __name__ == "__main__":
    main()
