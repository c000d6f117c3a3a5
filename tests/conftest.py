import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture(autouse=True, scope="module")
def quick_collections():
    """JAX's caches grow to millions of objects, which every full collection would walk."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def shared_data():
    return Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture
def as_users_run_it(monkeypatch):
    """Without strict mode."""
    monkeypatch.delenv("SPARSE_HESS_JAX_STRICT")
