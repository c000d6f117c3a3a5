"""The pattern that is read from the kernels is the one that detection finds in whole arrays."""

import logging
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import sparse_hess_jax as shj
from benchmarks import workloads
from sparse_hess_jax._base.call import sample_call
from sparse_hess_jax._engine.reading import read_objective
from sparse_hess_jax._engine.routes.options import Options
from sparse_hess_jax._engine.routes.problems import HessianProblem
from sparse_hess_jax._kernels.unroll import pattern
from tests.detection.programs import LINEAR, OTHERS, N
from tests.helpers import point

SEEDS = range(4 * int(os.environ.get("RANDOM_PROGRAMS", 30)))


@pytest.fixture
def shortcuts(monkeypatch):
    """Even these small problems take the shortcut. This lists the arrays that did."""
    taken, labels = [], pattern._labels
    monkeypatch.setattr(pattern, "_LEAST_TERMS", 1)
    monkeypatch.setattr(pattern, "_labels", lambda *a: taken.append(labels(*a)) or taken[-1])
    return taken


def assert_same_as_detection(f, x, *args):
    quick, full = (
        read_objective(HessianProblem, f, sample_call(x, args), Options(), None, unrolls)[1]
        for unrolls in (True, False)
    )
    assert quick.pattern == full.pattern
    assert quick.pinned.keys() == full.pinned.keys()
    return quick


def with_a_constant_column(r, a, b, data):
    rows = jnp.column_stack([a, jnp.full(N, r.choice([0.0, 1.0, -1.0])), b])
    column = [rows, jnp.log(1 + rows**2) - np.log(2), rows - 1, jnp.where(rows > 0, rows, 0)]
    return column[r.integers(4)][:, 1] * a * b + a


# Each takes a generator, two vectors, and the arguments.
WITH_DATA = [
    lambda r, a, b, data: a[data["first"]] * b,
    lambda r, a, b, data: a[data["first"]] - b[data["second"]],
    lambda r, a, b, data: a[data["first"][data["second"]]],
    lambda r, a, b, data: jax.ops.segment_sum(a, data["second"], N),
    lambda r, a, b, data: a.reshape(4, 3)[jnp.arange(4), data["labels"]].repeat(3),
    lambda r, a, b, data: jnp.where(data["mask"], a * b, a),
    lambda r, a, b, data: jnp.where(data["counts"] > 1, a, b),
    lambda r, a, b, data: data["mask"] * a,
    lambda r, a, b, data: data["counts"] * a * b,
    lambda r, a, b, data: special.xlogy(1.0 * data["counts"], 2 + a**2) + b,
    lambda r, a, b, data: (data["weights"] * (r.random(N) < 0.5)) * a + b,
    lambda r, a, b, data: jnp.pad(data["weights"][:7], (2, 3)) * a,
    lambda r, a, b, data: jnp.pad(a[:7], (2, 3)) + jnp.pad(b[:5], (0, 7)),
    lambda r, a, b, data: (a + b) * (a - b),
    lambda r, a, b, data: (2 + a * b) ** r.integers(0, 3, N).astype(float),
    lambda r, a, b, data: (a * b) ** int(r.integers(3)),
    lambda r, a, b, data: jax.lax.stop_gradient(a) * b + jnp.logaddexp(a, b),
    with_a_constant_column,
]


@pytest.mark.parametrize("seed", SEEDS)
def test_random_programs(seed, shortcuts):
    def f(x, data):
        r, pool = np.random.default_rng(seed), [x, jnp.roll(x, 5)]
        for _ in range(r.integers(1, 4)):
            a, b = pool[-1], pool[r.integers(len(pool))]
            # The first operations of `OTHERS` are those that kernels take.
            choices, extra = [(LINEAR, ()), (OTHERS[:10], ()), (WITH_DATA, (data,))][
                min(r.integers(4), 2)
            ]
            pool.append(choices[r.integers(len(choices))](r, a, b, *extra))
        terms = [jnp.sin(pool[-1]), pool[-1] * pool[-2], pool[-1]][r.integers(3)]
        if r.integers(2):
            # A short axis becomes the columns of one kernel, of which only some may count.
            terms = jnp.tanh(terms.reshape(4, 3)) * r.integers(
                0, 2, [(1, 3), (4, 1)][r.integers(2)]
            )
            return data["weights"][0] * terms[:, : r.integers(1, 4)].sum()
        terms = terms[r.permutation(N)[: r.integers(1, N + 1)]]
        return data["weights"][0] * terms.sum() + jnp.sum(x**4)

    r = np.random.default_rng(seed)
    data = dict(zip(("first", "second"), r.integers(0, N, (2, N)), strict=True))
    data |= {"labels": r.integers(0, 3, 4), "counts": r.integers(0, 3, N)}
    data |= {"mask": r.random(N) < 0.5, "weights": point(N)}
    assert_same_as_detection(f, np.zeros(N), data)


@pytest.mark.parametrize("name", [*workloads.SMALL, *workloads.SMALL_APPLIED])
def test_the_workloads(name, shortcuts):
    w = (workloads.SMALL | workloads.SMALL_APPLIED)[name]()
    assert assert_same_as_detection(w.f, w.x, *w.args).pattern == shj.Pattern(w.pattern)
    assert shortcuts and all(labels is not None for labels in shortcuts)


def test_terms_of_too_many_kinds_are_walked(shortcuts):
    r = np.random.default_rng(0)
    members, masks = r.integers(0, 900, (300, 8)), r.random((300, 8)) < 0.5
    assert_same_as_detection(lambda x: jnp.sin((masks * x[members]).sum(1)).sum(), np.zeros(900))
    assert shortcuts == [None]


def test_the_terms_are_unrolled_once(caplog):
    w = workloads.network(2_000, 5_000)
    with caplog.at_level(logging.INFO, "sparse_hess_jax"):
        hess = shj.prepare_hessian(w.f, w.x, w.args, check=False)
    stages = [message.split()[0] for message in caplog.messages]
    assert stages[:3] == ["tracing", "unrolling", "detecting"] and stages.count("unrolling") == 1
    assert hess._static.problem.unrolled is None


def test_indices_that_count_from_one_are_still_reported():
    def f(x, levels):
        return jnp.exp(jnp.take(x, levels, mode="clip")).sum()

    with pytest.warns(UserWarning, match="counted from 1"):
        shj.prepare_hessian(f, np.zeros(50), (1 + np.arange(2_000) % 50,), check=False)
