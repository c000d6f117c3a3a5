"""What imports what. The import check of `make lint` must be able to fail."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT, run_python


@pytest.mark.many_cases
@pytest.mark.parametrize(
    ("module", "line", "passes"),
    [
        ("_optimize/descent.py", "from .._pattern import Pattern", True),
        ("_pattern/graph.py", "from .._coloring import color", False),
        ("_probing/schemes.py", "from .._engine import SparseHessian", False),
        ("_linalg/cg.py", "from .._engine import SparseHessian", False),
        ("_kernels/graph/nodes.py", "from ..unroll import arrays", False),
        ("_loose.py", "", False),
    ],
)
def test_an_import_that_points_the_wrong_way_is_caught(module, line, passes, tmp_path):
    package = tmp_path / "sparse_hess_jax"
    shutil.copytree(ROOT / package.name, package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    with (package / module).open("a") as file:
        print(line, file=file)
    command = [shutil.which("lint-imports", path=Path(sys.executable).parent), "--no-cache"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert (result.returncode == 0) == passes
    assert ("BROKEN" in result.stdout) != passes


@pytest.mark.slow
def test_the_optimizers_of_scipy_are_loaded_only_for_fits():
    code = "import sys, sparse_hess_jax; print(*{'scipy.optimize'} & set(sys.modules))"
    assert run_python(code).split() == []
