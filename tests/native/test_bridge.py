import gc
import signal
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from sparse_hess_jax._loops.machine_code import MachineCode, object_code
from sparse_hess_jax._native import bridge, jit, support
from tests.helpers import assert_close, chain, needs_native, point, run_python

pytestmark = needs_native

GIVEN = np.arange(64, dtype=np.int32)
HAS_VECTOR_MATH = bool(jit.vector_function("sin", np.dtype(float), 1))


def adding(name, number):
    assert not support.obstacle()
    code = MachineCode().load(object_code(support._TEST))
    like = jax.ShapeDtypeStruct(GIVEN.shape, GIVEN.dtype)
    stages, data = [bridge.Stage(code.address("add"), GIVEN.size)], np.array([number], np.int32)
    return bridge.Routine(name, [like], [like], stages, 2, data, code), weakref.ref(code)


def collect():
    gc.collect()
    bridge._free_unused()
    gc.collect()


def test_the_self_test_passes_inside_a_trace():
    assert support.obstacle() == ""
    jax.make_jaxpr(support._test_bridge)()


def test_code_lives_exactly_as_long_as_a_program_that_calls_it():
    routine, code = adding("lifetime", 5)
    like = jax.ShapeDtypeStruct(GIVEN.shape, GIVEN.dtype)
    program = jax.jit(lambda a: jax.ffi.ffi_call(bridge.TARGET, like)(a, routine="lifetime"))
    program(GIVEN).block_until_ready()
    del routine
    collect()
    assert code() is not None
    np.testing.assert_array_equal(program(GIVEN), GIVEN + 5)
    del program
    jax.clear_caches()
    collect()
    assert code() is None


@pytest.mark.parametrize("operands", [[GIVEN[1:]], [GIVEN.astype("float32")], [GIVEN, GIVEN], []])
def test_other_buffers_are_refused(operands):
    routine, _ = adding("buffers", 1)
    with pytest.raises(Exception, match="other buffers than it was made for"):
        jax.block_until_ready(jax.jit(routine)(*operands))


def test_a_program_for_an_unknown_routine_is_refused():
    assert not support.obstacle()
    with pytest.raises(Exception, match="this process has not built"):
        jax.ffi.ffi_call(bridge.TARGET, jax.ShapeDtypeStruct((), "int32"))(GIVEN, routine="none")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("platform.machine = lambda: 'riscv64'", f"not supported on {sys.platform} riscv64"),
        ("bridge._shared()['minor'] = 999", "interface has an unknown version"),
        ("support._TEST = support._TEST.replace('add i32', 'sub i32')", "a wrong result"),
        pytest.param(
            "support.vector_function = lambda _, *a: jit.vector_function('sin', *a)",
            "vector math",
            marks=pytest.mark.skipif(not HAS_VECTOR_MATH, reason="The C library has none."),
        ),
    ],
)
def test_on_any_doubt_the_jax_kernels_run(change, reason, as_users_run_it):
    code = f"""
        import platform, jax, numpy as np, sparse_hess_jax as shj
        from sparse_hess_jax._native import bridge, jit, support
        from tests.helpers import assert_close, chain
        {change}
        x = np.linspace(0, 1, 9, dtype="float32")
        hess = shj.prepare_hessian(chain, x, route="kernels")
        assert_close(hess(x), jax.jit(jax.hessian(chain))(x), 1e-5)
        print(hess)
    """
    described = run_python(code)
    assert "in JAX as" in described and reason in described


def test_engines_that_threads_build_and_drop_leave_nothing_behind():
    def work(n):
        x = point(n)
        # The engine is gone while its call may still be running.
        values = shj.prepare_hessian(lambda x: jnp.sum(x**4), x, route="kernels").values(x)
        gc.collect(0)
        assert_close(values, 12 * np.asarray(x) ** 2)

    collect()
    before = set(bridge._registered), len(bridge._retired)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, [20_000, 20_000, 20_001] * 3))
    collect()
    assert bridge._registered <= before[0] and len(bridge._retired) <= before[1]


def test_a_compiled_program_outlives_its_engine():
    x = point(50)
    hess = shj.prepare_hessian(chain, x, route="kernels")
    expected, program = np.asarray(hess.values(x)), jax.jit(hess.values).lower(x).compile()
    del hess
    jax.clear_caches()
    collect()
    np.testing.assert_array_equal(program(x), expected)


@pytest.mark.slow
def test_python_may_exit_while_a_call_runs():
    run_python("""
        import numpy as np, sparse_hess_jax as shj
        from tests.helpers import chain
        x = np.ones(300_000, "float32")
        hess = shj.prepare_hessian(chain, x, route="kernels", check=False)
        results = [hess.values(x) for _ in range(30)]
    """)


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        "hess.values(x + i).sum()",
        "shj.solve(hess, hess.values(x + i), x, solver='direct').sum()",
    ],
)
def test_python_may_exit_while_a_loop_runs_on_a_mesh_with_large_products(step):
    run_python(f"""
        import jax, jax.numpy as jnp, sparse_hess_jax as shj
        f = lambda x: sum(jnp.cosh(jnp.diff(x, axis=k)).sum() for k in range(3)) + jnp.sum(x**2)
        x = jnp.zeros((14, 14, 14))
        hess = shj.prepare_hessian(f, x, route="kernels", check=False)
        run = jax.jit(lambda n: jax.lax.fori_loop(0, n, lambda i, total: total + {step}, 0.0))
        run(1).block_until_ready()
        run(500)
    """)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="Windows has no timer signal.")
def test_ctrl_c_during_a_compilation_is_raised_afterwards():
    code = """
        import signal, time, jax, jax.numpy as jnp, sparse_hess_jax as shj
        from tests.helpers import chain
        x = jnp.linspace(0, 1, 50)
        hess = shj.prepare_hessian(chain, x, route="kernels")
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for k, delay in enumerate([0.002, 0.005, 0.01, 0.02]):
            def step(y):
                for _ in range(30):
                    y = jnp.cumsum(jnp.sin(y) * k)[::-1]
                return hess.values(x), shj.logdet(hess, hess.values(y))
            lowered = jax.jit(step).lower(x)
            try:
                signal.setitimer(signal.ITIMER_REAL, delay)
                lowered.compile()
                time.sleep(5)
            except KeyboardInterrupt:
                print("interrupted")
        assert jnp.allclose(lowered.compile()(x)[0], hess.values(x))
    """
    assert run_python(code).split() == ["interrupted"] * 4
