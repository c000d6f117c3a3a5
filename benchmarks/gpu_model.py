"""Compiles a function with XLA's real GPU compiler, for an H100, on a machine with no GPU.

Nothing runs. The time is XLA's own analytical model of each fusion: it compares designs, and is no
measurement. It needs the extra `gpu`, and these settings before JAX starts:
`JAX_PLATFORMS=cpu XLA_FLAGS=--xla_gpu_collect_cost_model_stats=true`.
"""

import re
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import topologies

_H100 = """
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 85899345920
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}
"""
_FREE = {"parameter", "constant", "bitcast", "tuple", "get-tuple-element", "opt-barrier"}


class Cost(NamedTuple):
    launches: int
    microseconds: float
    working_bytes: int
    # What the model does not price: library calls, and loops of unknown length (counted once).
    unpriced: dict[str, int]


@cache
def _placement() -> jax.sharding.Sharding:
    devices = topologies.get_topology_desc(
        "h100", "cuda", topology="1x1x1", target_config=_H100
    ).devices
    return jax.NamedSharding(jax.sharding.Mesh(devices, "gpu"), jax.P())


def compiled(function: Callable[..., Any], *args: Any) -> jax.stages.Compiled:
    def like(array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(jnp.shape(array), jnp.result_type(array), sharding=_placement())

    return jax.jit(function).trace(*jax.tree.map(like, args)).lower().compile()


def cost(function: Callable[..., Any], *args: Any) -> Cost:
    program, totals, unpriced = compiled(function, *args), Counter(), Counter()
    text = program.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M))

    def visit(name: str, times: int) -> None:
        for line in bodies[name].splitlines():
            found = re.search(r" = (?:\(.*?\)|\S+) ([\w-]+)\(", line)
            if not found or (op := found[1]) in _FREE:
                continue
            trips = re.search(r"known_trip_count\W+n\W+(\d+)", line)
            price = re.search(r'exec_time_us":([\d.e+-]+)', line)
            if op in ("while", "conditional", "call"):
                for inner in set(re.findall(r"%[\w.-]+", line)) & set(bodies):
                    visit(inner, times * int(trips[1] if trips else 1))
            else:
                totals["launches"] += times
                totals["microseconds"] += times * float(price[1] if price else 0)
            if not (price or trips or op == "call"):
                unpriced[op] += times

    visit(re.search(r"^ENTRY (%\S+)", text, re.M)[1], 1)
    working = program.memory_analysis().temp_size_in_bytes
    return Cost(totals["launches"], totals["microseconds"], working, dict(unpriced))
