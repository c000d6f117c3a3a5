"""The posterior mode of a hierarchical logit model with 10,000 units, by a jitted Newton loop."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import sparse_hess_jax as shj

jax.config.update("jax_enable_x64", True)

UNITS, K, TRIALS = 10_000, 8, 20


def negative_log_posterior(x: jax.Array, covariates: jax.Array, successes: jax.Array) -> jax.Array:
    beta, mu = x[:-K].reshape(UNITS, K), x[-K:]
    eta = jnp.sum(covariates * beta, axis=1)
    misfit = jnp.sum(TRIALS * jnp.logaddexp(0.0, eta) - successes * eta)
    return misfit + 0.5 * jnp.sum((beta - mu) ** 2) + 0.5 * mu @ mu


@jax.jit
def posterior_mode(
    hess: shj.SparseHessian, x: jax.Array, *data: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mode, the number of steps, and the gradient's norm before each."""

    def newton_step(state: tuple) -> tuple:
        x, steps, norms = state
        g, H = hess.grad_and_hessian(x, *data)
        direction = shj.solve(hess, H, -g)
        value = negative_log_posterior(x, *data)
        length = jax.lax.while_loop(
            lambda t: negative_log_posterior(x + t * direction, *data) > value + 1e-6,
            lambda t: t / 2,
            1.0,
        )
        return x + length * direction, steps + 1, norms.at[steps].set(jnp.linalg.norm(g))

    def unfinished(state: tuple) -> jax.Array:
        _, steps, norms = state
        return (steps < norms.size) & (norms[steps - 1] > 1e-6)

    return jax.lax.while_loop(unfinished, newton_step, (x, 0, jnp.full(30, jnp.inf)))


def main() -> None:
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(UNITS, K))
    beta = np.linspace(-1, 1, K) + rng.normal(size=(UNITS, K))
    successes = rng.binomial(TRIALS, jax.nn.sigmoid(np.sum(covariates * beta, axis=1)))
    data, x = (jnp.asarray(covariates), jnp.asarray(successes)), jnp.zeros((UNITS + 1) * K)

    start = time.perf_counter()
    pattern = shj.Pattern.block_arrow(UNITS, K, K)
    hess = shj.sparse_hessian(jax.grad(negative_log_posterior), pattern)
    print(pattern, hess.coloring, f"set-up: {time.perf_counter() - start:.2f} s", sep="\n")
    hess.check(jnp.asarray(rng.normal(size=x.size)), *data)

    for label, run in [
        ("one Hessian", lambda: hess(x, *data)),
        ("Newton loop", lambda: posterior_mode(hess, x, *data)),
    ]:
        jax.block_until_ready(run())
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        print(f"{label}: {1e3 * (time.perf_counter() - start):.0f} ms, once compiled")

    mode, steps, norms = result
    for step, norm in enumerate(norms[:steps]):
        print(f"step {step}: |gradient| = {norm:.1e}")
    if not norms[steps - 1] <= 1e-6:
        raise SystemExit("The loop did not converge.")
    print("converged; population mean", np.round(mode[-K:], 2))


if __name__ == "__main__":
    main()
