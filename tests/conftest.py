import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

from sparse_hess_jax._optimize import memory
from sparse_hess_jax._program.interpreter import interpreter

jax.config.update("jax_enable_x64", True)
os.environ.setdefault("MPLBACKEND", "Agg")
# An internal error must fail a test, and not merely lead to a slower route.
os.environ["SPARSE_HESS_JAX_STRICT"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run the suite of `make test`")
    parser.addoption("--not-quick", action="store_true", help="run what `make test` leaves out")
    parser.addoption(
        "--always-compile", action="store_true", help="let XLA run small problems too, not NumPy"
    )


def pytest_collection_modifyitems(config, items):
    """With `--quick`, leaves out the slow tests, and all but one case of those with many."""
    if not (config.getoption("--quick") or config.getoption("--not-quick")):
        return
    kept, dropped, started = [], [], set()
    for item in items:
        is_later_case = item.get_closest_marker("many_cases") and item.function in started
        (dropped if is_later_case or item.get_closest_marker("slow") else kept).append(item)
        started.add(item.function)
    if config.getoption("--not-quick"):
        kept, dropped = dropped, kept
    items[:] = kept
    config.hook.pytest_deselected(items=dropped)


@pytest.fixture(autouse=True, scope="module")
def quick_collections():
    """JAX's caches grow to millions of objects, which every full collection would walk."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def compiles_if_asked(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("--always-compile"):
            patch.setattr(interpreter, "_MOST_SHARE", 0)
        yield


@pytest.fixture(autouse=True)
def nothing_remembered(monkeypatch):
    """A preparation from another test would hide what this one patches or counts."""
    monkeypatch.setattr(memory, "_memories", ())


@pytest.fixture
def shared_data():
    return Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture
def as_users_run_it(monkeypatch):
    """Without strict mode."""
    monkeypatch.delenv("SPARSE_HESS_JAX_STRICT")
