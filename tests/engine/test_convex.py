"""`convex=` against a dense `eigh` of each term's `jax.hessian`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparse_hess_jax as shj
from tests.helpers import assert_close, for_a_gpu

RNG = np.random.default_rng(0)
TETS = np.array([RNG.permutation(9)[:4] for _ in range(13)])
X = RNG.normal(size=(9, 3))
UNKNOWNS = (3 * TETS[..., None] + np.arange(3)).reshape(-1, 12)


def by_eigh(term, x, members, kind="clamp", *data):
    """Adds up the projected Hessians of `term(x[members[k]], *data[k])`, by distinct variables."""
    x, total = np.ravel(x).astype(float), np.zeros((np.size(x), np.size(x)))
    hessians = jax.jit(jax.vmap(jax.hessian(term)))(x[members], *data)
    for own, hessian in zip(members, np.asarray(hessians), strict=True):
        distinct = np.unique(own)
        spread = own[:, None] == distinct
        values, vectors = np.linalg.eigh(spread.T @ hessian @ spread)
        values = np.abs(values) if kind == "abs" else np.maximum(values, 0)
        total[np.ix_(distinct, distinct)] += vectors * values @ vectors.T
    return total


def gradient_of(u):
    return jnp.eye(3) + (u[..., 1:, :] - u[..., :1, :]) / 4


def volume_of(F):
    return jnp.sum(F[..., 0, :] * jnp.cross(F[..., 1, :], F[..., 2, :]), axis=-1)


def element(u):
    F = gradient_of(u.reshape(4, 3))
    return jnp.sum(F**2) / 2 + 5 * (volume_of(F) - 2) ** 2


def body(x, tets):
    return jax.vmap(element)(x[tets]).sum()


def dense(f, x, *args, convex="clamp", **options):
    return shj.prepare_hessian(f, x, args, convex=convex, **options)(x, *args).todense()


@pytest.mark.many_cases
@pytest.mark.parametrize("kind", ["clamp", "abs"])
@pytest.mark.parametrize(
    "options", [{}, {"native": False}, {"route": "terms"}, {"method": "vjp"}], ids=str
)
def test_it_matches_a_dense_eigh_of_each_term(kind, options):
    expected = by_eigh(element, X, UNKNOWNS, kind)
    assert np.linalg.eigvalsh(jax.hessian(body)(X, TETS).reshape(27, 27)).min() < -1
    assert_close(dense(body, X, TETS, convex=kind, **options), expected, 1e-12)


def in_one_array(x, tets):
    F = gradient_of(x[tets])
    return jnp.sum(jnp.sum(F**2, axis=(1, 2)) / 2 + 5 * (volume_of(F) - 2) ** 2)


def in_two_sums(x, tets):
    stretch = jnp.sum(gradient_of(x[tets]) ** 2) / 2
    return stretch + 5 * len(tets) * jnp.mean((volume_of(gradient_of(x[tets])) - 2) ** 2)


def by_products(x, tets):
    F = gradient_of(x[tets])
    excess = jnp.linalg.det(F) - 2
    return jnp.einsum("eij,eij->", F, F) / 2 + 5 * excess @ excess


def by_quadrature(x, tets):
    return jnp.einsum("q,eq->", jnp.full(5, 0.2), jax.vmap(element)(x[tets])[:, None] ** np.ones(5))


def by_scan(x, tets):
    return jax.lax.scan(lambda total, tet: (total + element(x[tet]), None), 0.0, tets)[0]


def in_python(x, tets):
    return sum(element(x[tet]) for tet in TETS)


def by_region(x, tets):
    energies = jax.vmap(element)(x[tets])
    return jax.ops.segment_sum(energies, np.arange(len(tets)) % 2, 2).sum()


@pytest.mark.many_cases
@pytest.mark.parametrize("route", ["kernels", "terms"])
@pytest.mark.parametrize(
    "f", [in_two_sums, in_one_array, by_products, by_quadrature, by_scan, in_python, by_region]
)
def test_an_element_is_projected_whole_however_it_is_spelled(f, route):
    assert_close(dense(f, X, TETS, route=route), by_eigh(element, X, UNKNOWNS), 1e-12)


@pytest.mark.many_cases
@pytest.mark.parametrize("count", [2, 1, 3, 40])
def test_the_number_of_elements_does_not_matter(count):
    tets = np.array([np.random.default_rng(k).permutation(9)[:4] for k in range(count)])
    unknowns = (3 * tets[..., None] + np.arange(3)).reshape(-1, 12)
    assert_close(dense(in_two_sums, X, tets), by_eigh(element, X, unknowns), 1e-12)


@pytest.mark.many_cases
@pytest.mark.parametrize("route", ["kernels", "terms"])
def test_other_sums_and_other_neighbours_are_other_terms(route):
    x, own = RNG.normal(size=40), np.arange(40)
    others = (own[:, None] + [1, 3, 7]) % 40

    def f(x):
        return jnp.sum(jnp.cos(x[own.repeat(3)].reshape(40, 3) * x[others])) + jnp.sum(x**4 - x**2)

    pairs = np.column_stack([own.repeat(3), others.ravel()])
    expected = by_eigh(lambda v: jnp.cos(v[0] * v[1]), x, pairs)
    expected += np.diag(np.maximum(12 * x**2 - 2, 0))
    assert_close(dense(f, x, route=route), expected, 1e-12)


@pytest.mark.many_cases
@pytest.mark.parametrize("route", ["kernels", "terms"])
def test_a_projection_fills_the_pattern(route):
    def term(v):
        return jnp.sin(v[0] * v[1]) + v[1] * v[2] ** 2

    def f(x):
        return jnp.sum(term([x[:-2], x[1:-1], x[2:]]))

    x, members = RNG.normal(size=12), np.arange(10)[:, None] + np.arange(3)
    hess = shj.prepare_hessian(f, x, convex="abs", route=route, triangle="lower")
    assert shj.detect_pattern(f, x) == shj.Pattern.banded(12, 1)
    assert hess.pattern == shj.Pattern.banded(12, 2)
    with pytest.raises(shj.PatternError, match="54 entries"):
        shj.prepare_hessian(f, x, convex="abs", route=route, max_entries=50)
    assert_close(hess.matrix(x).todense(), by_eigh(term, x, members, "abs"), 1e-12)


@pytest.mark.many_cases
@pytest.mark.parametrize("route", ["kernels", "terms"])
def test_a_term_may_read_a_variable_twice(route):
    def term(v, weight):
        return weight * jnp.sin(v[0] * v[1] + v[2] ** 2 * v[3])

    def f(x, members, weights):
        return weights @ jax.vmap(term, (0, None))(x[members], 1.0)

    x, members, weights = RNG.normal(size=5), RNG.integers(0, 5, (30, 4)), RNG.normal(size=30)
    expected = by_eigh(term, x, members, "clamp", weights)
    assert_close(dense(f, x, members, weights, route=route), expected, 1e-12)


def test_pinned_nodes_are_no_variables_of_a_term():
    def f(free):
        return body(jnp.asarray(X).at[3:].set(free), TETS)

    hessians, expected = jax.vmap(jax.hessian(element))(X.ravel()[UNKNOWNS]), np.zeros((18, 18))
    for own, hessian in zip(UNKNOWNS, np.asarray(hessians), strict=True):
        values, vectors = np.linalg.eigh(hessian[np.ix_(own >= 9, own >= 9)])
        free = own[own >= 9] - 9
        expected[np.ix_(free, free)] += vectors * np.maximum(values, 0) @ vectors.T
    assert_close(dense(f, X[3:]), expected, 1e-12)


def test_all_terms_may_share_a_parameter():
    def term(v):
        return jnp.cos(v[0] * v[1]) * v[2]

    x, members = RNG.normal(size=21), np.array([[k, k + 1, 20] for k in range(19)])
    actual = dense(lambda x: jnp.sum(term([x[:19], x[1:20], x[20]])), x)
    assert_close(actual, by_eigh(term, x, members), 1e-12)


def quadratic_forms(x, matrices):
    return jnp.sum(jax.vmap(lambda v, matrix: v @ matrix @ v)(x, matrices)) / 2


@pytest.mark.many_cases
@pytest.mark.parametrize("size", [5, 1, 2, 3, 12, 24])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_ties_zeros_and_far_scales(size, dtype):
    x, digits = np.ones((11, size), dtype), np.finfo(dtype).precision
    hess = shj.prepare_hessian(
        quadratic_forms, x, (np.ones((11, size, size), dtype),), convex="abs", route="kernels"
    )

    @settings(max_examples=25)
    @given(st.integers(0, 2**30), st.sampled_from([-1.9, 0, 1.9]), st.booleans())
    def agrees(seed, power, is_sparse):
        rng, scale = np.random.default_rng(seed), 10.0 ** (power * 2 * digits)
        values = rng.choice([-1, -1e-4, -1e-9, 0, 0, 1e-9, 1, 1], (11, 1, size))
        vectors = np.linalg.qr(rng.normal(size=(11, size, size)))[0]
        matrices = vectors * values @ vectors.swapaxes(1, 2)
        if is_sparse:
            matrices = np.round(2 * matrices + 2 * matrices.swapaxes(1, 2))
        values, vectors = np.linalg.eigh(matrices)
        actual = hess.values(x, (scale * matrices).astype(dtype)).reshape(matrices.shape) / scale
        error = np.abs(actual - vectors * np.abs(values[:, None]) @ vectors.swapaxes(1, 2))
        largest = np.abs(matrices).max(axis=(1, 2), keepdims=True)
        assert (error <= 30 * size * np.finfo(dtype).eps * largest).all()

    agrees()


def test_a_semidefinite_term_keeps_its_bits_and_nan_stays_in_its_term():
    roots = RNG.normal(size=(20, 6, 3))
    x, matrices = np.ones((20, 6)), roots @ roots.swapaxes(1, 2)
    hess = shj.prepare_hessian(quadratic_forms, x, (matrices,), convex="clamp")
    before = hess.values(x, matrices).reshape(20, 36)
    matrices[3], matrices[4, 0, 0], matrices[5, 1, 1] = -matrices[3], np.nan, np.inf
    after = hess.values(x, matrices).reshape(20, 36)
    np.testing.assert_array_equal(np.delete(after, [3, 4, 5], 0), np.delete(before, [3, 4, 5], 0))
    assert np.abs(after[3]).max() < 1e-13
    assert not np.isfinite(after[4]).all() and not np.isfinite(after[5]).all()


def test_float32_with_the_default_configuration():
    with jax.enable_x64(False):
        actual = np.asarray(dense(body, X.astype(np.float32), TETS))
    assert actual.dtype == np.float32
    assert_close(actual, by_eigh(element, X, UNKNOWNS), 2e-5)


@pytest.mark.slow
def test_a_term_without_a_kernel_is_probed():
    def term(v):
        return jnp.sum(jnp.sort(v * v[::-1] + v) ** 3 * jnp.arange(4))

    x = RNG.normal(size=9)
    hess = shj.prepare_hessian(lambda x: jax.vmap(term)(x[TETS]).sum(), x, convex="clamp")
    assert "term by term" in repr(hess) and "sort" in repr(hess)
    assert_close(hess(x).todense(), by_eigh(term, x, TETS), 1e-12)


@pytest.mark.slow
def test_contacts_that_change():
    def f(x, tets):
        return body(X + x, tets)

    hess = shj.prepare_hessian(f, 0 * X, (TETS,), convex="clamp", dynamic_argnums=1)
    unknowns = (3 * (8 - TETS[..., None]) + np.arange(3)).reshape(-1, 12)
    assert_close(hess(0 * X, 8 - TETS).todense(), by_eigh(element, X, unknowns), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["kernels", "terms"])
def test_transformations_and_copies(route):
    hess = shj.prepare_hessian(body, X, (TETS,), convex="abs", route=route)
    expected, step = hess.values(X, TETS), RNG.normal(size=X.shape)
    batch = jax.vmap(hess.values, (0, None))(X + 1e-6 * np.array([step, -step]), TETS)
    slope = jax.jvp(lambda x: hess.values(x, TETS), (X,), (step,))[1]
    assert_close(slope, (batch[0] - batch[1]) / 2e-6, 1e-6)
    pulled = jax.grad(lambda x: hess.values(x, TETS) @ expected)(X)
    assert_close(jnp.vdot(pulled, step), slope @ expected, 1e-9)
    hess.check(X, TETS)
    for copy in (pickle.loads(pickle.dumps(hess)), hess.tune(X, TETS)):
        assert "convex='abs'" in repr(copy)
        assert_close(jax.jit(lambda hess: hess.values(X, TETS))(copy), expected, 1e-12)
    value, gradient, _ = hess.value_grad_hessian(X, TETS)
    assert_close(value, body(X, TETS), 1e-12)
    assert_close(gradient, jax.grad(body)(X, TETS), 1e-12)


@pytest.mark.slow
def test_the_back_end_for_a_gpu():
    hess = for_a_gpu(shj.prepare_hessian, body, X, (TETS,), convex="clamp")
    assert_close(hess(X, TETS), by_eigh(element, X, UNKNOWNS), 1e-12)


@pytest.mark.many_cases
@pytest.mark.parametrize(
    "f",
    [
        lambda x: jax.nn.logsumexp(x),
        lambda x: jnp.sum(jnp.cos(x)) + jnp.sum(x) ** 2,
        lambda x: jnp.sum(jnp.sin(np.random.default_rng(0).normal(size=(70, 60)) @ x)),
        lambda x: jnp.sum(jnp.cos(jnp.sort(x) * jnp.cumsum(x))),
    ],
)
def test_an_objective_without_small_terms_is_refused(f):
    with pytest.raises(ValueError, match=r"sum of small terms.* at .*test_convex.py"):
        shj.prepare_hessian(f, RNG.normal(size=60), convex="clamp")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"convex": True}, "Unknown convex"),
        ({"convex": "psd"}, "'clamp'"),
        ({"convex": "abs", "route": "coloring"}, "only the sum"),
        ({"convex": "abs", "pattern": np.ones((27, 27))}, "only the sum"),
        ({"convex": "abs", "method": "centered"}, "only the sum"),
    ],
    ids=str,
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        shj.prepare_hessian(body, X, (TETS,), **options)


def test_laplace_refuses_it():
    with pytest.raises(ValueError, match="determinant of the exact Hessian"):
        shj.laplace(lambda u, theta: jnp.sum(u**2) * theta, np.ones(3), 1.0, convex="clamp")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["clamp", "abs"])
def test_newton_ends_at_a_true_minimum_and_differentiates_it_exactly(kind):
    def f(x, load):
        return body(x, TETS) + jnp.sum((x - load * X) ** 2)

    hess = shj.prepare_hessian(f, X, (1.0,), convex=kind)
    result = shj.newton(f, 5 * X[::-1], (1.0,), hessian=hess)
    exact = jax.hessian(f)(result.x, 1.0).reshape(27, 27)
    assert result.converged and np.abs(jax.grad(f)(result.x, 1.0)).max() < 1e-11
    assert np.abs(hess(result.x, 1.0).todense() - exact).max() > 0.01
    slope = jax.jacfwd(lambda load: shj.newton(f, result.x, (load,), hessian=hess).x)(1.0)
    assert_close(slope.ravel(), np.linalg.solve(exact, 2 * X.ravel()), 1e-7)


def test_newton_leaves_a_saddle_that_the_projection_hides():
    def f(x):
        return jnp.sum((x**2 - 1) ** 2)

    hess = shj.prepare_hessian(f, np.zeros(4), convex="abs")
    result = shj.newton(f, np.zeros(4), hessian=hess)
    assert result.converged and result.value < 1e-20
