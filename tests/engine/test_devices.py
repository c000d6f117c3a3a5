"""There is no GPU here, so these prove what a CPU can: sharding, lowering and transfers."""

import re
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from benchmarks import workloads
from tests.helpers import chain, output_of, point, python_process, run_python

ON_A_MESH = """
import jax.numpy as jnp, numpy as np, sparse_hess_jax as shj
from benchmarks import workloads
from tests.helpers import TOLERANCE, assert_close, chain
jax.config.update("jax_enable_x64", True)
x = np.linspace(-1, 1, 40)
expected = jax.jit(jax.hessian(chain))(x)

def band(width, mesh, **options):
    return shj.sparse_hessian(jax.grad(chain), shj.Pattern.banded(40, width), mesh=mesh, **options)

def check_both_recoveries_and_terms(mesh):
    cases = [(1, "star", "jvp"), (4, "acyclic", "forward"), (5, "star", "vjp")]
    for width, coloring, method in cases:
        hess = band(width, mesh, coloring=coloring, method=method, batch_size=2)
        assert_close(hess.to_scipy(hess.values(x)), expected, TOLERANCE[method])
    for run in (jax.jit(lambda hess, x: hess.values(x)), lambda hess, x: jax.jit(hess.values)(x)):
        assert_close(hess.to_scipy(run(hess, x)), expected)
    w = workloads.solid(2)
    for route in ("terms", "kernels"):
        hess = shj.prepare_hessian(w.f, w.x, w.args, route=route, mesh=mesh)
        assert_close(hess.to_scipy(hess(w.x, *w.args)), jax.jit(jax.hessian(w.f))(w.x, *w.args))
"""
FOUR_DEVICES = 'import jax; jax.config.update("jax_num_cpu_devices", 4)' + ON_A_MESH


@pytest.mark.slow
def test_four_devices():
    code = """
line = jax.sharding.Mesh(jax.devices(), "probes")
check_both_recoveries_and_terms(line)
hess = band(3, line)
hess.check(x)
slope = jax.grad(lambda x: hess.values(x)[0])(x)
assert_close(slope, jax.grad(lambda x: jax.hessian(chain)(x)[0, 0])(x))
assert_close(jax.vmap(hess)(np.stack([x, x])).todense()[1], expected)
assert shj.newton(chain, x, hessian=hess).converged

def mixed(x):
    return chain(x) + jnp.sin(x.sum()) + jnp.sum(jnp.cosh(x[0] * x))

hess = shj.prepare_hessian(mixed, x, route="kernels", mesh=line)
assert "the rest" in repr(hess)
assert_close(hess(x), jax.jit(jax.hessian(mixed))(x))
slope = jax.grad(lambda x: hess.values(x)[0])(x)
assert_close(slope, jax.jit(jax.grad(lambda x: jax.hessian(mixed)(x)[0, 0]))(x))

from tests.helpers import unrolled_gradient
w = workloads.network(40, 90)
tuned = unrolled_gradient(shj.sparse_hessian(jax.grad(w.f), w.pattern, mesh=line), w.x, *w.args)
for args in (w.args, w.args[::-1]):
    assert_close(tuned(w.x, *args), jax.jit(jax.hessian(w.f))(w.x, *args))

grid = jax.make_mesh((2, 2), ("a", "b"))
assert_close(band(3, grid)(x), expected)
with jax.set_mesh(grid):
    hess = band(3, grid, coloring="acyclic")
    assert_close(hess.to_scipy(jax.jit(hess.values)(x)), expected)
    assert_close(hess.to_scipy(hess.values(jax.device_put(x, jax.P("a")))), expected)
    for route in ("coloring", "terms", "kernels"):
        hess = shj.prepare_hessian(chain, x, route=route, mesh=grid)
        assert_close(hess.to_scipy(hess.values(x)), expected)
assert_close(shj.prepare_hessian(chain, x, route="kernels")(x), expected)

hess = band(3, line)
placed = jax.device_put(x, jax.sharding.NamedSharding(line, jax.P()))
hess(placed)
with jax.transfer_guard("disallow"):
    print(len(hess(placed).data.sharding.device_set))
"""
    assert run_python(FOUR_DEVICES + code).split() == ["4"]


@pytest.mark.slow
def test_each_device_does_only_its_share():
    code = """
def compiled(mesh):
    hess = shj.sparse_hessian(
        jax.grad(lambda x, a: jnp.sum(jnp.cosh(a @ x))), np.ones((32, 32)), mesh=mesh
    )
    return jax.jit(hess.values).lower(x[:32], np.ones((5000, 32))).compile()

alone, shared = compiled(None), compiled(jax.sharding.Mesh(jax.devices(), "probes"))
print(shared.cost_analysis()["flops"] / alone.cost_analysis()["flops"])
print(shared.as_text())
"""
    ratio, text = run_python(FOUR_DEVICES + code).split("\n", 1)
    assert float(ratio) < 0.3
    assert re.search(r"f64\[(8,5000|5000,8)\]", text)
    assert not re.search(r"f64\[32,5000\]\S* (fusion|dot)", text)
    assert len(re.findall(r" all-(gather|reduce|to-all)(-start)?\(", text)) == 1


@pytest.mark.slow
def test_each_device_computes_only_its_terms():
    code = """
w = workloads.network(100, 4_000)
mesh = jax.sharding.Mesh(jax.devices(), "terms")
hess = shj.prepare_hessian(w.f, w.x, w.args, route="kernels", mesh=mesh)
print(jax.jit(hess.values).lower(w.x, *w.args).compile().as_text())
"""
    text = run_python(FOUR_DEVICES + code)
    assert set(re.findall(r"f64\[(\d+)\]\S* r?sqrt\(", text)) == {"1000"}
    assert len(re.findall(r" all-(gather|reduce|to-all)(-start)?\(", text)) == 1


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    start = """
import sys, jax
jax.distributed.initialize(
    sys.argv[1], 2, int(sys.argv[2]), cluster_detection_method="deactivate",
    coordinator_bind_address=sys.argv[1],
)"""
    finish = """
check_both_recoveries_and_terms(jax.sharding.Mesh(jax.devices(), "probes"))
print("devices", jax.local_device_count(), jax.device_count())
"""
    processes = [python_process(start + ON_A_MESH + finish, address, rank) for rank in (0, 1)]
    try:
        assert all("devices 1 2" in output_of(process) for process in processes)
    finally:
        for process in processes:
            process.kill()


def engines(w):
    grad, pattern = jax.grad(w.f), w.pattern
    return {
        "star": lambda: shj.sparse_hessian(grad, pattern),
        "substitution": lambda: shj.sparse_hessian(
            grad, pattern, coloring="acyclic", method="centered"
        ),
        "terms": lambda: shj.prepare_hessian(w.f, w.x, w.args, route="terms"),
        "kernels": lambda: shj.prepare_hessian(w.f, w.x, w.args, route="kernels"),
    }


def loop_lengths(jaxpr):
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in ("scan", "while"):
            yield eqn.params.get("length", np.inf)
        for inner in jax.extend.core.jaxprs_in_params(eqn.params):
            yield from loop_lengths(inner)


@pytest.mark.many_cases
@pytest.mark.parametrize("route", ["star", "substitution", "terms", "kernels"])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_evaluation_lowers_for_accelerators(route, platform):
    w = workloads.band(50_000)
    hess = engines(w)[route]()
    text = jax.export.export(jax.jit(hess.values), platforms=[platform])(w.x).mlir_module()
    # The objective has no matrix product, so any would be ours, and might lose precision there.
    assert not re.search("custom_call|callback|dot_general|convolution", text)
    assert max(loop_lengths(jax.make_jaxpr(hess.values)(w.x).jaxpr), default=0) < 200


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_newton_lowers_for_accelerators(platform):
    def lowered(solver):
        run = jax.jit(lambda x: shj.newton(chain, x, solver=solver).x)
        return jax.export.export(run, platforms=[platform])(point(5_000)).mlir_module()

    text = lowered("cg")
    assert not re.search("custom_call|callback|dot_general", text)
    # Steps, shifts, conjugate gradients and the line search, which all end by convergence.
    assert text.count("stablehlo.while") == 4
    # This chain is factored instead.
    text = lowered("auto")
    assert "callback" not in text and text.count("stablehlo.while") == 3
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        lowered("direct")


@pytest.mark.slow
@pytest.mark.parametrize("route", ["star", "substitution", "terms", "kernels"])
def test_a_warm_call_moves_nothing_from_the_host(route):
    w = workloads.SMALL["network"]()
    hess = engines(w)[route]()
    args = [jnp.copy(arg) for arg in w.args]
    minimize = jax.jit(lambda hess, x, *args: shj.newton(w.f, x, args, hessian=hess, solver="cg").x)

    def calls():
        gradient, matrix = hess.grad_and_hessian(w.x, *args)
        return shj.solve(hess, matrix, gradient, solver="cg"), minimize(hess, w.x, *args)

    warm = calls()
    with jax.transfer_guard("disallow"):
        again = calls()
    np.testing.assert_array_equal(again, warm)
