"""Numba's cache must not outlive a change to anything that was compiled in."""

import shutil

import pytest

from tests.helpers import ROOT, run_python

LOOP = """
from .._base.host_loop import host_loop
from .._native.raw import entry_point
from . import passing

@host_loop
def loop():
    return passing.NUMBER

def function():
    return passing.NUMBER

print(loop(), entry_point(function).ctypes(), len(loop.stats.cache_hits))
"""


@pytest.mark.slow
def test_a_change_to_an_imported_file_compiles_again_and_no_other_does(tmp_path):
    package = tmp_path / "sparse_hess_jax"
    for folder in ("_base", "_native"):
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

    assert output(**files, layout="NUMBER = 1") == ["1", "1", "0"]
    assert output(unrelated="NUMBER = 3") == ["1", "1", "1"]
    assert output(layout="NUMBER = 2") == ["2", "2", "0"]
