"""Constraints and residuals with sparse Jacobians, at any size. Needs `jax_enable_x64`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class VectorFunction(NamedTuple):
    f: Callable[..., Any]
    x: Any
    args: tuple[Any, ...]


def defects(steps: int) -> VectorFunction:
    """The constraints of the workload `control`: Runge-Kutta steps of a pendulum on a cart."""

    def rate(state: jax.Array, push: jax.Array) -> jax.Array:
        _, angle, speed, spin = state
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        pull = (push + 0.3 * sin * (spin**2 + 9.8 * cos)) / (1 + 0.3 * sin**2)
        return jnp.array([speed, spin, pull, -pull * cos - 9.8 * sin])

    def advance(state: jax.Array, push: jax.Array, h: float = 0.05) -> jax.Array:
        k1 = rate(state, push)
        k2 = rate(state + h / 2 * k1, push)
        k3 = rate(state + h / 2 * k2, push)
        return state + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + h * k3, push))

    def f(x: jax.Array) -> jax.Array:
        return x[1:, :4] - jax.vmap(advance)(x[:-1, :4], x[:-1, 4])

    return VectorFunction(f, jnp.asarray(np.random.default_rng(0).normal(size=(steps, 5))), ())


def reprojection(cameras: int, points: int, views: int = 4) -> VectorFunction:
    """The residuals of the workload `bundle`."""
    rng = np.random.default_rng(1)
    point = np.repeat(np.arange(points), views)
    camera = (point * cameras // points + np.tile(np.arange(views), points)) % cameras

    def project(pose: jax.Array, position: jax.Array) -> jax.Array:
        angle = jnp.linalg.norm(pose[:3])
        axis, cos = pose[:3] / angle, jnp.cos(angle)
        turned = cos * position + jnp.sin(angle) * jnp.cross(axis, position)
        seen = turned + (1 - cos) * (axis @ position) * axis + pose[3:]
        return seen[:2] / seen[2]

    def f(x: Any, camera: jax.Array, point: jax.Array, pixels: jax.Array) -> jax.Array:
        return jax.vmap(project)(x["cameras"][camera], x["points"][point]) - pixels

    x = {
        "cameras": rng.normal([0.3, 0.3, 0.3, 0, 0, 8], 0.1, (cameras, 6)),
        "points": rng.normal(size=(points, 3)),
    }
    args = camera, point, rng.normal(size=(point.size, 2))
    return VectorFunction(f, *jax.tree.map(jnp.asarray, (x, args)))


def diffusion(side: int) -> VectorFunction:
    """Finite volumes for div((1 + u^2) grad u) + c exp(u) = source, with u = 0 outside."""

    def f(u: jax.Array, source: jax.Array, c: jax.Array) -> jax.Array:
        def outflow(lines: jax.Array) -> jax.Array:
            lines = jnp.pad(lines, ((1, 1), (0, 0)))
            middle = (lines[1:] + lines[:-1]) / 2
            return jnp.diff((1 + middle**2) * jnp.diff(lines, axis=0), axis=0)

        return outflow(u) + outflow(u.T).T + c * jnp.exp(u) - source

    u, source = jnp.asarray(np.random.default_rng(2).normal(size=(2, side, side)))
    return VectorFunction(f, u, (source, jnp.asarray(0.1)))


FULL_SIZE: dict[str, Callable[[], VectorFunction]] = {
    "control's defects": partial(defects, 50_000),
    "bundle's residuals": partial(reprojection, 200, 20_000),
    "PDE residual": partial(diffusion, 500),
}
SMALL: dict[str, Callable[[], VectorFunction]] = {
    "control's defects": partial(defects, 30),
    "bundle's residuals": partial(reprojection, 8, 40),
    "PDE residual": partial(diffusion, 12),
}
