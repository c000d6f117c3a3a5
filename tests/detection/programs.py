"""Random objectives, composed from the operations that detection has rules for."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from jax.scipy.linalg import solve_triangular

N = 12


@jax.custom_jvp
def shifted_rule(v):
    return jnp.sin(v)


shifted_rule.defjvp(lambda v, t: (shifted_rule(*v), jnp.cos(jnp.roll(v[0], 1)) * t[0]))


@jax.custom_vjp
def neighbour_product(v):
    return v * jnp.roll(v, 1)


neighbour_product.defvjp(
    lambda v: (v * jnp.roll(v, 1), v), lambda v, c: (c * jnp.roll(v, 1) + jnp.roll(c * v, -1),)
)


@jax.custom_jvp
def times(a, b):
    return a * b


times.defjvp(lambda p, t: (times(*p), times(t[0], p[1]) + times(p[0], t[1])))


def _nested_rule(r, a, b):
    """Each layer's rule hands its tangents to the layer below."""
    shift, product = int(r.integers(N)), times
    for _ in range(r.integers(1, 3)):
        below, product = product, jax.custom_jvp(lambda a, b: a * b)
        product.defjvp(lambda p, t, g=below: (g(*p), g(t[0], p[1]) + g(p[0], t[1])))
    return product(a, jnp.roll(b, shift))


def _hidden_solver(r, a, b):
    def solver(_, v):
        return lax.stop_gradient(v.reshape(6, 2) @ np.array([[0.6, -0.2], [-0.2, 0.4]])).ravel()

    def multiply(v):
        return (v.reshape(6, 2) @ np.array([[2.0, 1], [1, 3]])).ravel()

    return lax.custom_linear_solve(multiply, a, solver, symmetric=True)


def _rounded(ticks):
    """Whole numbers but for rounding, so that compiled code and NumPy can disagree."""
    return (ticks / 10 / 0.1).astype(int) % N


def _indices_in_a_loop(r, a, b):
    ticks = r.integers(0, 40, (N * r.choice([1, 3]), 2))
    return lax.map(lambda k: a[_rounded(k[0])] * b[_rounded(k[1])], ticks)[-N:]


def _repeated(r, a, b):
    return lax.fori_loop(0, r.integers(3).item(), lambda i, v: jnp.sin(v) + jnp.roll(b, i), a)


def _sparse_matrix(r):
    return r.normal(size=(N, N)) * (r.random((N, N)) < 0.15)


def _blocks(v):
    m = v.reshape(3, 2, 2)
    return m @ m.swapaxes(1, 2) + jnp.diag(jnp.array([2.0, 5.0]))


def _scan(r, a, b):
    def step(carry, row):
        i, state = carry
        return (i + 2, jnp.tanh(row + b[i % N])), state * row

    return lax.scan(step, (0, b[0]), a, reverse=bool(r.integers(2)))[1]


def _matrices(v):
    """Four well-conditioned 3 by 3 matrices. The rows of some are not in the order of pivoting."""
    v = jnp.tanh(v).reshape(4, 3)
    matrices = 4 * np.eye(3) + v[:, :, None] * v[:, None, ::-1] + v[:, None, :] / 2
    return jnp.concatenate([matrices[:2], matrices[2:, ::-1]])


def _signed_zero(r, a, b):
    """`arctan2` turns the sign of a zero into a factor of pi or -pi."""
    zero, signs = jnp.floor(1 / (2 + b**2)), r.choice([-1.0, 1.0], N)
    zeros = [
        lambda: 0.0 * signs,
        lambda: zero * signs,
        lambda: 0.0 - zero,
        lambda: -zero,
        lambda: jnp.maximum(zero * signs, -zero),
        lambda: jnp.minimum(zero * signs, zero),
        lambda: jnp.where(signs > 0, zero, -0.0),
    ]
    return a**2 * jnp.arctan2(zeros[r.integers(len(zeros))](), -2 - b**2)


def _larger(v, size):
    """Three well-conditioned matrices that need pivoting, each a function of four elements."""
    mixing = np.random.default_rng(size).normal(size=(4, size * size))
    return size * np.eye(size)[::-1] + jnp.sin(v.reshape(3, 4) @ mixing).reshape(3, size, size) / 2


def _factored(r, a, b):
    m = _larger(a, int(r.integers(4, 6)))
    results = [
        lambda: jnp.linalg.solve(m, jnp.resize(b.reshape(3, 4).T, (m.shape[1], 3)).T[..., None]),
        lambda: jnp.linalg.inv(m),
        lambda: jnp.linalg.cholesky(m @ m.mT),
        lambda: jnp.linalg.det(m / 4)[:, None, None] * m,
        lambda: jnp.linalg.slogdet(m)[1][:, None, None] * m,
    ]
    return results[r.integers(len(results))]()[:, :4, 0].ravel()


def _spectral(r, a, b):
    """The values are well apart, so that JAX's own derivatives are accurate."""
    m = jnp.sin(a).reshape(4, 1, 3) * jnp.cos(b).reshape(4, 3, 1) / 2 + np.diag([2.0, 6, 10])
    if (kind := r.integers(4)) == 0:
        return jnp.linalg.svd(m, compute_uv=False).ravel() / 8
    if kind == 1:
        return jnp.linalg.eigvalsh(m).ravel() / 8
    if kind == 2:
        left, _, right = jnp.linalg.svd(m[..., :2], full_matrices=False)
        return (left @ right)[..., 1].ravel()
    values, vectors = jnp.linalg.eigh(m[:, 1:, 1:])
    return (vectors * jnp.log(values)[:, None] @ vectors.mT).reshape(4, 4)[:, :3].ravel()


def _long_scan(r, a, b):
    def step(state, h):
        return (state[0] + h * jnp.sin(state[1] * b), state[1] - h * state[0]), state[1]

    steps = r.uniform(0, 0.1, 18)
    last, states = lax.scan(step, (a, jnp.roll(a, 1)), steps, reverse=bool(r.integers(2)))
    return jnp.mean(jnp.cos(states.T * steps), axis=1) if r.integers(2) else last[0]


def _root(r, a, b):
    """The root of `y + y**3 = c`, by a `while_loop` inside `custom_root`."""

    def root(c):
        def iterate(g, y):
            return lax.while_loop(
                lambda y: abs(g(y)) > 1e-14, lambda y: y - g(y) / (1 + 3 * y**2), y
            )

        return lax.custom_root(lambda y: y + y**3 - c, 0.0, iterate, lambda g, y: y / g(1.0))

    return jax.vmap(root)(jnp.sin(a) + jnp.cos(b))


def _complex(r, a, b):
    z = jnp.exp(1j * a) * (2 + jnp.sin(b))
    results = [
        lambda: (z * jnp.roll(z, 1).conj()).imag,
        lambda: abs(1 / z + 4),
        lambda: jnp.sqrt(z + 4).real + jnp.angle(z + 4),
        lambda: (z.at[r.integers(0, N, 3)].add(1j * z[:3]) ** 2).real / 9,
    ]
    return results[r.integers(len(results))]()


def _quadrature(r, a, b):
    """Three elements, each with nine variables and eight quadrature points."""
    slopes = r.normal(size=(3, 8, 2, 9)) / 3
    cells = np.stack([r.permutation(N - 2)[:9] for _ in range(3)])
    stresses = (
        jnp.tanh(jnp.einsum("eqia,ea->eqi", slopes, a[cells])[..., ::-1]) * b[-3:, None, None]
    )
    return jnp.zeros(N).at[cells].add(jnp.einsum("eqia,eqi->ea", slopes, stresses)) / 4


def _layers(r, a, b):
    y = jnp.concatenate([a.reshape(6, 2), b.reshape(6, 2)], axis=1)
    for shape in ((4, 12), (12, 12), (12, 2)):
        y = jnp.tanh(y @ r.normal(size=shape) / 2)
    return y.ravel()


def _in_branches(r, a, b):
    return jax.vmap(lambda u, v: lax.cond(u > v, jnp.multiply, jnp.arctan2, u, 2 + v**2))(a, b)


# Each maps a generator and two vectors of length N to another.
LINEAR = [
    lambda r, a, b: a - 2 * b,
    lambda r, a, b: a * (r.random(N) < 0.6) / 3,
    lambda r, a, b: jnp.roll(a, r.integers(N))[::-1],
    lambda r, a, b: a.reshape(3, 4).T.ravel(),
    lambda r, a, b: jnp.concatenate([a[:5], -b[5:]]),
    lambda r, a, b: jnp.stack(jnp.split(a, 2), axis=1).ravel() + jnp.tile(b[:3], 4),
    lambda r, a, b: lax.pad(a[:7], 0.5, [(-2, 1, 1)]),
    lambda r, a, b: a[r.integers(-N, N, N)],
    lambda r, a, b: a[(5 * jnp.arange(N) - 2) % N // 2],
    lambda r, a, b: jnp.take(a, r.integers(0, N + 3, N), fill_value=0),
    lambda r, a, b: jnp.take_along_axis(a.reshape(3, 4), r.integers(0, 4, (3, 4)), 1).ravel(),
    lambda r, a, b: a.at[r.permutation(N + 2)[:4]].set(b[:4]),
    lambda r, a, b: a.reshape(4, 3).at[r.integers(0, 4, 2)].add(b[:6].reshape(2, 3)).ravel(),
    lambda r, a, b: jax.ops.segment_sum(a, r.integers(0, N, N), N),
    lambda r, a, b: lax.dynamic_update_slice(a, lax.dynamic_slice(b, (r.integers(N),), (3,)), (7,)),
    lambda r, a, b: jnp.repeat(a.reshape(6, 2).sum(axis=1), 2),
    lambda r, a, b: jnp.where(r.random(N) < 0.5, a, b),
    lambda r, a, b: _sparse_matrix(r) @ a,
    lambda r, a, b: (a.reshape(4, 3) @ np.triu(r.normal(size=(3, 3)))).ravel(),
    lambda r, a, b: jnp.einsum(
        "bij,jkb->kbi", r.normal(size=(3, 2, 2)), a.reshape(2, 2, 3)
    ).ravel(),
    lambda r, a, b: jax.jit(lambda v: v - jnp.roll(v, 1))(a),
]
OTHERS = [
    lambda r, a, b: jnp.sin(a),
    lambda r, a, b: a * b,
    lambda r, a, b: a / (2 + b**2),
    lambda r, a, b: jnp.arctan2(a, 2 + b**2),
    lambda r, a, b: jnp.maximum(a, b) + jnp.abs(b) * jnp.floor(a),
    lambda r, a, b: jnp.where(a > b, a**2, jnp.roll(b, 1)),
    lambda r, a, b: jax.nn.softplus(a) + jax.nn.relu(b),
    lambda r, a, b: jax.nn.log_softmax(a.reshape(4, 3)).ravel(),
    lambda r, a, b: jnp.repeat(a.reshape(4, 3).prod(axis=1) + b.reshape(4, 3).max(axis=1), 3),
    lambda r, a, b: lax.cumsum(a.reshape(4, 3), 1, reverse=bool(r.integers(2))).ravel(),
    lambda r, a, b: jnp.cumprod(jnp.cos(a).reshape(3, 4), axis=0).ravel(),
    lambda r, a, b: jnp.sort(a.reshape(4, 3)).ravel(),
    lambda r, a, b: a.reshape(4, 3)[jnp.arange(4), b.reshape(4, 3).argmax(axis=1)].repeat(3),
    lambda r, a, b: a.reshape(4, 3).at[:, b.argmax() % 3].add(b[:4]).ravel(),
    lambda r, a, b: lax.dynamic_slice(a.reshape(3, 4), (0, b.argmin()), (3, 2)).repeat(2),
    lambda r, a, b: a.at[r.permutation(N)[:3]].multiply(b[:3], unique_indices=True),
    lambda r, a, b: (a.reshape(3, 2, 2) @ b.reshape(3, 2, 2)).ravel(),
    lambda r, a, b: jnp.convolve(a, np.array([1.0, 0, 2]), "same"),
    lambda r, a, b: jnp.convolve(a, b[:2], "same"),
    lambda r, a, b: lax.reduce_window(a, 0.0, lax.add, (2,), (1,), "SAME"),
    lambda r, a, b: jnp.abs(jnp.fft.fft(a.reshape(4, 3) + 3j)).ravel(),
    lambda r, a, b: jnp.linalg.cholesky(_blocks(a)).ravel(),
    lambda r, a, b: jnp.linalg.solve(_blocks(a), b.reshape(3, 2, 2)).ravel(),
    lambda r, a, b: jnp.linalg.slogdet(_blocks(a))[1].repeat(4),
    lambda r, a, b: jnp.linalg.eigvalsh(_blocks(a)).repeat(2),
    lambda r, a, b: BCOO.fromdense(_sparse_matrix(r), nse=40).T @ a,
    lambda r, a, b: BCSR.fromdense(_sparse_matrix(r), nse=40) @ a,
    lambda r, a, b: jax.checkpoint(lambda v: v * jnp.roll(v, 2))(a),
    lambda r, a, b: shifted_rule(a),
    lambda r, a, b: neighbour_product(a),
    lambda r, a, b: lax.cond(a[0] > 0, lambda: a * b, lambda: jnp.roll(a, 3) ** 2),
    lambda r, a, b: jnp.linalg.solve(_matrices(a), b.reshape(4, 3, 1)).ravel(),
    lambda r, a, b: jnp.linalg.inv(_matrices(a))[:, r.integers(3)].ravel(),
    _signed_zero,
    _signed_zero,
    _scan,
    _nested_rule,
    _hidden_solver,
    _indices_in_a_loop,
    _repeated,
    lambda r, a, b: a * b[_rounded(jnp.asarray(r.integers(0, 40, N)))],
    lambda r, a, b: a * jax.random.permutation(jax.random.key(r.integers(9)), b),
    *(_factored, _spectral, _long_scan, _root, _complex, _quadrature, _layers, _in_branches),
    *(_factored, _spectral, _complex),
]


# These also take an array of integers and a Python int.
WITH_INTEGERS = [
    lambda r, a, b, ticks, k: a * b[_rounded(ticks)],
    lambda r, a, b, ticks, k: lax.map(lambda t: a[_rounded(t)] * b[t % N], ticks),
    lambda r, a, b, ticks, k: jnp.where(ticks / 10 / 0.1 < ticks, a * jnp.roll(b, 1), b),
    lambda r, a, b, ticks, k: 10**-k * a**k + (k - 2) * a * jnp.roll(b, 1),
    lambda r, a, b, ticks, k: lax.fori_loop(0, k, lambda _, v: jnp.cos(v) * b, a),
    lambda r, a, b, ticks, k: a * jnp.roll(b, k) if k > 1 else a,
]


def _solve_in_units(r, a, b, s):
    rows, columns = (s ** r.integers(-1, 2, 3) if r.integers(2) else jnp.stack([s] * 3)), np.ones(3)
    if r.integers(3) == 0:
        rows, columns = columns, rows
    solution = jnp.linalg.solve(
        rows[:, None] * _matrices(a) * columns, (rows * b.reshape(4, 3))[..., None]
    )
    return (columns * solution[..., 0]).ravel()


# These work on numbers of the size `s`, and their results do not depend on it.
AT_A_SCALE = [
    _solve_in_units,
    _solve_in_units,
    lambda r, a, b, s: s * jnp.linalg.inv(s * _larger(a, 4))[:, 0].ravel(),
    lambda r, a, b, s: jnp.linalg.svd(s * _blocks(a), compute_uv=False).repeat(2) / s / 4,
    lambda r, a, b, s: (s * (a + 1j) / (s * (2j + b))).real + abs(s * (a + 1j)) / s,
    lambda r, a, b, s: s * jnp.linalg.solve(s * _blocks(a), b.reshape(3, 2, 2)).ravel(),
    lambda r, a, b, s: s * jnp.linalg.inv(s * _blocks(a)).ravel(),
    lambda r, a, b, s: s * jnp.linalg.inv(s * _matrices(a))[:, 0].ravel(),
    lambda r, a, b, s: (jnp.linalg.det(s * _matrices(a)) / s / s / s / 64).repeat(3),
    lambda r, a, b, s: (jnp.linalg.det(s * _blocks(a)) / s / s / 10).repeat(4),
    lambda r, a, b, s: solve_triangular(s * _blocks(a), s * b.reshape(3, 2, 2)).ravel(),
    lambda r, a, b, s: jnp.linalg.norm(s * (2 + jnp.tanh(a)).reshape(4, 3), axis=1).repeat(3) / s,
    lambda r, a, b, s: (s * a) / (s * (2 + b**2)),
    lambda r, a, b, s: lax.rsqrt(s * (2 + a**2)) * jnp.sqrt(s * (2 + b**2)),
    lambda r, a, b, s: (s * (2 + a**2)) ** -2 * s * s + (s * (2 + b**2)) ** 1.5 / s**1.5,
    lambda r, a, b, s: jnp.arctan2(s * a, s * (2 + b**2)) + jnp.hypot(s * a, s * (2 + b**2)) / s,
    lambda r, a, b, s: a * jnp.log(s * (2 + b**2) / (2 * s)),
    lambda r, a, b, s: _signed_zero(r, s * a, b) / s / s,
]


def random_scaled_function(seed):
    """A function of x, weights and three scales, of which the first is the unit of x."""

    def f(x, weights, scales):
        r = np.random.default_rng(seed)
        pool = [x / scales[0]]
        for _ in range(r.integers(2)):
            pool.append(LINEAR[r.integers(len(LINEAR))](r, pool[-1], pool[0]))
        for scale in scales[1 : r.integers(2, 4)]:
            operation = AT_A_SCALE[r.integers(len(AT_A_SCALE))]
            pool.append(operation(r, pool[-1], pool[r.integers(len(pool))], scale))
        return weights * pool[-1]

    return f


def random_arguments(seed):
    """The `ticks` and `k` of a random objective."""
    r = np.random.default_rng(seed)
    return r.integers(0, 40, N), int(r.integers(1, 4))


def _random_arrays(r, linear_steps, x, ticks, k):
    pool = [x]
    for step in range(linear_steps + r.integers(1, 4)):
        choices = LINEAR if step < linear_steps else LINEAR + OTHERS + OTHERS
        a, b = pool[-1], pool[r.integers(len(pool))]
        if step >= linear_steps and r.random() < 0.2:
            pool.append(WITH_INTEGERS[r.integers(len(WITH_INTEGERS))](r, a, b, ticks, k))
            continue
        pool.append(choices[r.integers(len(choices))](r, a, b))
    return pool


def random_function(seed):
    """Of the same arguments as an objective. It may end in linear steps, and in a dense row."""

    def f(x, weights, ticks, k):
        r = np.random.default_rng(seed)
        pool = _random_arrays(r, r.integers(2), x, ticks, k)
        last, other = pool[-1], pool[r.integers(len(pool))]
        for _ in range(r.integers(3)):
            last = LINEAR[r.integers(len(LINEAR))](r, weights * last, other)
        return {"main": last, "more": [other[:3] * x[0], jnp.sum(other) ** 2, 1.0][r.integers(3)]}

    return f


def random_objective(seed, linear_steps=0):
    """A function of x, weights, integers and a Python int. It may start with linear steps."""

    def f(x, weights, ticks, k):
        r = np.random.default_rng(seed)
        pool, total = _random_arrays(r, linear_steps, x, ticks, k), 0.0
        for v in (pool[-1], pool[r.integers(len(pool))]):
            v = v[r.permutation(N)[: r.integers(1, N)]] if r.integers(2) else weights * v
            total = (
                weights[0] * total + [jnp.sum(v), jnp.sum(jnp.cos(v)), v @ v[::-1]][r.integers(3)]
            )
        return total

    return f
