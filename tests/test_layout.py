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
def test_a_first_hessian_loads_no_solver():
    code = """
import sys, jax.numpy as jnp, sparse_hess_jax as shj
shj.prepare_hessian(lambda x: jnp.sum(jnp.diff(x) ** 4), jnp.arange(5.0)).values(jnp.ones(5))
print(*{"scipy.optimize", "scipy.linalg", "jax.experimental.sparse"} & set(sys.modules))
shj.laplace
print(*{"scipy.optimize"} & set(sys.modules))
"""
    assert run_python(code).split() == []


@pytest.mark.slow
def test_names_can_be_loaded_inside_a_trace():
    """A module that built a JAX array while it was imported would keep a tracer."""
    code = """
import jax, jax.numpy as jnp, sparse_hess_jax as shj
f, x = lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(3)
hess = shj.prepare_hessian(f, x)

def first_use(x):
    for name in dir(shj):
        getattr(shj, name)
    return shj.newton(f, x).x + hess(x).todense()[0, 1]

with jax.checking_leaks():
    print(jnp.allclose(jax.jit(first_use)(x), 1), set(shj.__all__) <= set(dir(shj)))
print(jnp.allclose(shj.newton(f, x).x, 1), hasattr(shj, "no_such_name"))
"""
    assert run_python(code).split() == ["True", "True", "True", "False"]
