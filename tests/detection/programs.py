"""Random objectives, composed from the operations that detection has rules for."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO, BCSR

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
    _scan,
]


def random_objective(seed, linear_steps=0):
    """A function of x and a weight vector. Its first steps are linear, if asked for."""

    def f(x, weights):
        r = np.random.default_rng(seed)
        pool, total = [x], 0.0
        for step in range(linear_steps + r.integers(1, 4)):
            choices = LINEAR if step < linear_steps else LINEAR + OTHERS + OTHERS
            a, b = pool[-1], pool[r.integers(len(pool))]
            pool.append(choices[r.integers(len(choices))](r, a, b))
        for v in (pool[-1], pool[r.integers(len(pool))]):
            v = v[r.permutation(N)[: r.integers(1, N)]] if r.integers(2) else weights * v
            total = (
                weights[0] * total + [jnp.sum(v), jnp.sum(jnp.cos(v)), v @ v[::-1]][r.integers(3)]
            )
        return total

    return f
