"""A constrained problem on flat vectors, for Ipopt, for POUNCE, and for an independent test."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj

from .constrained import Problem


def minimized(p: Problem, **options: Any) -> shj.MinimizeResult:
    given = {"constraints": p.c, "limits": p.limits, "bounds": p.bounds}
    return shj.minimize(p.f, p.x0, p.args, **given | options)


def _flat(sides: tuple[Any, Any], like: Any) -> list[np.ndarray]:
    """Lower and upper limits as vectors. Each is a scalar, or a pytree like `like`."""
    size = ravel_pytree(like)[0].size
    return [np.broadcast_to(ravel_pytree(side)[0], size).astype(float) for side in sides]


class Program:
    """`args` may be replaced between solves."""

    def __init__(self, p: Problem) -> None:
        (self.x0, unravel), self.args = ravel_pytree(p.x0), p.args
        self.f = lambda x, *args: p.f(unravel(x), *args)
        self.c = lambda x, *args: ravel_pytree(p.c(unravel(x), *args))[0]
        self.bounds, self.limits = _flat(p.bounds, p.x0), _flat(p.limits, p.c(p.x0, *p.args))

    @cached_property
    def jac(self) -> shj.SparseJacobian:
        return shj.prepare_jacobian(self.c, self.x0, self.args)

    @cached_property
    def hess(self) -> shj.SparseHessian:
        def lagrangian(x: jax.Array, y: jax.Array, weight: float, *args: Any) -> jax.Array:
            return weight * self.f(x, *args) + y @ self.c(x, *args)

        sample = np.ones(self.limits[0].size), 1.0, *self.args
        return shj.prepare_hessian(lagrangian, self.x0, sample, triangle="lower")

    @cached_property
    def _callbacks(self) -> SimpleNamespace:
        def with_args(function: Any) -> Any:
            return lambda *given: np.asarray(function(*given, *self.args))

        return SimpleNamespace(
            objective=with_args(jax.jit(self.f)),
            gradient=with_args(jax.jit(jax.grad(self.f))),
            constraints=with_args(jax.jit(self.c)),
            jacobianstructure=lambda: (self.jac.rows, self.jac.cols),
            jacobian=with_args(self.jac.values),
            hessianstructure=lambda: (self.hess.rows, self.hess.cols),
            hessian=with_args(self.hess.values),
        )

    def by_peer(self, module: Any, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
        """Solves with `cyipopt` or `pounce`, which have one interface. The report has `steps`."""
        steps: list[int] = []
        callbacks = SimpleNamespace(**vars(self._callbacks))
        callbacks.intermediate = lambda *given, **named: steps.append(0) or True
        sizes = self.x0.size, self.limits[0].size
        problem = module.Problem(*sizes, callbacks, *self.bounds, *self.limits)
        for option in ({"print_level": 0, "sb": "yes"} | options).items():
            problem.add_option(*option)
        x, report = problem.solve(np.asarray(self.x0))
        return x, {**report, "steps": len(steps) - 1}

    def errors(
        self, x: Any, multipliers: Any, bound_multipliers: Any
    ) -> tuple[float, float, float]:
        """Returns the violation, and the relative errors of stationarity and complementarity.

        They come from plain JAX. A multiplier of the wrong sign makes the last one infinite.
        """
        x, y, z = (
            np.asarray(ravel_pytree(a)[0], float) for a in (x, multipliers, bound_multipliers)
        )

        @jax.jit
        def derivatives(x: jax.Array, y: jax.Array) -> Any:
            c, pull = jax.vjp(lambda x: self.c(x, *self.args), x)
            return *jax.value_and_grad(self.f)(x, *self.args), c, pull(y)[0]

        value, gradient, c, pulled = map(np.asarray, derivatives(x, y))
        lower, upper = (np.concatenate(pair) for pair in zip(self.bounds, self.limits, strict=True))
        both, signed, is_free = np.append(x, c), np.append(z, y), self.bounds[0] < self.bounds[1]
        gaps = np.where(signed > 0, upper - both, np.where(signed < 0, both - lower, 0))
        slope = np.max(abs(gradient[is_free]), initial=1)
        return (
            float(np.maximum(lower - both, both - upper).max(initial=0)),
            float(np.max(abs(gradient + pulled + z)[is_free], initial=0) / slope),
            float(np.max((abs(signed) * gaps)[lower < upper], initial=0) / max(abs(value), 1)),
        )
