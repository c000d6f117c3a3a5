"""Every operation on random matrices. Errors are measured against the condition number."""

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import sparse_hess_jax as shj
from tests.helpers import assert_close
from tests.linalg.matrices import TRIANGLES, engine_and_values, random_symmetric

pytestmark = pytest.mark.filterwarnings("ignore:.*saves little")


@pytest.mark.slow
@given(
    n=st.integers(2, 150),
    density=st.sampled_from([0.0, 0.02, 0.1, 1.0]),
    parts=st.sampled_from([1, 3]),
    block=st.sampled_from([1, 3]),
    seed=st.integers(0, 10**6),
    dtype=st.sampled_from(["float64", "float32"]),
)
@example(n=1, density=0.0, parts=1, block=1, seed=0, dtype="float64")
@example(n=1, density=0.0, parts=1, block=1, seed=1, dtype="float32")
@example(n=150, density=0.1, parts=3, block=3, seed=2, dtype="float64")
@example(n=120, density=0.04, parts=1, block=1, seed=3, dtype="float32")
@settings(max_examples=10)
def test_every_operation(n, density, parts, block, seed, dtype):
    rng, eps = np.random.default_rng(seed), np.finfo(dtype).eps
    base, key = random_symmetric(rng, n, density, parts, block), jax.random.key(seed)
    hess, _ = engine_and_values(base, TRIANGLES[seed % 3])
    least, size = np.linalg.eigvalsh(base)[0], np.linalg.norm(base, 2)

    @jax.jit
    def everything(values, b):
        return {
            **{s: shj.solve(hess, values, b, solver=s) for s in ("direct", "cg", "indefinite")},
            "logdet": jax.value_and_grad(lambda values: shj.logdet(hess, values))(values),
            "diagonal": shj.inverse_diagonal(hess, values),
            "entries": shj.inverse_entries(hess, values),
            "draw": shj.sample_normal(key, hess, values),
        }

    # Plain, badly scaled, and nearly singular. Powers of two scale without rounding.
    reach = np.finfo(dtype).maxexp // 6
    for gap, spread in [(0.1, 0), (0.1, reach), (eps**0.6, 0)]:
        matrix = (base + (gap * size - least) * np.eye(n)).astype(dtype).astype(float)
        scale, b = 2.0 ** rng.integers(-spread, spread + 1, n), rng.normal(size=n).astype(dtype)
        both, inverse = scale[hess.rows] * scale[hess.cols], np.linalg.inv(matrix)
        found = everything(
            (matrix[hess.rows, hess.cols] * both).astype(dtype), (scale * b).astype(dtype)
        )
        assert {leaf.dtype.name for leaf in jax.tree.leaves(found)} == {dtype}

        # The factor is in float64, and only the results are rounded to the dtype.
        tolerance = 20 * (eps + n * np.linalg.cond(matrix) * np.finfo(float).eps)
        for solver in ("direct", "indefinite"):
            assert_close(found[solver] * scale, inverse @ b, tolerance)
        if gap == 0.1:
            assert_close(found["cg"] * scale, inverse @ b, 100 * eps**0.75)
        logdet, slope = found["logdet"]
        expected = np.linalg.slogdet(matrix)[1] + 2 * np.log(scale).sum()
        assert abs(logdet - expected) <= tolerance * max(1, abs(expected))
        twice = 1 + (hess.triangle != "full") * (hess.rows != hess.cols)
        for entries in (found["entries"], slope / twice):
            assert_close(entries * both, inverse[hess.rows, hess.cols], tolerance)
        assert_close(found["diagonal"] * scale**2, np.diag(inverse), tolerance)
        # A draw's energy is that of the standard normals behind it.
        draw, white = np.asarray(found["draw"], float) * scale, jax.random.normal(key, (n,), dtype)
        assert_close(draw @ matrix @ draw, np.sum(np.asarray(white, float) ** 2), eps**0.3)
