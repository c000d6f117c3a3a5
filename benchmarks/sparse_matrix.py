"""Sums and products of `SparseMatrix` inside `jit` beside SciPy's, and `"lu"` beside `splu`."""

import operator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sparse_hess_jax as shj

from .measure import race, table, timed
from .workloads import grid_laplacian


def _pairs() -> dict[str, tuple[sp.csr_array, sp.csr_array]]:
    """Square matrices of different structures, so that no sum is only a sum of values."""
    pairs = {}
    for side, dimensions in ((30, 2), (100, 2), (500, 2), (40, 3)):
        grid = grid_laplacian(side, dimensions)
        shifted = sp.diags_array([1.0, 2, 3], offsets=[-2, 0, 3], shape=grid.shape, format="csr")
        pairs[f"grid, {side}{'²³'[dimensions - 2]}"] = grid, sp.csr_array(grid @ shifted)
    for n, each in ((100_000, 5), (5_000, 60)):
        random = partial(sp.random_array, (n, n), density=each / n, format="csr")
        pairs[f"random, {n:,} rows of {each}"] = random(rng=0), random(rng=1)
    return pairs


def arithmetic() -> str:
    rows = []
    for name, (first, second) in _pairs().items():
        second.sort_indices()
        ours, row = (shj.SparseMatrix(first), shj.SparseMatrix(second)), [name]
        for operation in (operator.add, operator.matmul):
            compiled = partial(jax.jit(operation), *ours)
            result, first_call = timed(compiled)
            assert abs(result.to_scipy() - operation(first, second)).max() < 1e-12
            times = race({"ours": compiled, "SciPy": partial(operation, first, second)})
            row += [first_call, 1e3 * times["ours"], times["ours"] / times["SciPy"]]
        rows.append(row)
    columns = [
        f"{name}, {c}" for name in ("sum", "product") for c in ("first call, s", "ms", "over SciPy")
    ]
    return table(["", *columns], rows)


def unsymmetric() -> str:
    rows, solve = [], jax.jit(lambda A, b: shj.factor(A, "lu").solve(b))
    for side, dimensions in ((100, 2), (400, 2), (25, 3)):
        grid = grid_laplacian(side, dimensions)
        matrix, b = (
            sp.csc_array(grid + 0.5 * (sp.triu(grid) - sp.tril(grid))),
            np.ones(side**dimensions),
        )
        calls = {
            "ours": partial(solve, shj.SparseMatrix(matrix), jnp.asarray(b)),
            "splu": partial(lambda matrix, b: splu(matrix).solve(b), matrix, b),
        }
        np.testing.assert_allclose(calls["ours"](), calls["splu"]())
        times = race(calls, 2)
        rows.append([f"grid, {side}{'²³'[dimensions - 2]}", *(1e3 * t for t in times.values())])
    return table(["ms", '`"lu"`', "splu"], rows)


TABLES = {"arithmetic": arithmetic, "unsymmetric": unsymmetric}
