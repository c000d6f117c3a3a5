"""The marginal likelihood as JAX programs, which work under `jit`. A fit uses `evaluator.py`.

Each program takes the engine, which computes the sparse Hessian in the random effects `u`, and a
call that holds the arguments `(u0, theta, *args)` of the negative log joint density. The *chord
method* is Newton's method with a factored Hessian that is reused for several steps.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.batching import computed_if
from .._base.call import Call
from .._base.dtypes import underflow_limit
from .._base.layout import Layout
from .._base.varying import varying_like
from .._base.xla import allowing_nans, is_traced
from .._engine import SparseHessian
from .._engine.access import run_task
from .._linalg.choice import FACTORIZATION
from .._linalg.gaussian import log_determinant
from .._linalg.matrix import Matrix
from .._linalg.woodbury import factored
from .._optimize.chord import chord_method
from .._optimize.driver import CONVERGED, run
from .._optimize.flat_objective import FlatObjective
from .._optimize.implicit import as_minimum, without_derivatives
from .._optimize.iteration import Newton
from .._optimize.line_search import DEFAULT_LINE_SEARCH
from .._program.hoisting import hoisted


class Mode(NamedTuple):
    """The result of a search for the mode of the effects."""

    # The mode as a flat vector, which is NaN if none was found.
    u: jax.Array
    # The factored Hessian at the mode.
    precision: Matrix
    # How the search ended, in the codes of `newton`.
    status: jax.Array


@dataclass(frozen=True)
class _ModelProgram:
    """The base of the programs. Equal programs share their compiled code."""

    flat_objective: FlatObjective

    def start(self, call: Call, guess: Any) -> jax.Array:
        """Returns `guess`, a pytree like `u0`, as a vector. If it is not finite, `u0` serves."""
        u0, guess = map(Layout.of(call.args[0]).ravel, (call.args[0], guess))
        return jnp.where(jnp.isfinite(guess).all(), guess, u0)


class ModeByChord(_ModelProgram):
    """Finds the mode by the chord method, which gives up where the log density is not concave."""

    def __call__(self, hess: SparseHessian, call: Call, guess: Any) -> Mode:
        def search() -> Mode:
            start, eps = self.start(call, guess), Layout.of(call.args[0]).eps
            bounded = self.flat_objective.bounded(hess, call)
            bounded = replace(bounded, evaluate=hoisted(bounded.evaluate, start))
            last = run(chord_method(bounded, eps), start)
            u = jnp.where(last.progress.status == CONVERGED, last.point.x, jnp.nan)
            return Mode(u, last.direction_state, last.progress.status)

        return without_derivatives(search)


class ModeByNewton(_ModelProgram):
    """Finds the mode by the chord method and, where that gives up, by the full Newton method."""

    def __call__(self, hess: SparseHessian, call: Call, guess: Any) -> Mode:
        layout, bounded = Layout.of(call.args[0]), self.flat_objective.bounded(hess, call)
        search_options = jax.tree.map(partial(jnp.asarray, dtype=layout.dtype), DEFAULT_LINE_SEARCH)
        newton = Newton.with_line_search(bounded, FACTORIZATION, search_options, layout.eps)

        def by_newton() -> Mode:
            last = run(newton, self.start(call, guess))
            status = last.progress.status
            precision = factored(bounded.hessian(last.point.x))
            # An effect that runs off to infinity comes to rest where its curvature underflows.
            is_curved = jnp.min(precision.diagonal()) > underflow_limit(layout.dtype)
            u = jnp.where((status == CONVERGED) & is_curved, last.point.x, jnp.nan)
            return Mode(u, precision, status)

        quick = ModeByChord(self.flat_objective)(hess, call, guess)
        return without_derivatives(lambda: computed_if(quick.status != CONVERGED, by_newton, quick))


class MarginalValue(_ModelProgram):
    """Computes the Laplace approximation of the negative log marginal likelihood, from a mode.

    The one factor at the mode serves the determinant, its derivative and the mode's derivative.
    """

    def __call__(self, hess: SparseHessian, call: Call, search_result: Mode) -> jax.Array:
        mode, precision, _ = search_result

        def solve(_: jax.Array, b: jax.Array) -> jax.Array:
            return FACTORIZATION.differentiable_solve(precision, b)

        is_found, objective = ~jnp.isnan(mode[0]), partial(self.flat_objective.value, call)
        mode, joint = as_minimum(mode, is_found, objective, lambda x: x, solve)
        # The slope in u is zero but for rounding. The slope in theta carries the same rounding,
        # which the term `change` cancels. That matters where a small variance magnifies the
        # rounding.
        slope = without_derivatives(
            lambda: self.flat_objective.iterate(call, search_result.u).gradient
        )
        change = jnp.where(is_found, slope, 0) * (mode - jax.lax.stop_gradient(mode))
        joint += jnp.sum(change).astype(joint.dtype)
        matrix = self.flat_objective.hessian(hess, call, mode)
        matrix = replace(matrix, factor=precision.factor, correction=precision.correction)
        volume = log_determinant(matrix) - mode.size * math.log(2 * math.pi)
        return joint + volume.astype(joint.dtype) / 2


class ValueAndGradient(_ModelProgram):
    """Returns the marginal value, its gradient in theta, and the mode like `u0`."""

    def __call__(self, hess: SparseHessian, call: Call, mode: Mode) -> tuple[Any, Any, Any]:
        def value_at(theta: Any) -> jax.Array:
            moved = call.with_variable(1, theta)
            return MarginalValue(self.flat_objective)(hess, moved, mode)

        value, gradient = jax.value_and_grad(value_at)(varying_like(call.args[1], mode))
        # A value of NaN would have a finite gradient wherever the NaN does not depend on theta.
        gradient = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(value), jnp.nan, leaf), gradient)
        return value, gradient, Layout.of(call.args[0]).unravel(mode.u)


class ModelPrograms(NamedTuple):
    """Runs the programs of this file for one model, each compiled in the engine's cache."""

    flat_objective: FlatObjective
    hess: SparseHessian

    def run(self, program: Any, call: Call, mode: Any, passes: int = 0) -> Any:
        return run_task(self.hess, program(self.flat_objective), call, mode, passes=passes)

    def mode(self, call: Call, guess: Any) -> Mode:
        """Finds the mode. Outside a trace, the full Newton method is compiled only if needed."""
        if not is_traced((call, guess)):
            with allowing_nans():
                mode = self.run(ModeByChord, call, guess)
            if not isinstance(mode.status, jax.core.Tracer) and int(mode.status) == CONVERGED:
                return mode
        return self.run(ModeByNewton, call, guess)
