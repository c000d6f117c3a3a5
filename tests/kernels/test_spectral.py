"""Eigenvalues and singular values inside a term, and the limits where they tie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from tests.helpers import (
    assert_close,
    assert_kernels_match_jax,
    dense_hessian,
    point,
    wholly_on_kernels,
)

RNG, EYE = np.random.default_rng(0), np.eye(3)
SHEAR, LAME = 0.7, 1.9


def singular_values(F):
    return jnp.linalg.svd(F, compute_uv=False)


def stretches(F):
    return jnp.sqrt(jnp.linalg.eigvalsh(F.mT @ F))


def by_values(strains):
    return SHEAR * jnp.sum(strains**2) + LAME / 2 * jnp.sum(strains.sum(axis=-1) ** 2)


def by_matrix_logarithm(F):
    squares, axes = jnp.linalg.eigh(F.mT @ F)
    strain = axes * jnp.log(squares)[:, None] @ axes.mT / 2
    return SHEAR * jnp.sum(strain**2) + LAME / 2 * jnp.sum(jnp.einsum("eii->e", strain) ** 2)


HENCKY = {
    "svd": lambda F: by_values(jnp.log(singular_values(F))),
    "eigvalsh": lambda F: by_values(jnp.log(stretches(F))),
    "svd with unused vectors": lambda F: by_values(jnp.log(jnp.linalg.svd(F)[1])),
    "eigh with unused vectors": lambda F: by_values(jnp.log(jnp.linalg.eigh(F.mT @ F)[0]) / 2),
}
PAIRINGS = [np.einsum(f"{pairs}->ijkl", EYE, EYE) for pairs in ("ij,kl", "ik,jl", "il,jk")]
ELASTICITY = np.tensordot([LAME, SHEAR, SHEAR], PAIRINGS, 1).reshape(9, 9)


def rotations(count, size=3):
    return np.linalg.qr(RNG.normal(size=(count, size, size)))[0]


@pytest.mark.many_cases
@pytest.mark.parametrize("spelling", HENCKY)
def test_henckys_energy_at_rest_gives_linear_elasticity(spelling):
    rest = np.tile(EYE, (2, 1, 1))
    hess = shj.prepare_hessian(HENCKY[spelling], rest)
    assert_close(hess(rest), np.kron(np.eye(2), ELASTICITY), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["svd", "eigvalsh"])
def test_so_it_does_as_jax_code_in_the_plane(spelling):
    rest, plane = np.tile(np.eye(2), (2, 1, 1)), [0, 1, 3, 4]
    hess = shj.prepare_hessian(HENCKY[spelling], rest, native=False)
    assert_close(hess(rest), np.kron(np.eye(2), ELASTICITY[plane][:, plane]), 1e-13)


@pytest.mark.slow
def test_so_do_its_forces_also_after_tune():
    forces, rest = jax.grad(HENCKY["svd"]), np.tile(EYE, (2, 1, 1))
    expected = np.kron(np.eye(2), ELASTICITY)
    assert_close(shj.prepare_jacobian(forces, rest)(rest), expected, 1e-13)
    hess = shj.sparse_hessian(forces, np.kron(np.eye(2), np.ones((9, 9)))).tune(rest)
    assert_close(hess(rest), expected, 1e-13)


@pytest.mark.slow
def test_a_matrix_logarithm_at_rest():
    rest = np.tile(EYE, (2, 1, 1))
    hess = shj.prepare_hessian(by_matrix_logarithm, rest)
    assert_close(hess(rest), np.kron(np.eye(2), ELASTICITY), 1e-4)


@pytest.mark.many_cases
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 3e-4)])
@pytest.mark.parametrize("values", [singular_values, stretches])
def test_every_gap_from_a_tie_to_a_wide_one_at_any_scale(values, dtype, tolerance):
    """The sum of the sixth powers of the values is a polynomial, which JAX differentiates."""

    def polynomial(F):
        return jnp.trace(jnp.linalg.matrix_power(F.T @ F, 3))

    gaps = [0, *10.0 ** np.arange(-16, 0.1, 0.5)]
    spectra = np.array([[1, 1 + gap, third] for gap in gaps for third in (1, 1 - gap / 2, 0.5)])
    count = len(spectra)
    F = (rotations(count) * spectra[:, None] @ rotations(count)).astype(dtype)
    expected = np.ravel(jax.jit(jax.vmap(jax.hessian(polynomial)))(F.astype(float)))
    with jax.enable_x64(dtype == "float64"):
        hess = wholly_on_kernels(lambda F: jnp.sum(values(F) ** 6), F)
        for scale in (2.0**-12, 1, 2.0**12):
            errors = abs(np.float64(hess.values(scale * F)) / scale**4 - expected)
            sizes = abs(expected).reshape(count, -1).max(axis=1)
            assert (errors.reshape(count, -1).max(axis=1) <= tolerance * sizes).all()


def polar_distance(F):
    left, _, right = jnp.linalg.svd(F, full_matrices=False)
    return jnp.sum(jnp.sin(F - left @ right))


def projection(F):
    values, vectors = jnp.linalg.eigh(F + F.mT)
    return jnp.sum(jnp.sin(vectors * jax.nn.softplus(values)[:, None] @ vectors.mT))


APART = {
    "the largest value": ((3, 3), lambda F: jnp.sum(singular_values(F)[:, 0] ** 3)),
    "the least eigenvalue": ((2, 2), lambda F: jnp.sum(jnp.linalg.eigvalsh(F)[:, 0] ** 3)),
    "tall": ((3, 2), lambda F: jnp.sum(jnp.sin(singular_values(F)) * np.array([1, 2]))),
    "wide": ((2, 3), lambda F: jnp.sum(jnp.sin(singular_values(F)) * np.array([1, 2]))),
    "a rotation": ((3, 3), polar_distance),
    "a tall rotation": ((3, 2), polar_distance),
    "a wide rotation": ((2, 3), polar_distance),
    "a function of a matrix": ((2, 2), projection),
    "a Jacobian": ((3, 3), lambda F: jnp.matmul(*jnp.linalg.svd(F)[::2]).ravel()),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("name", APART)
def test_values_that_are_apart_give_what_jax_gives(name):
    shape, f = APART[name]
    F = point(5 * np.prod(shape)).reshape(5, *shape)
    assert_kernels_match_jax(f, F, natives=[True, False][: 1 + (shape == (2, 2))], tolerance=1e-9)


def test_a_function_with_a_kink_at_the_tie_gets_no_limit():
    x = np.stack([np.eye(2), np.diag([1.0, 2])])
    values = wholly_on_kernels(lambda F: jnp.linalg.eigvalsh(F)[:, 0].sum(), x).values(x)
    assert not np.isfinite(values[:16]).all() and np.isfinite(values[16:]).all()


def test_singular_huge_and_nan_matrices():
    F = np.stack([np.zeros((3, 3)), np.ones((3, 3)), np.diag([1e120, 1, 1e-120]), np.nan * EYE])
    values = wholly_on_kernels(lambda F: jnp.sum(singular_values(F) ** 2), F).values(F)
    assert_close(values[: 3 * 81].reshape(3, 9, 9), np.tile(2 * np.eye(9), (3, 1, 1)), 1e-12)
    assert np.isnan(values[3 * 81 :]).all()


@pytest.mark.slow
def test_the_hessian_has_derivatives_of_its_own():
    f, F = HENCKY["svd"], point(8).reshape(2, 2, 2)
    hess = wholly_on_kernels(f, F)
    weights = point(hess.cols.size)

    def of_jax(F):
        return dense_hessian(f)(F).reshape(8, 8)[hess.rows, hess.cols] @ weights

    assert_close(jax.grad(lambda F: hess.values(F) @ weights)(F), jax.grad(of_jax)(F), 1e-9)
