"""Objectives from fields that the workloads leave out, written as their users would write them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from scipy.spatial import Delaunay, cKDTree


class Objective(NamedTuple):
    f: Callable[..., jax.Array]
    x: Any
    args: tuple


def _objective(f: Callable[..., jax.Array], x: Any, *args: Any) -> Objective:
    return Objective(f, *jax.tree.map(jnp.asarray, (x, args)))


def lennard_jones(positions: jax.Array, pairs: jax.Array, box: float) -> jax.Array:
    gap = positions[pairs[:, 0]] - positions[pairs[:, 1]]
    gap -= box * jnp.round(gap / box)
    inverse = jnp.sum(gap**2, axis=1) ** -3
    return 4 * jnp.sum(inverse**2 - inverse)


def molecules(side: int, count: int | None = None, seed: int = 0) -> Objective:
    """A periodic fluid, with the `count` closest pairs as its neighbour list."""
    lattice = np.indices((side,) * 3).reshape(3, -1).T
    positions = 1.1 * (lattice + np.random.default_rng(seed).uniform(0.3, 0.7, lattice.shape))
    tree = cKDTree(positions, boxsize=1.1 * side)
    found = tree.sparse_distance_matrix(tree, 2.2, output_type="ndarray")
    found = found[found["i"] < found["j"]]
    found = found[np.sort(np.argsort(found["v"])[:count])]
    pairs = np.column_stack([found["i"], found["j"]])
    return _objective(lennard_jones, positions, pairs, 1.1 * side)


def denoising(side: int) -> Objective:
    """Smoothed total variation of a color image."""

    def f(image, noisy):
        down, across = jnp.diff(image, axis=0)[:, :-1], jnp.diff(image, axis=1)[:-1]
        variation = jnp.sqrt(1e-3 + jnp.sum(down**2 + across**2, axis=-1))
        return 0.1 * variation.sum() + jnp.sum((image - noisy) ** 2)

    return _objective(f, *np.random.default_rng(1).random((2, side, side, 3)))


def glacier(nodes: int) -> Objective:
    """Ice flow by the p-Laplacian, on a triangulation whose nodes are numbered at random."""
    rng = np.random.default_rng(10)
    points = rng.random((nodes, 2))
    cells = Delaunay(points).simplices
    edges = points[cells[:, 1:]] - points[cells[:, :1]]

    def f(speed, cells, inverse_edges, areas):
        strain = jnp.einsum("cij,cj->ci", inverse_edges, speed[cells[:, 1:]] - speed[cells[:, :1]])
        return areas @ (1e-6 + jnp.sum(strain**2, axis=1)) ** (2 / 3) - speed.mean()

    areas = abs(np.linalg.det(edges)) / 2
    return _objective(f, rng.normal(size=nodes), cells, np.linalg.inv(edges), areas)


def truss(joints: int) -> Objective:
    """Elastic bars between near joints in space, which are numbered at random."""
    rng = np.random.default_rng(11)
    points = rng.random((joints, 3))
    bars = cKDTree(points).query_pairs(1.4 * joints ** (-1 / 3), output_type="ndarray")

    def f(points, bars, lengths):
        stretched = jnp.linalg.norm(points[bars[:, 0]] - points[bars[:, 1]], axis=1)
        return jnp.sum(lengths * jnp.log(stretched / lengths) ** 2) + points[:, 2].sum()

    return _objective(f, points, bars, rng.uniform(0.01, 0.05, len(bars)))


def pose_graph(poses: int) -> Objective:
    """A robot's path in the plane, from odometry and loop closures."""
    rng = np.random.default_rng(2)
    closures = np.sort(rng.choice(poses, (poses // 4, 2), replace=False), axis=1)
    edges = np.concatenate([np.arange(poses - 1)[:, None] + np.arange(2), closures])

    def error(a, b, seen):
        cos, sin = jnp.cos(a[2]), jnp.sin(a[2])
        shift = jnp.array([[cos, sin], [-sin, cos]]) @ (b[:2] - a[:2]) - seen[:2]
        return shift @ shift + 2 * (1 - jnp.cos(b[2] - a[2] - seen[2]))

    def f(x, edges, seen):
        return jnp.log1p(jax.vmap(error)(x[edges[:, 0]], x[edges[:, 1]], seen)).sum()

    return _objective(f, rng.normal(size=(poses, 3)), edges, rng.normal(size=(len(edges), 3)))


def power_grid(buses: int) -> Objective:
    """Voltages from measured flows of active and reactive power."""
    rng = np.random.default_rng(3)
    start = rng.integers(0, buses, 3 * buses // 2)
    end = (start + rng.integers(1, 50, start.size)) % buses

    def f(x, start, end, g, b, active, reactive):
        v, w, angle = x["size"][start], x["size"][end], x["angle"][start] - x["angle"][end]
        p = g * v**2 - v * w * (g * jnp.cos(angle) + b * jnp.sin(angle))
        q = -b * v**2 - v * w * (g * jnp.sin(angle) - b * jnp.cos(angle))
        return jnp.sum((p - active) ** 2 + (q - reactive) ** 2)

    x = {"angle": rng.normal(0, 0.1, buses), "size": rng.normal(1, 0.02, buses)}
    return _objective(f, x, start, end, *rng.normal(size=(4, start.size)))


def volatility(days: int) -> Objective:
    """Heavy-tailed returns, whose log variance is autoregressive."""

    def f(x, returns):
        h, (mean, persistence, log_scale) = x["h"], x["theta"]
        expected = mean + jnp.tanh(persistence) * (h[:-1] - mean)
        prior = stats.norm.logpdf(h[1:], expected, jnp.exp(log_scale)).sum()
        return -prior - stats.t.logpdf(returns, 5.0, 0.0, jnp.exp(h / 2)).sum()

    rng = np.random.default_rng(4)
    x = {"h": rng.normal(size=days), "theta": np.array([0.1, 1.0, -1.0])}
    return _objective(f, x, rng.normal(size=days))


def item_response(people: int, items: int, answers: int) -> Objective:
    """The two-parameter logistic model of a test."""

    def f(x, person, item, right):
        logit = jnp.exp(x["slope"])[item] * (x["ability"][person] - x["difficulty"][item])
        prior = sum(0.5 * value @ value for value in x.values())
        return prior - jax.nn.log_sigmoid(jnp.where(right, logit, -logit)).sum()

    rng = np.random.default_rng(5)
    sizes = {"ability": people, "difficulty": items, "slope": items}
    x = {key: 0.3 * rng.normal(size=size) for key, size in sizes.items()}
    person, item = np.sort(rng.integers(0, people, answers)), rng.integers(0, items, answers)
    return _objective(f, x, person, item, rng.random(answers) < 0.6)


def recommender(users: int, films: int, ratings: int, rank: int = 4) -> Objective:
    """A matrix of low rank, from some of its entries."""

    def f(x, user, film, stars):
        predicted = jnp.einsum("rk,rk->r", x[0][user], x[1][film])
        return jnp.sum((predicted - stars) ** 2) + sum(jnp.sum(factor**2) for factor in x)

    rng = np.random.default_rng(6)
    x = rng.normal(size=(users, rank)), rng.normal(size=(films, rank))
    user, film = rng.integers(0, users, ratings), rng.integers(0, films, ratings)
    return _objective(f, x, user, film, rng.normal(size=ratings))


def spin_glass(side: int) -> Objective:
    """Planar spins on a periodic cubic lattice."""

    def f(angles, couplings):
        bonds = (couplings[k] * jnp.cos(angles - jnp.roll(angles, 1, k)) for k in range(3))
        return -sum(bonds).sum()

    angles, *couplings = np.random.default_rng(7).normal(size=(4, side, side, side))
    return _objective(f, angles, np.stack(couplings))


def abundance(sites: int, visits: int) -> Objective:
    """Overdispersed counts of a species, with a random effect for each site."""

    def f(x, site, weather, counts):
        mean, size = jnp.exp(x["sites"][site] + weather @ x["slopes"]), jnp.exp(x["log_size"])
        fit = stats.nbinom.logpmf(counts, size, size / (size + mean)).sum()
        return -fit - stats.norm.logpdf(x["sites"]).sum()

    rng = np.random.default_rng(8)
    x = {"log_size": 1.0, "sites": rng.normal(size=sites), "slopes": np.array([0.2, -0.1])}
    site, weather = rng.integers(0, sites, visits), rng.normal(size=(visits, 2))
    return _objective(f, x, site, weather, rng.poisson(3.0, visits))


def choices(shoppers: int, trips: int, brands: int = 4) -> Objective:
    """A multinomial logit in which each shopper has tastes of their own."""

    def f(x, shopper, prices, bought):
        tastes = x[:-1].reshape(shoppers, brands)
        shares = jax.nn.log_softmax(tastes[shopper] - x[-1] * prices)
        return 0.5 * x @ x - jnp.take_along_axis(shares, bought[:, None], axis=1).sum()

    rng = np.random.default_rng(9)
    x, prices = rng.normal(size=shoppers * brands + 1), rng.random((trips, brands))
    return _objective(f, x, rng.integers(0, shoppers, trips), prices, rng.integers(0, 4, trips))


OTHER_FIELDS: dict[str, Callable[[], Objective]] = {
    "molecules": partial(molecules, 20, 100_000),
    "denoising": partial(denoising, 200),
    "glacier": partial(glacier, 100_000),
    "truss": partial(truss, 20_000),
    "pose graph": partial(pose_graph, 80_000),
    "power grid": partial(power_grid, 100_000),
    "volatility": partial(volatility, 200_000),
    "item response": partial(item_response, 20_000, 300, 300_000),
    "recommender": partial(recommender, 10_000, 2_000, 100_000),
    "spin glass": partial(spin_glass, 60),
    "abundance": partial(abundance, 20_000, 200_000),
    "choices": partial(choices, 10_000, 100_000),
}
