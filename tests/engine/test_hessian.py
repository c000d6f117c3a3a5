from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

import sparse_hess_jax as shj
from benchmarks import workloads
from tests.helpers import (
    KINDS,
    ORDERINGS,
    TOLERANCE,
    assert_close,
    chain,
    dense_hessian,
    objective_with,
    patterns,
    point,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*saves little over a dense Hessian")
BAND = shj.Pattern.banded(6, 1)


@cache
def small(name):
    w = workloads.SMALL[name]()
    return w, jax.jit(jax.hessian(w.f))(w.x, *w.args)


def assert_matches(name, method, coloring, ordering):
    w, expected = small(name)
    options = {"method": method, "coloring": coloring, "ordering": ordering}
    matrix = np.asarray(
        shj.sparse_hessian(jax.grad(w.f), w.pattern, **options)(w.x, *w.args).todense()
    )
    assert_close(matrix, expected, TOLERANCE[method])
    np.testing.assert_array_equal(matrix, matrix.T)


@pytest.mark.many_cases
@pytest.mark.parametrize("name", workloads.SMALL)
@pytest.mark.parametrize("method", TOLERANCE)
def test_every_method_and_coloring_on_the_workloads(name, method):
    # Each coloring meets each workload and each method. The test below runs the full product.
    i, j = list(workloads.SMALL).index(name), list(TOLERANCE).index(method)
    assert_matches(name, method, KINDS[(i + j) % len(KINDS)], ORDERINGS[i % len(ORDERINGS)])


@pytest.mark.slow
@pytest.mark.parametrize("name", workloads.SMALL)
@pytest.mark.parametrize("method", TOLERANCE)
@pytest.mark.parametrize("coloring", KINDS)
def test_every_ordering_as_well(name, method, coloring):
    for ordering in ORDERINGS:
        assert_matches(name, method, coloring, ordering)


@pytest.mark.slow
@given(patterns(25), *map(st.sampled_from, (list(TOLERANCE), KINDS, ORDERINGS)))
@settings(max_examples=30)
def test_random_patterns(pattern, method, coloring, ordering):
    f, x = objective_with(pattern), point(pattern.n)
    options = {"method": method, "coloring": coloring, "ordering": ordering}
    hess = shj.sparse_hessian(jax.grad(f), pattern, **options)
    assert_close(hess.to_scipy(hess.values(x)), jax.jit(jax.hessian(f))(x), TOLERANCE[method])


@pytest.mark.many_cases
@pytest.mark.parametrize("coloring", ["star", "acyclic", "triangular"])
@pytest.mark.parametrize(
    ("f", "pattern"),
    [
        (lambda x: jnp.sum(x**3), [[1]]),
        (lambda x: jnp.sum(jnp.exp(x)), np.zeros((5, 5))),
        (lambda x: jnp.sum(x**2) ** 2, np.ones((5, 5))),
        (lambda x: chain(x[:-1]), shj.Pattern.from_coords([1, 2, 3], [0, 1, 2], 5)),
        (lambda x: jnp.sum(x * jnp.roll(x, 1)), np.roll(np.eye(7), 1, axis=0)),
        (lambda x: jnp.sum(x), np.eye(3)),
    ],
    ids=["one variable", "diagonal", "full", "unused last", "no diagonal given", "linear"],
)
def test_edge_cases(f, pattern, coloring):
    hess = shj.sparse_hessian(jax.grad(f), pattern, coloring=coloring)
    x = point(hess.pattern.n)
    assert_close(hess(x), dense_hessian(f)(x))
    hess.check(x)


@pytest.mark.many_cases
@pytest.mark.parametrize("method", ["jvp", "centered"])
@pytest.mark.parametrize(
    ("triangle", "keep"), [("full", np.asarray), ("lower", np.tril), ("upper", np.triu)]
)
def test_every_form_of_the_result_agrees(triangle, keep, method):
    hess = shj.sparse_hessian(jax.grad(chain), BAND, triangle=triangle, method=method)
    x = point(6)
    expected = keep(dense_hessian(chain)(x))
    gradient, matrix = hess.grad_and_hessian(x)
    assert isinstance(matrix, BCOO)
    assert matrix.indices_sorted and matrix.unique_indices and hess.triangle == triangle
    np.testing.assert_array_equal(matrix.indices, np.argwhere(expected))
    np.testing.assert_array_equal([hess.rows, hess.cols], np.nonzero(expected))
    np.testing.assert_array_equal(np.diff(hess.indptr), np.count_nonzero(expected, axis=1))
    assert_close(gradient, jax.grad(chain)(x))
    assert_close(hess.values(x), expected[hess.rows, hess.cols], TOLERANCE[method])
    for form in (matrix, hess(x), hess.to_scipy(hess.values(x)), hess.to_scipy(matrix)):
        assert_close(form, expected, TOLERANCE[method])


def test_a_coloring_is_used_as_given():
    coloring = shj.Coloring(BAND, np.arange(6) % 2, "acyclic")
    hess = shj.sparse_hessian(jax.grad(chain), coloring)
    assert hess.coloring is coloring and hess.pattern is BAND
    assert "acyclic coloring, 2 probes" in repr(hess)
    assert_close(hess(point(6)), dense_hessian(chain)(point(6)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "central"}, "'jvp', 'vjp', 'forward', 'centered', 'complex_step'"),
        ({"coloring": "greedy"}, "'star', 'restricted_star'"),
        ({"ordering": "degree"}, "'natural', 'largest_first'"),
        ({"triangle": "L"}, "'full', 'lower', 'upper'"),
        ({"batch_size": 0}, "at least 1"),
        ({"batch_size": "all"}, "'auto'"),
        ({"method": "forward", "step": 0}, "step must be positive"),
        ({"method": "forward", "step": [1e-8] * 5 + [0]}, "step must be positive"),
        ({"method": "forward", "typical_x": np.nan}, "typical_x must be positive"),
        ({"method": "forward", "step": [1e-8] * 2}, "each of the 6 variables"),
        ({"step": 1e-6}, "is exact"),
        ({"argnums": (0, 0)}, "argnums"),
        ({"mesh": jax.devices()}, "Mesh"),
    ],
)
def test_bad_options_name_the_remedy(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        shj.sparse_hessian(jax.grad(chain), BAND, **options)


@pytest.mark.parametrize("method", TOLERANCE)
@pytest.mark.parametrize(
    ("grad", "x", "message"),
    [
        (jax.grad(chain), np.ones(5), "x has size 5.*6 variables"),
        (jax.grad(chain), np.arange(6), "floating-point.*int"),
        (jax.grad(chain), np.ones(6, complex), "real floating-point"),
        (chain, np.ones(6), "seems to be the objective.*jax.grad"),
        (lambda x: x[1:], np.ones(6), r"gradient must have.*\(5,\)"),
        (lambda x: x.T, np.ones((2, 3)), r"gradient must have.*\(3, 2\)"),
        (lambda x: (x, 1.0), np.ones(6), "has_aux=True"),
        (lambda x: np.sin(x), np.ones(6), "host_gradient"),
    ],
)
def test_bad_calls_name_the_remedy(grad, x, message, method):
    with pytest.raises((TypeError, ValueError), match=message):
        shj.sparse_hessian(grad, BAND, method=method)(x)


def test_other_misuse():
    with pytest.raises(TypeError, match="order is"):
        shj.sparse_hessian(BAND, jax.grad(chain))
    with pytest.raises(ValueError, match="already a star coloring"):
        shj.sparse_hessian(jax.grad(chain), shj.color(BAND), coloring="acyclic")
    with pytest.raises(ValueError, match="16 stored entries"):
        shj.sparse_hessian(jax.grad(chain), BAND).to_scipy(np.ones(6))
