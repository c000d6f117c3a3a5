"""`prepare_hessian` compares its result with true products. A false warning fails any test."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from benchmarks import workloads
from sparse_hess_jax._detection import walk
from sparse_hess_jax._engine import self_check
from sparse_hess_jax._engine.check_result import CheckResult
from sparse_hess_jax._engine.routes.kernels import KernelRoute
from sparse_hess_jax._kernels.assembly import Assembler, HessianAssembler
from tests.helpers import assert_close, chain, dense_hessian, point, run_python

N = 200
BAND, ZERO = shj.Pattern.banded(N, 1), np.zeros(N)


@pytest.fixture
def verdicts(monkeypatch):
    """What each attempt found, so that silence cannot come from a check that did not run."""
    found, attempt = [], self_check._confirmed_faults
    monkeypatch.setattr(
        self_check, "_confirmed_faults", lambda *a: found.append(attempt(*a)) or found[-1]
    )
    return found


def test_a_broken_detection_rule_is_caught(monkeypatch):
    monkeypatch.setitem(walk.RULES, "tanh", walk.RULES["neg"])
    with pytest.warns(UserWarning, match=r"lacks entries.*\(150, 7\).*misread") as caught:
        shj.prepare_hessian(lambda x: chain(x) + jnp.tanh(x[150] + x[7]), ZERO)
    assert caught[0].filename == __file__


def test_a_broken_route_is_caught(monkeypatch):
    monkeypatch.setattr(HessianAssembler, "takes", Assembler.takes)
    with pytest.warns(UserWarning, match="wrong in entries"):
        shj.prepare_hessian(lambda x: jnp.cosh(jnp.diff(x)).sum(), ZERO, route="terms")


def test_a_custom_rule_that_is_no_derivative_is_caught():
    product = jax.custom_jvp(lambda a, b: a * b)
    product.defjvp(lambda p, t: (p[0] * p[1], t[0] * p[1] + 2 * p[0] * t[1]))
    with pytest.warns(UserWarning, match="wrong in entries.*custom derivative rule"):
        shj.prepare_hessian(lambda x: product(x[1:], x[:-1]).sum(), ZERO)


@pytest.mark.many_cases
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("options", [{}, {"coloring": "acyclic"}, {"method": "vjp"}])
@pytest.mark.parametrize("weights", [np.zeros(2), np.array([1.0, 0])])
def test_an_entry_that_zeros_hide_is_missed_from_a_given_pattern(dtype, options, weights):
    def f(x, weights):
        return chain(x) + weights[1] * jnp.exp(x[150] + 3 * x[7])

    x, args = ZERO.astype(dtype), (weights.astype(dtype),)
    with pytest.warns(UserWarning, match=r"\(150, 7\).*drop pattern="):
        shj.prepare_hessian(f, x, args, pattern=BAND, **options)
    shj.prepare_hessian(f, x, args, pattern=BAND, check=False, **options)


def test_a_missing_entry_is_found_beside_a_variable_outside_its_domain():
    def f(x):
        return chain(x[1:]) + jnp.sqrt(x[0] - 5) + jnp.exp(x[150] + 3 * x[7])

    with pytest.warns(UserWarning, match=r"\(150, 7\)"):
        shj.prepare_hessian(f, ZERO, pattern=BAND)


@pytest.mark.many_cases
@pytest.mark.parametrize("name", workloads.SMALL)
@pytest.mark.parametrize("method", ["jvp", "forward"])
def test_the_workloads_in_float32_pass(name, method, verdicts):
    with jax.enable_x64(False):
        w = workloads.SMALL[name]()
        shj.prepare_hessian(w.f, w.x, w.args, method=method)
    assert verdicts == [CheckResult()]


def in_single(x):
    return chain(x.astype("float32")).astype(float)


QUIET = {
    "kinks": (lambda x: jnp.sum(jnp.abs(jnp.diff(x)) ** 3 + jax.nn.relu(x[1:]) ** 2), ZERO, {}),
    "kinks under differences": (
        lambda x: jnp.sum(jax.nn.relu(jnp.diff(x)) ** 2),
        ZERO,
        {"method": "centered", "step": 1e-2},
    ),
    "edge of the domain": (lambda x: jnp.sum(x**1.5) + chain(x), ZERO, {}),
    "its other edge": (lambda x: jnp.sum((-x) ** 1.5) + chain(x), ZERO, {}),
    "partly outside it": (lambda x: jnp.sum(jnp.sqrt(x)) + chain(x), point(N), {}),
    "narrow domain": (lambda x: -jnp.log(1e-6 - (x - 1) ** 2).sum() + chain(x), ZERO + 1, {}),
    "less precision inside": (in_single, point(N), {}),
    "cancellation": (lambda x: jnp.sum(jnp.log(jnp.exp(jnp.diff(x)))), point(N), {}),
    "all scales": (lambda x: chain(x * np.logspace(-8, 8, N)), point(N), {"coloring": "acyclic"}),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("case", QUIET)
def test_no_false_warning(case, verdicts):
    f, x, options = QUIET[case]
    shj.prepare_hessian(f, x, **options)
    assert verdicts[-1] == CheckResult()


def test_the_zeros_of_a_matrix_may_be_a_given_pattern(verdicts):
    matrix = BAND.to_scipy().toarray() * 1.0
    shj.prepare_hessian(lambda x, a: x @ a @ x, ZERO, (matrix,), pattern=BAND)
    assert verdicts == [CheckResult()]


def test_where_nothing_can_be_compared_it_says_so():
    with pytest.warns(UserWarning, match="could not be checked.*not finite.*check=False") as caught:
        shj.prepare_hessian(lambda x: jnp.sum(jnp.sqrt(x)), ZERO - 1)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="Jacobian could not be checked"):
        shj.prepare_jacobian(jnp.sqrt, ZERO - 1)
    with pytest.warns(UserWarning, match="could not be checked.*raised"):
        shj.prepare_hessian(lambda x, scale: scale * chain(x), None, pattern=BAND)


def test_inside_a_transformation_it_is_skipped(verdicts):
    jax.jit(lambda: shj.prepare_hessian(chain, ZERO, pattern=np.eye(N)).values(ZERO))()
    jax.grad(lambda s: shj.prepare_hessian(lambda x: s * chain(x), ZERO).values(ZERO)[0])(2.0)
    assert not verdicts


FAULTS = {
    "wrong in entries": lambda values: values.at[4].multiply(1.01),
    "NaN or infinite in entries": lambda values: values.at[4].set(np.nan),
    "NaN or infinite": lambda values: values * np.inf,
    "raised.*NameError": lambda values: values + undefined,  # noqa: F821
}


def break_kernels(monkeypatch, fault):
    evaluate = KernelRoute.evaluate
    monkeypatch.setattr(
        KernelRoute, "evaluate", lambda *a: (FAULTS[fault](evaluate(*a)[0]), evaluate(*a)[1])
    )


def scaled_chain(x, k):
    return k * chain(x)


@pytest.mark.many_cases
@pytest.mark.parametrize("fault", FAULTS)
def test_kernels_that_fail_the_check_give_way_to_probing(fault, monkeypatch, as_users_run_it):
    break_kernels(monkeypatch, fault)
    x = point(N)
    expected = dense_hessian(chain)(x)
    with pytest.warns(UserWarning, match=f"{fault}.*now found by probing") as caught:
        hess = shj.prepare_hessian(scaled_chain, x, (1,))
    assert len(caught) == 1 and "'kernels' failed the check" in repr(hess)
    for engine in (hess, pickle.loads(pickle.dumps(hess)), hess.tune(x, 1)):
        assert_close(engine(x, 1), expected)
    assert_close(hess(x, 2), 2 * expected)
    with pytest.warns(UserWarning, match=f"{fault}.*now found by probing"):
        assert_close(shj.prepare_jacobian(jax.grad(chain), x)(x), expected)
    with pytest.warns(UserWarning, match=fault):
        assert "kernels for" in repr(shj.prepare_hessian(chain, x, route="kernels"))


def test_strict_mode_raises_what_the_engine_raised(monkeypatch):
    break_kernels(monkeypatch, "raised.*NameError")
    with pytest.raises(NameError):
        shj.prepare_hessian(chain, ZERO)


def test_a_failure_of_the_comparison_itself_is_told(monkeypatch, as_users_run_it):
    monkeypatch.delattr(self_check, "mismatch")
    with pytest.warns(UserWarning, match="could not be checked.*NameError"):
        shj.prepare_hessian(chain, ZERO)


@pytest.mark.slow
def test_a_fault_of_the_hastily_compiled_product_is_not_blamed_on_the_kernels():
    """On JAX 0.10 that product is wrong here, and the one with XLA's defaults is right."""
    code = """
        import warnings, jax.numpy as jnp, numpy as np, sparse_hess_jax as shj
        warnings.simplefilter("error", UserWarning)

        def f(x, s):
            sides = s * x[1:], s * (2 + x[:-1] ** 2)
            return jnp.sum(jnp.sin(jnp.hypot(*sides) / s + jnp.arctan2(*sides)))

        x = np.random.default_rng(0).normal(size=500).astype("float32")
        print(shj.prepare_hessian(f, x, (np.float32(1.3),)))
    """
    assert "kernels for" in run_python(code, XLA_FLAGS="", JAX_DISABLE_MOST_OPTIMIZATIONS="0")


@pytest.mark.slow
def test_arguments_that_overflow_once_moved_give_no_false_warning():
    def f(x, logs):
        scales = jnp.exp(1e5 * logs)
        covariance = jnp.outer(scales, scales) * jnp.array([[1, 0.5], [0.5, 1]])
        prior = jax.scipy.stats.multivariate_normal.logpdf(x, jnp.zeros(2), covariance)
        return jnp.sum(x**2) - prior.sum()

    x, logs = point(20).reshape(10, 2), np.zeros(2)
    hess = shj.prepare_hessian(f, x, (logs,), route="kernels")
    assert_close(hess(x, logs).todense(), jax.hessian(f)(x, logs).reshape(20, 20))
