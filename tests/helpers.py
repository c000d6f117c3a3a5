import contextlib
import os
import subprocess
import sys
import textwrap
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj
from sparse_hess_jax._base.call import Call
from sparse_hess_jax._base.device import planning_for
from sparse_hess_jax._base.ownership import SampleCall
from sparse_hess_jax._engine.unrolled_gradient import _unrolled, with_fallback
from sparse_hess_jax._kernels.backends import price
from sparse_hess_jax._loops import system

ROOT = Path(__file__).parents[1]
KINDS = ("star", "restricted_star", "distance_two", "acyclic", "triangular")
ORDERINGS = ("auto", "natural", "largest_first", "smallest_last", "incidence_degree", "random")
TOLERANCE = {"jvp": 1e-11, "vjp": 1e-11, "complex_step": 1e-11, "centered": 1e-6, "forward": 1e-4}

needs_native = pytest.mark.skipif(
    not system.is_supported() or jax.default_backend() != "cpu",
    reason="Native code needs a supported CPU.",
)


def random_pattern(n, density, seed):
    return shj.Pattern(np.random.default_rng(seed).random((n, n)) < density / 2)


def patterns(max_n):
    densities = st.sampled_from([0.0, 0.1, 0.2, 0.35, 0.6, 1.0])
    return st.builds(random_pattern, st.integers(1, max_n), densities, st.integers(0, 10**6))


def objective_with(pattern, seed=0):
    """A smooth function whose Hessian has every entry of `pattern`."""
    rows, cols = pattern.to_scipy().nonzero()
    weights = np.random.default_rng(seed).uniform(0.5, 2, rows.size)
    return lambda x: jnp.sum(weights * jnp.sin(x[rows] + 0.5 * x[cols]) * x[cols])


def chain(x):
    return jnp.sum((x[1:] - x[:-1] ** 2) ** 2) + jnp.sum(jnp.cos(x))


def dense_hessian(f):
    """The reference. Compiled whole, which is much quicker than one operation at a time."""
    return jax.jit(jax.hessian(f))


def point(n, seed=0):
    return jnp.asarray(np.random.default_rng(seed).normal(size=n))


def assert_close(actual, expected, tolerance=1e-11):
    """The largest error is within `tolerance` of the largest entry."""
    actual = np.asarray(actual.todense() if hasattr(actual, "todense") else actual)
    expected = np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


@contextlib.contextmanager
def compilations(part_of_name=""):
    """Lists the names of the programs that XLA is asked for."""
    found = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("jaxpr_to_mlir_module_duration") and part_of_name in fun_name:
            found.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def python_process(code, *arguments, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    return subprocess.Popen(
        command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def output_of(process):
    try:
        out, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out


def run_python(code, *arguments, **environment):
    """What `code` prints in a fresh interpreter, where 64-bit mode starts off."""
    return output_of(python_process(code, *arguments, **environment))


def assert_prepared_exactly(f, x, *args, **options):
    hess = shj.prepare_hessian(f, x, args, **options)
    assert_close(hess(x, *args), dense_hessian(f)(x, *args))
    return hess


def unrolled_gradient(hess, *args, **kwargs):
    """What `tune` returns if kernels win, with no check and no timing to hide a fault."""
    with mock.patch.object(price.CostEstimate, "beats_probing", return_value=True):
        return with_fallback(_unrolled(hess, SampleCall(Call(args, kwargs))), hess)


def for_a_gpu(prepare, *args, **options):
    """An engine that runs the GPU's code, even on a CPU."""
    with planning_for("gpu"):
        engine = prepare(*args, **options)
    engine._static.route_for = None
    return engine


def dense_jacobian(f, x, *args, mode=jax.jacfwd):
    flat, unravel = ravel_pytree(x)
    return jax.jit(mode(lambda v: ravel_pytree(f(unravel(v), *args))[0]))(flat)


def wholly_on_kernels(f, x, *args, **options):
    """The engine of an objective or a vector function, with no term left to probes."""
    is_scalar = not jax.eval_shape(f, x, *args).shape
    prepare = shj.prepare_hessian if is_scalar else shj.prepare_jacobian
    engine = prepare(f, x, args, route="kernels", check=False, **options)
    assert "the rest" not in repr(engine) and "failed" not in repr(engine), repr(engine)
    return engine


def assert_kernels_match_jax(f, x, *args, tolerance=1e-10, natives=(True, False)):
    """The back ends give JAX's dense Hessian or Jacobian. Two of them emit JAX code."""
    is_scalar = not jax.eval_shape(f, x, *args).shape
    expected = dense_jacobian(jax.jacfwd(f) if is_scalar else f, x, *args)
    engines = [wholly_on_kernels(f, x, *args, native=native) for native in natives]
    if False in natives:
        engines.append(for_a_gpu(wholly_on_kernels, f, x, *args))
    for engine in engines:
        assert_close(engine.to_scipy(engine.values(x, *args)).toarray(), expected, tolerance)
