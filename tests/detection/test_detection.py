import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import lax
from jax.experimental import sparse
from jax.extend.core import Primitive

import sparse_hess_jax as shj
from benchmarks import workloads
from sparse_hess_jax import Pattern, PatternError, detect_pattern
from sparse_hess_jax._detection.rules import control, products
from tests.helpers import point

N = 60
ZERO, BAND, DIAGONAL = np.zeros(N), Pattern.banded(N, 1), Pattern.banded(N, 0)
TRIDIAGONAL = BAND.to_scipy().toarray() * 1.0
BLOCKS = Pattern.block_diagonal(N // 4, 4)


def entries(*pairs):
    return Pattern.from_coords(*zip(*pairs, strict=True), N)


def seen_by_jax(f, n=N, hessian=jax.hessian):
    compiled = jax.jit(hessian(f))
    return Pattern(sum(abs(compiled(point(n, seed))) for seed in range(12)))


def matrices(x):
    m = x.reshape(-1, 2, 2)
    return m @ m.swapaxes(1, 2) + jnp.eye(2)


@pytest.mark.parametrize("name", workloads.SMALL)
def test_the_workloads_exactly(name):
    w = workloads.SMALL[name]()
    assert detect_pattern(w.f, w.x, w.args) == Pattern(w.pattern)


@pytest.mark.slow
@pytest.mark.parametrize("name", workloads.SUITE)
def test_the_workloads_exactly_at_full_size(name):
    w = workloads.SUITE[name]()
    assert detect_pattern(w.f, w.x, w.args) == Pattern(w.pattern)


EXACT = {
    "product at zero": (lambda x: (x[0] * x[1]) ** 2, entries((0, 1))),
    "inactive hinge": (lambda x: jnp.maximum(x[0] + x[1] - 50, 0) ** 3, entries((0, 1))),
    "where": (lambda x: jnp.where(x[0] > 0, x[1] * x[2], x[3] / x[4]), entries((1, 2), (3, 4))),
    "cond": (
        lambda x: lax.cond(x[0] > 0, lambda: x[1] * x[2], lambda: x[3] * x[4]),
        entries((1, 2), (3, 4)),
    ),
    "linear": (lambda x: jnp.cumsum(jnp.ones((N, N)) @ x).sum() + jnp.abs(x.sum()), DIAGONAL),
    "constant": (lambda x: 1.0, DIAGONAL),
    "bilinear": (lambda x: (x[0] + x[1]) * x[2], entries((0, 2), (1, 2))),
    "dense storage": (lambda x: x @ TRIDIAGONAL @ x, BAND),
    "built storage": (lambda x: x @ (jnp.eye(N, k=1) * jnp.exp(x[0] > 0)) @ x, BAND),
    "bcoo": (lambda x: x @ (sparse.BCOO.fromdense(TRIDIAGONAL, nse=200) @ x), BAND),
    "bcoo on the right": (lambda x: x @ sparse.BCOO.fromdense(TRIDIAGONAL, nse=178) @ x, BAND),
    "batched bcoo": (
        lambda x: x @ (sparse.BCOO.fromdense(TRIDIAGONAL, n_batch=1, nse=3) @ x),
        BAND,
    ),
    "bcsr": (lambda x: x @ (sparse.BCSR.fromdense(TRIDIAGONAL, nse=200) @ x), BAND),
    "csr": (lambda x: x @ (sparse.CSR.fromdense(TRIDIAGONAL, nse=178) @ x), BAND),
    "masked outer product": (lambda x: jnp.sum(TRIDIAGONAL * jnp.sin(x[:, None] * x)), BAND),
    "unused elements": (lambda x: jnp.trace(jnp.outer(x, x), 1), BAND),
    "index arithmetic": (
        lambda x: x @ x[(3 * jnp.arange(N) - 2) % N],
        Pattern.from_coords(np.arange(N), (3 * np.arange(N) - 2) % N, N),
    ),
    "indices from floats": (
        lambda x: x[1:] @ x[jnp.sqrt(jnp.arange(N - 1.0) ** 2).astype(int)],
        BAND,
    ),
    "stop_gradient": (lambda x: jnp.sum(x**2 * lax.stop_gradient(x.sum())), DIAGONAL),
    "solve": (lambda x: jnp.linalg.solve(matrices(x), jnp.ones((N // 4, 2, 1))).sum(), BLOCKS),
    "inverse": (lambda x: jnp.linalg.inv(matrices(x)).sum(), BLOCKS),
    "cholesky": (lambda x: jnp.linalg.cholesky(matrices(x)).sum(), BLOCKS),
    "slogdet": (lambda x: jnp.linalg.slogdet(matrices(x))[1].sum(), BLOCKS),
    "large det": (
        lambda x: jnp.linalg.det(x.reshape(-1, 4, 1) * x.reshape(-1, 1, 4) + jnp.eye(4)).sum(),
        BLOCKS,
    ),
    "eigh": (lambda x: jnp.linalg.eigh(matrices(x))[1].sum(), BLOCKS),
    "svd": (lambda x: jnp.linalg.svd(matrices(x), compute_uv=False).sum(), BLOCKS),
    "qr": (lambda x: jnp.linalg.qr(matrices(x))[1].sum(), BLOCKS),
    "fft": (lambda x: jnp.abs(jnp.fft.rfft(x.reshape(-1, 4))).sum(), BLOCKS),
    "logsumexp": (lambda x: jax.nn.logsumexp(x.reshape(-1, 4), axis=1).sum(), BLOCKS),
    "top_k": (lambda x: lax.top_k(x.reshape(-1, 4), 2)[0].prod(axis=1).sum(), BLOCKS),
    "segment_max": (
        lambda x: (jax.ops.segment_max(x, np.arange(N) // 4, N // 4) ** 2).sum(),
        BLOCKS,
    ),
    "pooling": (
        lambda x: (lax.reduce_window(x, -jnp.inf, lax.max, (4,), (4,), "VALID") ** 2).sum(),
        BLOCKS,
    ),
    "convolution": (lambda x: (jnp.convolve(x, jnp.array([1.0, -1, 0]), "same") ** 2).sum(), BAND),
    "random constants": (lambda x: jax.random.normal(jax.random.key(0), (N,)) @ x**2, DIAGONAL),
}


@pytest.mark.parametrize("case", EXACT)
def test_exact_patterns(case):
    f, expected = EXACT[case]
    assert detect_pattern(f, ZERO) == expected


def test_floating_arguments_are_never_read():
    def lagrangian(x, multipliers, matrix):
        return multipliers @ (x[1:] * x[:-1]) + x[:3] @ matrix @ x[:3]

    found = detect_pattern(lagrangian, ZERO, (np.zeros(N - 1), np.zeros((3, 3))))
    assert found == BAND | entries((0, 2))


def test_a_floating_argument_may_choose_any_element():
    found = detect_pattern(lambda x, t: x[0] * x[t.astype(int)], ZERO, (np.float64(3),))
    assert found == entries(*((0, k) for k in range(N)))


@pytest.mark.many_cases
@pytest.mark.parametrize(
    "options",
    [
        {"window_strides": (2,), "padding": [(1, 2)]},
        {"lhs_dilation": (2,), "rhs_dilation": (3,), "padding": [(-1, 0)]},
        {"feature_group_count": 2},
        {"batch_group_count": 2},
    ],
)
def test_convolutions_match_jax(options):
    channels = 2 // options.get("feature_group_count", 1)
    kernel = np.random.default_rng(0).normal(size=(2, channels, 4))
    kernel[0, 0, 1] = 0
    settings = {"window_strides": (1,), "padding": "VALID"} | options

    def f(x):
        image, numbers = x.reshape(2, -1, 2), ("NWC", "WIO", "NWC")
        result = lax.conv_general_dilated(image, kernel, dimension_numbers=numbers, **settings)
        return jnp.sin(result.ravel()[::7]).sum()

    assert detect_pattern(f, ZERO) == seen_by_jax(f)


def test_a_huge_product_is_still_covered(monkeypatch):
    def f(x):
        return jnp.sum(x[:30].reshape(6, 5) @ x[30:].reshape(5, 6))

    monkeypatch.setattr(products, "_TERMS_SPELLED_OUT", 0)
    assert detect_pattern(f, ZERO) == seen_by_jax(f)


def delayed(x):
    def step(carry, value):
        older, old = carry
        return (old, value), older * value

    return lax.scan(step, (0.0, 0.0), x, reverse=True)[1].sum()


LOOPS = {
    "delay line": delayed,
    "counter": lambda x: lax.fori_loop(0, N - 1, lambda i, s: s + x[i] * x[i + 1], 0.0),
    "indices as rows": lambda x: lax.map(
        lambda e: x[e].prod(), np.arange(N).reshape(2, -1).T
    ).sum(),
    "writes": lambda x: lax.fori_loop(1, N, lambda i, y: y.at[i].set(x[i] * x[i - 1]), x).sum(),
    "recurrence": lambda x: lax.scan(lambda s, v: (s + v, s), 0.0, x)[1][5] ** 2,
    "branch on the counter": lambda x: lax.fori_loop(
        0,
        N - 2,
        lambda i, s: s + lax.cond(i % 2, lambda: x[i] * x[i + 1], lambda: x[i] * x[i + 2]),
        0.0,
    ),
    "nested": lambda x: lax.map(lambda row: delayed(row) + row[0] ** 2, x.reshape(2, -1)).sum(),
    "empty": lambda x: lax.scan(lambda s, v: (s * v, v), x[0] * x[1], x[:0])[0],
}


@pytest.mark.many_cases
@pytest.mark.parametrize("case", LOOPS)
@pytest.mark.parametrize("in_turn", [0, 1000])
def test_loops_match_jax_whether_read_in_turn_or_at_once(case, in_turn, monkeypatch):
    monkeypatch.setattr(control, "_ITERATIONS_IN_TURN", in_turn)
    assert detect_pattern(LOOPS[case], ZERO) == seen_by_jax(LOOPS[case])


def test_while_loops():
    def counted(x):
        step = lambda s: (s[0] + 1, s[1] + x[s[0]] * x[s[0] + 1])  # noqa: E731
        return lax.while_loop(lambda s: s[0] < N - 1, step, (0, 0.0))[1]

    def until_small(x):
        step = lambda m: 0.4 * jnp.sin(m + jnp.roll(m, 1, axis=1))  # noqa: E731
        return lax.while_loop(lambda m: abs(m).max() > 1e-3, step, x.reshape(-1, 4)).sum()

    assert detect_pattern(counted, ZERO) == BAND
    twice_forward = seen_by_jax(until_small, hessian=lambda f: jax.jacfwd(jax.jacfwd(f)))
    assert detect_pattern(until_small, ZERO) == twice_forward == BLOCKS


def test_custom_rules_count_and_opaque_bodies_do_not():
    def on_host(v):
        return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(v.shape, v.dtype), v)

    by_jvp, by_vjp = jax.custom_jvp(on_host), jax.custom_vjp(on_host)
    by_jvp.defjvp(lambda v, t: (by_jvp(*v), by_jvp(*v) * t[0]))
    by_vjp.defvjp(lambda v: (by_vjp(v), by_vjp(v)), lambda y, c: (y * c,))
    for function in (by_jvp, by_vjp):
        assert detect_pattern(lambda x, g=function: g(jnp.diff(x)).sum(), ZERO) == BAND

    linear_body = jax.custom_vjp(lambda v: v.sum())
    linear_body.defvjp(lambda v: (v.sum(), v), lambda v, c: (c * (TRIDIAGONAL @ v),))
    assert detect_pattern(linear_body, ZERO) == BAND


def test_an_unknown_primitive_is_dense_in_its_operands_and_named():
    mystery = Primitive("mystery")
    mystery.def_abstract_eval(lambda aval: aval)
    with pytest.warns(UserWarning, match=r"'mystery' at .*test_detection.py"):
        found = detect_pattern(lambda x: mystery.bind(x[:3]).sum(), ZERO)
    assert found == entries((0, 1), (0, 2), (1, 2))


def test_a_mutable_array_is_refused():
    def f(x):
        ref = jax.new_ref(jnp.zeros(N))
        ref[...] = x * x[::-1]
        return ref[...].sum()

    with pytest.raises(PatternError, match="mutable array"):
        detect_pattern(f, ZERO)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x[-1] * jnp.sum(x - jnp.mean(x)),
        lambda x: jnp.sum(x[-1] * (x - jnp.mean(x))),
        lambda x: x[-1] * jnp.cumsum(x).sum(),
        lambda x: x[-1] * lax.scan(lambda s, v: (s + v, s), 0.0, x)[1].sum(),
    ],
)
def test_sums_over_all_variables_do_not_cost_n_squared(f):
    n = 200_000
    assert detect_pattern(f, np.zeros(n)) == Pattern.block_arrow(n - 1, 1, 1)


def test_many_observations_of_few_variables():
    data = np.linspace(1, 2, 200_000)
    found = detect_pattern(lambda x: jnp.log(jax.nn.softmax(x[0] * data + x[1])).sum(), ZERO)
    assert found == entries((0, 1))


def squared_total(x):
    total = jnp.sum(x)
    return jnp.sum(jnp.diff(x) ** 2) + total**2


def test_a_dense_pattern_names_the_operations_and_their_lines():
    line = squared_total.__code__.co_firstlineno
    cause = f"reduce_sum at .*test_detection.py:{line + 1}.*integer_pow at .*py:{line + 2}"
    with pytest.warns(UserWarning, match=cause):
        assert detect_pattern(squared_total, ZERO).nnz == N**2
    with pytest.raises(PatternError, match=f"too dense.*{cause}"):
        detect_pattern(squared_total, np.zeros(10**6))
    with pytest.raises(PatternError, match="more than 100 entries"):
        detect_pattern(squared_total, ZERO, max_entries=100)


@pytest.mark.parametrize(
    ("f", "operation"),
    [
        (lambda x: jnp.var(x), "square|integer_pow|mul"),
        (lambda x: jnp.sum(x * jnp.mean(x)), "mul"),
        (lambda x: jnp.cumsum(x) @ x, "cumsum"),
        (lambda x: jnp.sum(jnp.cumsum(x) ** 2), "cumsum"),
        (lambda x: jnp.prod(x), "reduce_prod"),
        (lambda x: jax.nn.logsumexp(x), "reduce_sum|custom_jvp_call"),
        (lambda x: jnp.sum(x * (x - x.mean())), "reduce_sum"),
    ],
)
def test_other_dense_objectives_are_refused_before_memory_runs_out(f, operation):
    with pytest.raises(PatternError, match=f"({operation}) at .*test_detection.py"):
        detect_pattern(f, np.zeros(100_000))


def test_a_pytree_is_read_in_ravel_order():
    found = detect_pattern(
        lambda p: p["b"] @ p["a"].ravel(), {"b": np.zeros(4), "a": np.zeros((2, 2))}
    )
    assert found == Pattern(sp.eye_array(8, k=4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: detect_pattern(lambda x: x, ZERO), "real scalar.*sparse_hessian"),
        (lambda: detect_pattern(lambda x: (x.sum(), 1), ZERO), "has_aux"),
        (lambda: detect_pattern(jnp.sum, np.arange(3)), "floating-point"),
        (lambda: detect_pattern(jnp.dot, ZERO, ZERO), r"args=\(value,\)"),
        (lambda: detect_pattern(ZERO, jnp.sum), "objective function"),
        (lambda: shj.prepare_hessian(jnp.sum, ZERO, colouring="star"), "Did you mean 'coloring'"),
        (lambda: shj.prepare_hessian(jnp.sum, ZERO, route="terms", method="forward"), "exact"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
