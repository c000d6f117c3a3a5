"""Compiled loops are kept on disk, but must not outlive a change to what was compiled in."""

import shutil

import pytest

from sparse_hess_jax._loops import disk_cache
from tests.helpers import ROOT, run_python

LOOP = """
import logging
from .._loops.host_loop import entry_point, host_loop
from .._loops.marks import compilable
from . import passing
from .helper import doubled

@host_loop
def loop():
    return passing.NUMBER

@compilable
def function():
    return doubled(passing.NUMBER)

compiled = []
logging.getLogger("sparse_hess_jax").info = lambda *_: compiled.append(None)
print(loop(), entry_point(function).ctypes(), len(compiled))
"""
HELPER = """
from .._loops.marks import inlined

@inlined
def doubled(number):
    return 2 * number
"""


@pytest.mark.slow
def test_a_change_to_a_constant_or_a_callee_compiles_again_and_no_other_does(tmp_path):
    package = tmp_path / "sparse_hess_jax"
    for folder in ("_base", "_loops"):
        source = ROOT / package.name / folder
        shutil.copytree(source, package / folder, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "trial").mkdir()
    files = {"__init__": "", "loop": LOOP, "passing": "from .layout import NUMBER"}
    (package / "__init__.py").touch()

    def output(**changes):
        for name, text in changes.items():
            (package / "trial" / f"{name}.py").write_text(text)
        code = f"import sys; sys.path[0] = {str(tmp_path)!r}; import sparse_hess_jax.trial.loop"
        return run_python(code, PYTHONDONTWRITEBYTECODE="1").split()

    assert output(**files, helper=HELPER, layout="NUMBER = 1") == ["1", "2", "2"]
    assert output(unrelated="NUMBER = 3") == ["1", "2", "0"]
    assert output(layout="NUMBER = 2") == ["2", "4", "2"]
    assert output(helper=HELPER.replace("2 *", "3 *")) == ["2", "6", "1"]
    assert len(list(package.rglob("*.o"))) == 2


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Stands in for the package's folder, with the user's cache at `folder / "home"`."""
    for name in disk_cache._VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(disk_cache, "_HERE", tmp_path)
    return tmp_path


def code(built, version=b"1"):
    return disk_cache.cached("loop", version, lambda: built)


@pytest.mark.parametrize(
    "damage", [lambda stored: b"", lambda stored: stored[:-1], lambda stored: stored[:-1] + b"?"]
)
def test_a_damaged_file_is_replaced(folder, damage):
    assert code(b"first") == code(b"unused") == b"first"
    (path,) = folder.rglob("*.o")
    path.write_bytes(damage(path.read_bytes()))
    assert code(b"second") == code(b"unused") == b"second"


def test_a_read_only_installation_uses_the_users_folder_or_none(folder):
    # A file in a folder's place stops even root from writing there.
    (folder / "__pycache__").touch()
    assert code(b"first") == code(b"unused") == b"first"
    shutil.rmtree(folder / "home")
    (folder / "home").touch()
    assert (code(b"second"), code(b"third")) == (b"second", b"third")


@pytest.mark.parametrize("name", ["SPARSE_HESS_JAX_CACHE_DIR", "NUMBA_CACHE_DIR"])
def test_a_chosen_folder_is_the_only_one(folder, monkeypatch, name):
    code(b"elsewhere")
    monkeypatch.setenv(name, str(folder / "chosen"))
    assert code(b"first") == b"first" and len(list((folder / "chosen").rglob("*.o"))) == 1
