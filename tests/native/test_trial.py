"""On a platform where the tests have never run, native code is first tried in a child process."""

import os
import sys

import pytest

from sparse_hess_jax._loops import system
from sparse_hess_jax._native import trial
from tests.helpers import needs_native, run_python

pytestmark = needs_native

# Imported first by every Python that is started, it makes this platform an untested one.
AS_IF_UNTESTED = """
from sparse_hess_jax._loops import system
system._UNTESTED, system._TESTED = system._UNTESTED + system._TESTED, ()
import sys
if "sparse_hess_jax._self_test" in sys.orig_argv:
    print(file=open({log!r}, "a"))
    from sparse_hess_jax._native import support
    {fault}
"""
PREPARE = """
    import jax, numpy as np, sparse_hess_jax as shj
    from tests.helpers import assert_close, chain
    x = np.linspace(0, 1, 9, dtype="float32")
    hess = shj.prepare_hessian(chain, x, route="kernels")
    assert_close(hess(x), jax.jit(jax.hessian(chain))(x), 1e-5)
    assert_close(shj.factor(4 * np.eye(9)).solve(x), x / 4, 1e-6)
    print(hess)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ("pass", "terms, native"),
        ("support._TEST = support._TEST.replace('add i32', 'sub i32')", "a wrong result"),
        ("support._TEST = support._TEST.replace('ptr %to\\n', 'ptr null\\n')", "with the code"),
    ],
)
def test_the_child_decides_once(fault, expected, tmp_path, as_users_run_it):
    log = tmp_path / "trials"
    (tmp_path / "sitecustomize.py").write_text(AS_IF_UNTESTED.format(log=str(log), fault=fault))
    search_path = [str(tmp_path), str(trial._PACKAGE.parent)]
    for _ in range(2):
        described = run_python(
            PREPARE,
            PYTHONPATH=os.pathsep.join(search_path),
            SPARSE_HESS_JAX_CACHE_DIR=str(tmp_path),
        )
        assert expected in described and ("in JAX as" in described) == (fault != "pass")
    assert log.read_text() == "\n"


@pytest.fixture
def verdict_of(monkeypatch, tmp_path):
    monkeypatch.setenv("SPARSE_HESS_JAX_CACHE_DIR", str(tmp_path))

    def verdict(code):
        monkeypatch.setattr(trial, "_COMMAND", ("-c", code))
        return trial.failure(), len(list(tmp_path.rglob("*.o")))

    return verdict


def test_a_child_that_hangs_has_failed(verdict_of, monkeypatch):
    monkeypatch.setattr(trial, "_MOST_SECONDS", 0.2)
    assert verdict_of("import time; time.sleep(60)") == ("it took over 0.2 s", 1)


@pytest.mark.skipif(sys.platform == "win32", reason="It has no signals.")
def test_a_child_that_is_stopped_leaves_no_verdict(verdict_of):
    assert verdict_of("import os; os.kill(os.getpid(), 9)") == ("it was stopped", 0)


def test_without_a_python_to_start_there_is_no_verdict(verdict_of, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "missing"))
    failure, verdicts = verdict_of("pass")
    assert failure and not verdicts
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    assert verdict_of("pass") == ("there is no Python to start", 0)


@pytest.mark.parametrize(
    ("name", "machine", "size", "expected"),
    [
        ("linux", "x86_64", 32, "_ZGVdN8vv_powf"),
        ("linux", "aarch64", 16, "_ZGVnN4vv_powf"),
        ("darwin", "arm64", 16, "_simd_pow_f4"),
        ("win32", "AMD64", 32, None),
    ],
)
def test_vector_math_has_each_systems_own_names(name, machine, size, expected, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", name)
        patch.setattr(system.platform, "machine", lambda: machine)
        patch.setattr(system, "vector_bytes", lambda: size)
        assert system.is_supported() and system.vector_math_name("pow", True, 2) == expected
