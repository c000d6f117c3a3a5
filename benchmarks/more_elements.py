"""More engineering code, of the kinds in `elements.py`.

Each builder takes a size, and gives `(f, x, args)`. Needs `jax_enable_x64`.
"""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np

from .elements import _arrays, mesh


def _lagrange(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The three quadratic shape functions on [-1, 1] at `points`, and their slopes."""
    values = [points * (points - 1) / 2, 1 - points**2, points * (points + 1) / 2]
    return np.transpose(values), np.transpose([points - 0.5, -2 * points, points + 0.5])


def quadratic(side: int = 8) -> tuple:
    """A Mooney-Rivlin solid on hexahedra of 27 nodes, with 27 quadrature points."""
    points, weights = np.polynomial.legendre.leggauss(3)
    values, slopes = _lagrange(points)
    factors = ([slopes if k == axis else values for k in range(3)] for axis in range(3))
    gradients = np.stack([np.kron(np.kron(a, b), c) for a, b, c in factors], axis=-1) * 2 * side
    volumes = np.kron(np.kron(weights, weights), weights) / (2 * side) ** 3
    node = np.arange((2 * side + 1) ** 3).reshape((2 * side + 1,) * 3)
    corners = product(range(3), repeat=3)
    cells = np.stack(
        [node[i::2, j::2, k::2][:side, :side, :side].ravel() for i, j, k in corners], 1
    )

    def f(u, stiffness):
        F = jnp.eye(3) + jnp.einsum("eai,qaj->eqij", u[cells], gradients)
        C, J = F.mT @ F, jnp.linalg.det(F)
        first = jnp.trace(C, axis1=2, axis2=3)
        second = (first**2 - jnp.sum(C * C, axis=(2, 3))) / 2
        density = first * J ** (-2 / 3) + 0.3 * second * J ** (-4 / 3) + 5 * (J - 1) ** 2
        return stiffness @ density @ volumes

    rng = np.random.default_rng(0)
    return _arrays(f, rng.normal(0, 0.01 / side, (node.size, 3)), rng.uniform(1, 2, len(cells)))


def shell(side: int = 100) -> tuple:
    """A membrane of triangles, by its two principal stretches, with bending at the hinges."""
    node = np.arange(side * side).reshape(side, side)
    a, b, c, d = (
        corner.ravel() for corner in (node[:-1, :-1], node[1:, :-1], node[:-1, 1:], node[1:, 1:])
    )
    faces = np.concatenate([np.stack([a, b, c], 1), np.stack([d, c, b], 1)])
    flat = np.indices(node.shape).reshape(2, -1).T.astype(float)
    inverses = np.linalg.inv((flat[faces[:, 1:]] - flat[faces[:, :1]]).mT)

    def membrane(corners, inverse):
        stretches = jnp.linalg.svd((corners[1:] - corners[0]).T @ inverse, compute_uv=False)
        return jnp.sum(jnp.log(stretches) ** 2) + jnp.log(stretches.prod()) ** 2

    def hinge(p):
        edge = p[2] - p[1]
        first, second = jnp.cross(p[1] - p[0], edge), jnp.cross(edge, p[3] - p[1]) * -1
        sine = jnp.cross(first, second) @ edge / jnp.linalg.norm(edge)
        return jnp.arctan2(sine, first @ second) ** 2

    def f(x, faces, hinges, inverses):
        return (
            jax.vmap(membrane)(x[faces], inverses).sum() + 0.01 * jax.vmap(hinge)(x[hinges]).sum()
        )

    x = np.c_[flat, np.sin(flat[:, 0] / 5)] + np.random.default_rng(1).normal(
        0, 0.03, (node.size, 3)
    )
    return _arrays(f, x, faces, np.stack([a, b, c, d], 1), inverses)


def beams(count: int = 20_000) -> tuple:
    """A chain of beams with finite rotations, whose sections have a full 6 by 6 compliance."""
    rng = np.random.default_rng(2)

    def rotation(p):
        cross = jnp.cross(jnp.eye(3), p)
        return jnp.linalg.solve(jnp.eye(3) - cross / 2, jnp.eye(3) + cross / 2)

    def beam(ends, compliance):
        frame = rotation(ends[:, 3:].mean(axis=0))
        change = ends[1] - ends[0]
        strain = jnp.concatenate([frame.T @ change[:3] - jnp.eye(3)[0], frame.T @ change[3:]])
        softened = compliance + jnp.diag(strain**2)
        return strain @ jnp.linalg.solve(softened, strain) / 2

    def f(x, compliances):
        return jax.vmap(beam)(jnp.stack([x[:-1], x[1:]], axis=1), compliances).sum()

    x, roots = rng.normal(0, 0.1, (count + 1, 6)), rng.normal(0, 0.2, (count, 6, 6))
    x[:, 0] += np.arange(count + 1)
    return _arrays(f, x, np.eye(6) + roots @ roots.mT)


def shooting(stages: int = 4_000, steps: int = 40) -> tuple:
    """Multiple shooting for a cart and pole, with many integration steps in each stage."""

    def rate(state, push):
        _, angle, speed, spin = state
        sine, cosine = jnp.sin(angle), jnp.cos(angle)
        pull = (push + 0.1 * sine * (spin**2 + 9.8 * cosine)) / (1 + 0.1 * sine**2)
        return jnp.array([speed, spin, pull, -pull * cosine - 9.8 * sine])

    def advance(state, push, h=0.002):
        def step(state, _):
            return state + h * rate(state + h / 2 * rate(state, push), push), None

        return jax.lax.scan(step, state, length=steps)[0]

    def f(x, multipliers):
        after = jax.vmap(advance)(x[:-1, :4], x[:-1, 4])
        return jnp.sum(x**2) + jnp.vdot(multipliers, x[1:, :4] - after)

    rng = np.random.default_rng(3)
    return _arrays(f, rng.normal(0, 0.5, (stages, 5)), rng.normal(size=(stages - 1, 4)))


def porous(side: int = 16) -> tuple:
    """The residual of a mixed element: displacement and pore pressure, element by element."""
    nodes, cells, slopes, weights = mesh(side)
    corners = 2 * np.array(list(product((0, 1), repeat=3))) - 1
    shapes = ((1 + corners[:, None] * corners / np.sqrt(3)) / 2).prod(axis=2)

    def at_point(u, p, shape, slope):
        F = jnp.eye(3) + u.T @ slope
        J, inverse = jnp.linalg.det(F), jnp.linalg.inv(F)
        stress = F - inverse.T + (2 * jnp.log(J) - J * (shape @ p)) * inverse.T
        flux = jnp.exp(J - 1) * inverse @ inverse.T @ (p @ slope)
        return jnp.column_stack([slope @ stress.T, slope @ flux + shape * (J - 1)])

    def element(own, slopes, weights):
        parts = jax.vmap(at_point, (None, None, 0, 0))(own[:, :3], own[:, 3], shapes, slopes)
        return jnp.sum(weights[:, None, None] * parts, axis=0)

    def f(x, cells, slopes, weights):
        return jnp.zeros_like(x).at[cells].add(jax.vmap(element)(x[cells], slopes, weights))

    x = np.random.default_rng(4).normal(0, 0.01 / side, (len(nodes), 4))
    return _arrays(f, x, cells, slopes, weights)


OBJECTIVES = {build.__name__: build for build in (quadratic, shell, beams, shooting)}
RESIDUALS = {"porous": porous}
