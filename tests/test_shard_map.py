"""Every engine and solver, and its derivative, must work inside `shard_map` as under `vmap`."""

import pytest

from tests.helpers import run_python

SETUP = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
import jax.numpy as jnp, numpy as np, sparse_hess_jax as shj
from jax.sharding import Mesh, PartitionSpec as P
from sparse_hess_jax._linalg import choice

def f(x, t=1.0):
    return jnp.sum(jnp.cosh(x[1:] - x[:-1] - t)) + jnp.sum((x - 1) ** 2)

def dense_term(x, t):
    return f(x, t) + jnp.sum(x) ** 2

x, ts = jnp.linspace(0, 1, 60), jnp.array([0.3, 0.8])
hess = shj.prepare_hessian(f, x, (ts[0],))

def compare(one, is_differentiable=True):
    def sharded(ts):
        mesh = Mesh(jax.devices(), ("d",))
        specs = {"in_specs": P("d"), "out_specs": P("d")}
        return jax.shard_map(lambda t: one(t[0])[None], mesh=mesh, **specs)(ts)

    def results(run):
        if not is_differentiable:
            return jax.jit(run)(ts)
        total = lambda ts: jnp.sum(jnp.sin(run(ts)))
        return np.hstack(jax.jit(jax.value_and_grad(total))(ts))

    expected = results(jax.vmap(one))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(results(sharded), expected, rtol=1e-6)
"""
CASES = {
    "engines": """
def rich(x, t):
    looped = jax.lax.scan(lambda c, v: (c + 1, jnp.cos(v * t + c)), 0.0, x)[1]
    chosen = jax.lax.cond(t > 0.5, lambda: x**3, lambda: jnp.sort(x.reshape(-1, 2)).ravel() ** 4)
    return f(x, t) + jnp.sum(jax.nn.softplus(x - 1) ** 2 + looped + chosen)

routes = [{"route": route} for route in ("coloring", "terms", "kernels")]
for options in [*routes, {"route": "kernels", "native": False}, {"pattern": hess.pattern}]:
    engine = shj.prepare_hessian(rich, x, (ts[0],), check=False, **options)
    compare(lambda t: engine.values(x, t))
probing = shj.sparse_hessian(jax.grad(f), hess.pattern, coloring="acyclic", method="vjp")
compare(lambda t: probing.values(t * x, t))
for route in ("coloring", "kernels"):
    g = lambda x, t: (jnp.diff(x) ** 2 * t - 1, jnp.sum(jnp.sin(x)))
    jac = shj.prepare_jacobian(g, x, (ts[0],), route=route)
    compare(lambda t: jac.values(x, t))
g = lambda x, t: jnp.sin(t * jnp.sum(x**2) + jnp.sum(jnp.sort(x.reshape(-1, 2)) ** 3) + x[:2])
compare(lambda t: shj.prepare_jacobian(g, x, (t,), route="kernels").values(x, t), False)
""",
    "matrices": """
from sparse_hess_jax._matrix import product
product._MOST_LISTED_ON_CPU = 0
M = shj.SparseMatrix(np.eye(60) + np.eye(60, k=2) / 3)
for kind in ("cholesky", "ldl", "lu"):
    def one(t):
        F = shj.factor(M.T @ hess.matrix(x, t) @ M + t * M.T @ M, kind)
        return F.solve(M @ x) + F.logdet()
    compare(one)
compare(lambda t: shj.factor(hess.matrix(x, t)).inverse_diagonal())
""",
    "linear algebra": """
for solver in ("auto", "cg", "indefinite"):
    compare(lambda t: shj.solve(hess, hess(x, t), x, solver=solver))
compare(lambda t: shj.solve(hess, hess.values(x, 1.0), t * x, shift=t, solver="cg"))
compare(lambda t: shj.logdet(hess, hess.values(x, t)))
compare(lambda t: shj.inverse_diagonal(hess, hess.values(x, t)), False)
compare(lambda t: shj.sample_normal(jax.random.key(0), hess, hess.values(x, t)), False)
# "auto" now iterates first, as it does for a large matrix.
choice._CHEAP_WORK = choice._FEW_ITERATIONS = 0
large = shj.prepare_hessian(f, x, (ts[0],))
compare(lambda t: shj.solve(large, large.values(x, t), x))
compare(lambda t: shj.newton(f, x, (t,), hessian=large).x, False)
""",
    "newton": """
compare(lambda t: shj.newton(f, x, (t,), hessian=hess).x)
compare(lambda t: shj.newton(f, x, (1.0,), hessian=hess, bounds=(t, 9), solver="cg").x)
compare(lambda t: shj.newton(dense_term, x, (t,), max_steps=1).x, False)
compare(lambda t: shj.newton(lambda x: f(x, t), x).x)
""",
    "minimize": """
compare(lambda t: shj.minimize(f, x, (t,), constraints=lambda x, t: x.sum() - t, bounds=(0, 9)).x)
""",
    "laplace": """
compare(shj.laplace(f, x, 0.5))
compare(shj.laplace(dense_term, x, 0.5))
model = shj.laplace(lambda u, theta, t: f(theta * u, t), x, 0.5, (ts[0],))
compare(lambda t: model.value_and_grad(0.7, t)[1], False)
""",
}


@pytest.mark.many_cases
@pytest.mark.parametrize("name", CASES)
def test_solvers_inside_shard_map_agree_with_vmap(name):
    run_python(SETUP + CASES[name])
