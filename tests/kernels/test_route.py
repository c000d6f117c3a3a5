import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy import special, stats

import sparse_hess_jax as shj
from benchmarks import workloads
from sparse_hess_jax._engine.routes import problems
from sparse_hess_jax._kernels.backends import in_jax
from sparse_hess_jax._kernels.backends.llvm.backend import LlvmBackend
from sparse_hess_jax._kernels.unroll import kernel
from sparse_hess_jax._program.program import trace
from tests.detection.programs import neighbour_product
from tests.helpers import assert_close, dense_hessian, point

N = 120
X, RNG = point(N), np.random.default_rng(0)
EDGES, LABELS = RNG.integers(0, N, (200, 2)), RNG.integers(0, 4, N // 4)
FIXED = np.arange(0, N, 10)
SMALL = workloads.SMALL | workloads.SMALL_APPLIED
BOTH_EMITTERS = pytest.mark.parametrize("native", [True, False], ids=["native", "in JAX"])


def on_kernels(f, x, *args, wholly=True, **options):
    hess = shj.prepare_hessian(f, x, args, route="kernels", **options)
    assert "kernels for" in repr(hess) and ("the rest" not in repr(hess)) == wholly, repr(hess)
    assert "failed" not in repr(hess)
    return hess


def true_hessian(f, x, *args):
    vector, unravel = ravel_pytree(x)
    return dense_hessian(lambda v, *args: f(unravel(v), *args))(vector, *args)


def assert_right(hess, f, x, *args, tolerance=1e-10):
    assert_is(hess, true_hessian(f, x, *args), x, *args, tolerance=tolerance)


def assert_is(hess, expected, x, *args, tolerance=1e-10):
    matrix = hess.to_scipy(hess.values(x, *args)).toarray()
    assert_close(matrix, expected, tolerance)
    np.testing.assert_array_equal(matrix, matrix.T)


@pytest.mark.many_cases
@pytest.mark.parametrize("name", SMALL)
def test_the_workloads_go_wholly_through_kernels(name):
    w = SMALL[name]()
    # Other values for the floating arguments than those it was prepared with.
    args = [1.1 * a if a.dtype == float else a for a in w.args]
    expected = true_hessian(w.f, w.x, *args)
    for native in (True, False):
        hess = on_kernels(w.f, w.x, *w.args, native=native)
        assert hess.pattern == shj.Pattern(w.pattern)
        assert_is(hess, expected, w.x, *args)


def blocks(x, k):
    m = x[: N // k**2 * k**2].reshape(-1, k, k)
    return m @ m.swapaxes(1, 2) + jnp.diag(1.0 + jnp.arange(k))


def bar(ends):
    return jnp.sqrt(1 + (ends[..., 0] - 2 * ends[..., 1]) ** 2)


@jax.custom_vjp
def by_vjp(v):
    return jnp.sin(v[..., 0]) * v[..., 1]


by_vjp.defvjp(
    lambda v: (jnp.sin(v[..., 0]) * v[..., 1], v),
    lambda v, c: (
        c[..., None] * jnp.stack([jnp.cos(v[..., 0]) * v[..., 1], jnp.sin(v[..., 0])], -1),
    ),
)
# Its rule gives each node's whole force, so no single term has a symmetric Hessian.
ring_energy = jax.custom_vjp(lambda v: jnp.cosh(v - jnp.roll(v, 1)))
ring_energy.defvjp(
    lambda v: (jnp.cosh(v - jnp.roll(v, 1)), v),
    lambda v, c: (c * (jnp.sinh(v - jnp.roll(v, 1)) + jnp.sinh(v - jnp.roll(v, -1))),),
)
straight_through = jax.custom_jvp(lambda v: jnp.round(v))
straight_through.defjvp(lambda p, t: (jnp.round(*p), t[0]))


def shooting(x):
    def step(state, h):
        state = state + h * jnp.sin(state[::-1])
        return state, state[0] ** 2

    return jax.vmap(lambda s: lax.scan(step, s, jnp.array([0.1, 0.2, 0.3]))[1].sum())(
        x.reshape(-1, 2)
    ).sum()


ROWS = X.reshape(-1, 4)
SPELLINGS = {
    "nested vmap": (lambda x: jax.vmap(jax.vmap(bar))(x.reshape(12, 5, 2)).mean(),),
    "einsum": (lambda x: jnp.sin(jnp.einsum("tij,tjk,tki->t", *[x.reshape(-1, 2, 2)] * 3)).sum(),),
    "cross and norm": (lambda x: jnp.linalg.norm(jnp.cross(*x.reshape(2, -1, 3)), axis=1).sum(),),
    "trace": (lambda x: jnp.log(jax.vmap(jnp.trace)(blocks(x, 3))).sum(),),
    "det 2": (lambda x: jnp.log(jnp.linalg.det(blocks(x, 2))).sum(),),
    "det 3": (lambda x: jnp.log(jax.vmap(jnp.linalg.det)(blocks(x, 3))).sum(),),
    "det along other axes": (
        lambda x: jnp.log(jax.vmap(jnp.linalg.det, 1)(blocks(x, 3).swapaxes(0, 1))).sum(),
    ),
    "angles": (lambda x: jnp.sum(jnp.arctan2(x[1:], x[:-1]) * jnp.hypot(x[1:], x[:-1])),),
    "inv 2": (lambda x: jnp.sum(jax.vmap(jnp.linalg.inv)(blocks(x, 2)) ** 2),),
    "inv 3": (lambda x: jnp.linalg.inv(blocks(x, 3)).sum(),),
    "solve": (
        lambda x: jnp.sin(jax.vmap(jnp.linalg.solve)(blocks(x, 3), x[:39].reshape(-1, 3))).sum(),
    ),
    "solve with data": (
        lambda x, a: jnp.cosh(jnp.linalg.solve(a, x.reshape(-1, 2, 2))).sum(),
        blocks(X, 2),
    ),
    "roll": (lambda x: jnp.cosh(jnp.roll(x, 1) - 2 * x + jnp.roll(x, -1)).sum(),),
    "pad and diff": (lambda x: jnp.cosh(jnp.diff(jnp.pad(x.reshape(10, 12), 1), axis=0)).sum(),),
    "curved under a pad": (lambda x: jnp.sum(jnp.diff(jnp.pad(1 / x, 2, constant_values=3)) ** 2),),
    "split and stack": (lambda x: bar(jnp.stack(jnp.split(x, 2), axis=1)).sum(),),
    "take_along_axis": (
        lambda x, k: jnp.log(
            jnp.take_along_axis(jax.nn.softmax(x.reshape(-1, 4)), k[:, None], 1)
        ).sum(),
        LABELS,
    ),
    "labels by row": (
        lambda x, k: jnp.sqrt(jax.nn.softmax(x.reshape(-1, 4))[jnp.arange(30), k]).sum(),
        LABELS,
    ),
    "out of range": (lambda x: bar(jnp.take(x, EDGES + 9, fill_value=2.0)).sum(),),
    "at": (lambda x: bar(x.at[EDGES[:9, 0]].add(x[:9] ** 2).at[3].set(1.0)[EDGES]).sum(),),
    "boundary values": (
        lambda x, e, fixed, values: bar(x.at[fixed].set(values)[e]).sum(),
        *(EDGES, FIXED, X[FIXED] + 1),
    ),
    "multipliers": (
        lambda x, e, m: m @ jax.ops.segment_sum(bar(x[e]), e[:, 0], N),
        *(EDGES, X),
    ),
    "squared segment sums": (
        lambda x, e: jnp.sum(jax.ops.segment_sum(bar(x[e]), e[:, 0], N) ** 2),
        EDGES[:60],
    ),
    "kinks": (
        lambda x: jnp.sum(
            jnp.where(x[1:] > 0, jnp.clip(x[:-1], -1, 1), abs(x[1:])) ** 3 * jnp.round(x[1:] * 3)
        ),
    ),
    "logsumexp": (lambda x: special.logsumexp(x.reshape(-1, 4), axis=1).sum(),),
    "softmax": (lambda x, w: jnp.sum(w * jax.nn.softmax(x.reshape(-1, 4)) ** 2), ROWS),
    "cumsum and prod": (lambda x: jnp.cumsum(x.reshape(-1, 3), axis=1).prod(axis=1).sum(),),
    "densities": (
        lambda x, y: jnp.sum(
            stats.t.logpdf(y, 2 + x[0] ** 2, x, jnp.exp(x[1]))
            + stats.gamma.logpdf(y**2, jnp.exp(x))
            + stats.norm.logpdf(x * y)
            + stats.beta.logpdf(jax.nn.sigmoid(x), 2.0, 3.0)
            + stats.bernoulli.logpmf(1, jax.nn.sigmoid(x - x[2]))
        ),
        X + 1,
    ),
    "multivariate normal": (
        lambda x, cov: stats.multivariate_normal.logpdf(x[3:].reshape(-1, 3), x[:3], cov).sum(),
        blocks(X, 3)[0],
    ),
    "probit": (lambda x, y: stats.norm.logcdf(x * y).sum(), X + 1),
    "custom_vjp": (lambda x: jnp.sum(by_vjp(x[EDGES]) ** 2),),
    "a rule that moves its cotangent": (lambda x: jnp.sin(neighbour_product(x)).sum(),),
    "a rule that is right only in sum": (lambda x: ring_energy(x).sum(),),
    "a rule unlike its body": (lambda x: jnp.sum(straight_through(3 * x) ** 3 + jnp.sin(x)),),
    "short scan": (shooting,),
    "shared parameters": (lambda x, t: jnp.sum((x[0] * jnp.exp(x[1] * t) - x[2:]) ** 2), X[2:]),
    "quadratic form": (lambda x: x[1:] @ x[:-1] + jnp.vdot(x, x),),
    "one variable twice": (lambda x: bar(x[EDGES // 20]).sum(),),
    "scalar terms": (lambda x: sum(bar(x[pair]) for pair in EDGES[:5]),),
    "linear": (lambda x: x.sum() + jnp.sin(x[:0]).sum() + x[0] ** 2,),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_it_reads_what_users_write(spelling):
    f, *args = SPELLINGS[spelling]
    expected = true_hessian(f, X, *args)
    for native in (True, False):
        assert_is(on_kernels(f, X, *args, native=native), expected, X, *args)


@pytest.mark.many_cases
@pytest.mark.parametrize(
    "flags", [(0, 0, 0, 0), (1, 0, 1, 0), (0, 1, 1, 1), (1, 1, 0, 0), (1, 0, 0, 1), (0, 1, 0, 0)]
)
def test_triangular_solves(flags):
    names = ("left_side", "lower", "transpose_a", "unit_diagonal")

    def f(x):
        matrix = x[:12].reshape(3, 2, 2) + 4 * jnp.eye(2)
        rhs = x[12:].reshape((3, 2, 1) if flags[0] else (3, 1, 2))
        options = dict(zip(names, map(bool, flags), strict=True))
        return jnp.sum(lax.linalg.triangular_solve(matrix, rhs, **options).ravel() ** 2)

    assert_right(on_kernels(f, X[:18]), f, X[:18])


def test_labels_that_shape_nothing_may_change():
    f, labels = SPELLINGS["take_along_axis"]
    assert_right(on_kernels(f, X, labels), f, X, labels[::-1])


@pytest.mark.slow
@BOTH_EMITTERS
def test_a_pytree_in_float32(native):
    def f(p):
        return bar(jnp.concatenate([p["a"].ravel(), p["b"]])[EDGES.copy()]).sum()

    with jax.enable_x64(False):
        x = {"a": jnp.asarray(X[:20].reshape(4, 5), "float32"), "b": jnp.asarray(X[20:], "float32")}
        hess = on_kernels(f, x, native=native)
        assert hess(x).dtype == "float32"
        assert_right(hess, f, x, tolerance=1e-5)


def wide(x):
    return jnp.sin(x[:40].sum())


def long_loop(x):
    return lax.scan(lambda last, v: (v, jnp.sin(last * v)), 0.0, x)[1].sum()


def sorted_rows(x):
    return jnp.sort(x.reshape(-1, 4))[:, 1:].prod(axis=1).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "name", "probes"),
    [(wide, "sin", 40), (long_loop, "scan", 3), (sorted_rows, "sort", 4)],
)
@BOTH_EMITTERS
def test_only_what_cannot_be_unrolled_is_probed(part, name, probes, native):
    def f(x, scale):
        return bar(x[EDGES]).sum() + scale * part(x)

    hess = on_kernels(f, X, 1.0, wholly=False, native=native)
    line = f"test_route.py:{part.__code__.co_firstlineno + 1}"
    assert "kernels for 200 terms" in repr(hess) and f"{probes} probe" in repr(hess)
    assert f"for {name} at" in repr(hess) and line in repr(hess)
    assert_right(hess, f, X, 3.0)
    assert_right(hess.tune(X, 1.0), f, X, 3.0)


@pytest.mark.parametrize(
    ("owner", "limit", "value", "reason"),
    [
        (kernel, "MOST_VARIABLES", 1, "more than 1 variables"),
        (LlvmBackend, "most_operations", 15, "pass 15 operations"),
    ],
)
def test_the_limits_on_size(owner, limit, value, reason, monkeypatch):
    def f(x):
        return bar(x[EDGES]).sum() + jnp.sum(x**4)

    monkeypatch.setattr(owner, limit, value)
    hess = on_kernels(f, X, wholly=False)
    assert "kernels for 120 terms" in repr(hess) and reason in repr(hess)
    assert_right(hess, f, X)


AT_KINKS = {
    "guarded root": lambda x: jnp.sum(jnp.sqrt(jnp.where(x > 0, x, 0)) + jnp.roll(x, 1) * x),
    "double where": lambda x: jnp.sum(jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), x**2)),
    "safe norm": lambda x: jnp.sqrt(jnp.maximum((x.reshape(-1, 2) ** 2).sum(1), 1e-9)).sum(),
    "ties": lambda x: jnp.sum((x.reshape(-1, 3).max(axis=1) + 1) ** 3),
    "hinges": lambda x: jnp.sum((jnp.maximum(x, 0) + abs(x) + jax.nn.relu(x) + 1) ** 2),
    "softplus": lambda x: jnp.sum(jnp.logaddexp(x, 0) * jax.nn.softplus(jnp.roll(x, 1))),
    "xlogy": lambda x: jnp.sum(special.xlogy(np.arange(12) % 2 * 0.0, x + 2) + x**2),
}
KINKS = jnp.array([0, 0, 0, -1, 2, 2, 1, 0, -1, 0, 0, 1.0])


@pytest.mark.many_cases
@BOTH_EMITTERS
@pytest.mark.parametrize("case", AT_KINKS)
def test_kinks_and_guards_are_as_in_jax_hessian(case, native):
    f = AT_KINKS[case]
    expected, found = true_hessian(f, KINKS), on_kernels(f, KINKS, native=native)(KINKS).todense()
    finite = np.isfinite(expected)
    assert finite.mean() > 0.5
    np.testing.assert_allclose(found[finite], expected[finite], atol=1e-12)


@pytest.mark.slow
@BOTH_EMITTERS
def test_a_third_derivative_follows_a_custom_rule(native):
    f = AT_KINKS["softplus"]
    hess = on_kernels(f, KINKS, native=native)
    expected = jax.jit(jax.jacfwd(lambda x: jax.hessian(f)(x)[hess.rows, hess.cols]))(KINKS)
    assert_close(jax.jacrev(hess.values)(KINKS), expected)


@BOTH_EMITTERS
def test_a_bad_term_spoils_only_its_own_entries(native):
    hess = on_kernels(lambda x, weights: weights @ bar(x[EDGES]), X, np.ones(200), native=native)
    spoiled = np.isnan(hess.values(X, np.append(np.nan, np.ones(199))))
    own = np.isin(hess.rows, EDGES[0]) & np.isin(hess.cols, EDGES[0])
    np.testing.assert_array_equal(spoiled, own)


@pytest.mark.slow
def test_no_coloring_is_searched_for_until_it_is_asked_for(monkeypatch):
    w = workloads.crossed(300, 20, 8_000)
    with monkeypatch.context() as patch:
        patch.delattr(problems, "color")
        hess = shj.prepare_hessian(w.f, w.x, w.args)
        hess.check(w.x, *w.args)
        copy = pickle.loads(pickle.dumps(hess))
        assert "kernels for 8,000 + 300 + 20" in repr(copy)
        np.testing.assert_array_equal(copy.values(w.x, *w.args), hess.values(w.x, *w.args))
    assert hess.coloring.pattern == hess.pattern


def test_without_native_code_auto_leaves_a_cheap_coloring_alone():
    w = workloads.band(10_000)
    assert "star coloring, 5 probes" in repr(shj.prepare_hessian(w.f, w.x, native=False))


def test_auto_says_why_it_has_no_kernels_and_what_to_write(caplog):
    with caplog.at_level("INFO", "sparse_hess_jax"):
        hess = shj.prepare_hessian(long_loop, X)
    for text in (repr(hess), caplog.text):
        assert "test_route.py:" in text and "(for a kernel, use vmap over shifted slices" in text
    assert "star coloring, 3 probes; kernels were passed over, for scan at" in repr(hess)
    assert repr(pickle.loads(pickle.dumps(hess))) == repr(hess)


def test_a_failure_to_unroll_costs_only_speed(monkeypatch):
    monkeypatch.delattr(kernel.LinearTail, "weights")
    f = SPELLINGS["roll"][0]
    with pytest.raises(AttributeError):
        shj.prepare_hessian(f, X)
    monkeypatch.delenv("SPARSE_HESS_JAX_STRICT")
    hess = shj.prepare_hessian(f, X)
    assert "kernels were passed over, for AttributeError" in repr(hess)
    assert_right(hess, f, X)


def test_a_deep_stencil_is_given_up_early(monkeypatch):
    def f(x):
        def smooth(u, _):
            return jnp.tanh(u + jnp.roll(u, 1, 0) + jnp.roll(u, 1, 1)), None

        return lax.scan(smooth, x.reshape(40, 40), length=16)[0].sum()

    made, lanes = set(), kernel.Unroller.lanes
    monkeypatch.setattr(kernel.Unroller, "lanes", lambda *a: made.add(r := lanes(*a)) or r)
    program = trace(f, np.zeros(1600))
    assert "more than 128 variables" in kernel.unroll_objective(program, {}, False, 10**5).reason
    assert sum(lanes.positions.size == 1600 for lanes in made) < 240


def test_entries_that_differ_in_sign_are_computed_once_and_gathered():
    w = workloads.surface(12)
    hess = shj.prepare_hessian(w.f, w.x, w.args, native=False)
    # A cell's ten entries come from the Hessian by its two diagonal differences.
    assert len(set(hess._route.summation.kernels[1].results)) == 3
    assert hess._route.summation.gathers
    assert_right(hess, w.f, w.x, *w.args)
    slope = jax.grad(lambda x: (hess.values(x, *w.args) ** 2).sum())(w.x)
    expected = jax.jit(jax.grad(lambda x: (jax.hessian(w.f)(x, *w.args) ** 2).sum()))(w.x)
    assert_close(slope, expected, 1e-10)


@pytest.mark.many_cases
@pytest.mark.parametrize("spelling", ["shared parameters", "one variable twice", "at"])
def test_terms_in_blocks_that_do_not_divide_them(spelling, monkeypatch):
    monkeypatch.setattr(in_jax, "REUSED_BYTES", 0)
    monkeypatch.setattr(in_jax, "_BLOCK_BYTES", 900)
    f, *args = SPELLINGS[spelling]
    hess = on_kernels(f, X, *args, native=False)
    assert "scan" in str(jax.make_jaxpr(lambda x: hess.values(x, *args))(X))
    assert_right(hess, f, X, *args)
    slope = jax.grad(lambda x: hess.values(x, *args).sum())(X)
    assert_close(slope, jax.jit(jax.grad(lambda x: jax.hessian(f)(x, *args).sum()))(X), 1e-10)
