"""What the tests of `minimize` share."""

import jax.numpy as jnp
import numpy as np

from benchmarks.constrained import Problem
from benchmarks.nonlinear_program import Program, minimized

FREE = -np.inf, np.inf


def hs71(of_f=1.0, of_c=1.0, of_x=1.0):
    """Problem 71 of Hock and Schittkowski, in other units."""

    def f(x, of_f, of_c, of_x):
        x = x / of_x
        return of_f * (x[0] * x[3] * x[:3].sum() + x[2])

    def c(x, of_f, of_c, of_x):
        return {"product": of_c * jnp.prod(x / of_x), "square": of_c * jnp.sum((x / of_x) ** 2)}

    limits = {"product": 25 * of_c, "square": 40 * of_c}, {"product": np.inf, "square": 40 * of_c}
    x0 = of_x * jnp.array([1.0, 5, 5, 1])
    return Problem(f, x0, (of_f, of_c, of_x), (of_x, 5 * of_x), c, limits, 17.0140173 * of_f)


HS71_SOLUTION = np.array([1, 4.7429996, 3.8211500, 1.3794083])


def solved(problem, **options):
    """Returns the result, after checking the optimality conditions with plain JAX."""
    result = minimized(problem, **options)
    assert result.converged, result.message
    errors = Program(problem).errors(result.x, result.multipliers, result.bound_multipliers)
    assert max(errors) < 1e-6 and abs(errors[0] - result.violation) < 1e-12
    return result
