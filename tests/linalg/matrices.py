import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj

TRIANGLES = ("full", "lower", "upper")


def engine_and_values(matrix, triangle="full"):
    pattern = shj.Pattern(matrix)
    hess = shj.sparse_hessian(jnp.sin, shj.color(pattern, effort=0), triangle=triangle)
    return hess, np.asarray(matrix[hess.rows, hess.cols])


def random_symmetric(rng, n, density, parts=1, block=1):
    """With `parts` components, nodes of `block` variables, and shuffled."""
    nodes = -(-n // block)
    part = rng.integers(parts, size=nodes)
    edges = np.triu(rng.random((nodes, nodes)) < density) & (part[:, None] == part)
    marks = np.kron(edges | edges.T | np.eye(nodes, dtype=bool), np.ones((block, block)))[:n, :n]
    numbers, order = rng.normal(size=(n, n)), rng.permutation(n)
    return (marks * (numbers + numbers.T))[order][:, order]
