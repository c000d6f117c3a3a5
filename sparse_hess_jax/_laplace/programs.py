"""The compiled parts of a model. Each takes the engine and a call `(u0, theta, *args)`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.call import Call
from .._base.layout import Layout
from .._base.members import when
from .._base.varying import varying_like
from .._base.xla import allowing_nans, is_traced
from .._engine import SparseHessian
from .._engine.access import lower_compiled, run_compiled
from .._linalg.choice import FACTORIZATION
from .._linalg.gaussian import log_determinant, variances
from .._linalg.matrix import Matrix
from .._linalg.woodbury import factored, solve_factored
from .._optimize.chord import chord_method
from .._optimize.driver import CONVERGED, STEP_LIMIT, run
from .._optimize.flat_objective import FlatObjective
from .._optimize.implicit import as_minimum, without_derivatives
from .._optimize.iteration import Newton
from .._optimize.line_search import DEFAULT_LINE_SEARCH
from .._program.modes import linearizable


class Mode(NamedTuple):
    # Flat, and NaN unless it was found.
    u: jax.Array
    precision: Matrix
    # As `newton`'s.
    status: jax.Array


@dataclass(frozen=True)
class _ModelProgram:
    flat_objective: FlatObjective

    def blank(self, hess: SparseHessian, call: Call) -> Mode:
        """A mode that is of no help to the next search."""
        u = Layout.of(call.args[0]).ravel(call.args[0])
        like = jax.eval_shape(lambda: factored(self.flat_objective.hessian(hess, call, u)))
        return Mode(u, jax.tree.map(jnp.zeros_like, like), jnp.int32(STEP_LIMIT))

    def start(self, hess: SparseHessian, call: Call, guess: Any) -> Mode:
        """`guess` is an earlier mode, or a pytree like `u0`. One that is not finite is ignored."""
        layout = Layout.of(call.args[0])
        if not isinstance(guess, Mode):
            guess = self.blank(hess, call)._replace(u=layout.ravel(guess))
        u0 = layout.ravel(call.args[0])
        return guess._replace(u=jnp.where(jnp.isfinite(guess.u).all(), guess.u, u0))


class ModeByChord(_ModelProgram):
    """It gives up where the density is not concave."""

    def __call__(self, hess: SparseHessian, call: Call, guess: Any) -> Mode:
        def search() -> Mode:
            start, eps = self.start(hess, call, guess), Layout.of(call.args[0]).eps
            bounded = self.flat_objective.bounded(hess, call)
            last = run(chord_method(bounded, start.precision, eps), start.u)
            u = jnp.where(last.progress.status == CONVERGED, last.point.x, jnp.nan)
            return Mode(u, last.direction_state, last.progress.status)

        return without_derivatives(search)


class ModeByNewton(_ModelProgram):
    """With `newton` for the case that the quick search gives up."""

    def __call__(self, hess: SparseHessian, call: Call, guess: Any) -> Mode:
        layout, bounded = Layout.of(call.args[0]), self.flat_objective.bounded(hess, call)
        rule = jax.tree.map(partial(jnp.asarray, dtype=layout.dtype), DEFAULT_LINE_SEARCH)
        newton = Newton.with_line_search(bounded, FACTORIZATION, rule, layout.eps)

        def by_newton() -> Mode:
            last = run(newton, self.start(hess, call, guess).u)
            status = last.progress.status
            precision = factored(bounded.hessian(last.point.x))
            # An effect that runs off to infinity comes to rest where its curvature underflows.
            is_held = jnp.min(precision.diagonal()) > float(jnp.finfo(layout.dtype).tiny) ** 0.5
            u = jnp.where((status == CONVERGED) & is_held, last.point.x, jnp.nan)
            return Mode(u, precision, status)

        quick = ModeByChord(self.flat_objective)(hess, call, guess)
        return without_derivatives(lambda: when(quick.status != CONVERGED, by_newton, quick))


class MarginalValue(_ModelProgram):
    """The mode's factor serves the determinant, its derivative and that of the mode."""

    def __call__(self, hess: SparseHessian, call: Call, found: Mode) -> jax.Array:
        mode, held, _ = found

        def solve(_: jax.Array, b: jax.Array) -> jax.Array:
            return FACTORIZATION.differentiable_solve(held, b)

        objective, is_found = partial(self.flat_objective.value, call), ~jnp.isnan(mode[0])
        mode, joint = as_minimum(mode, is_found, objective, lambda x: x, solve)
        # The slope in u is zero but for rounding. The slope in theta carries the same rounding,
        # which this term cancels. That matters where a small variance magnifies it.
        slope = without_derivatives(lambda: self.flat_objective.iterate(call, found.u).gradient)
        change = jnp.where(is_found, slope, 0) * (mode - jax.lax.stop_gradient(mode))
        joint += jnp.sum(change).astype(joint.dtype)
        matrix = self.flat_objective.hessian(hess, call, mode)
        matrix = replace(matrix, factor=held.factor, correction=held.correction)
        volume = log_determinant(matrix) - mode.size * math.log(2 * math.pi)
        return joint + volume.astype(joint.dtype) / 2


class ValueAndGradient(_ModelProgram):
    """And the mode as a pytree."""

    def __call__(self, hess: SparseHessian, call: Call, mode: Mode) -> tuple[Any, ...]:
        def value_at(theta: Any) -> jax.Array:
            return MarginalValue(self.flat_objective)(hess, call.with_variable(1, theta), mode)

        value, gradient = jax.value_and_grad(value_at)(varying_like(call.args[1], mode))
        # A NaN has a finite gradient wherever it does not depend on theta.
        gradient = jax.tree.map(lambda own: jnp.where(jnp.isnan(value), jnp.nan, own), gradient)
        return value, gradient, Layout.of(call.args[0]).unravel(mode.u)


class ModeUncertainty(_ModelProgram):
    """The variances at a known theta, and the mode's derivatives with a row for each theta."""

    def __call__(self, hess: SparseHessian, call: Call, found: Mode) -> tuple[Any, ...]:
        layout, (mode, matrix, _) = Layout.of(call.args[1]), found

        def slope(theta: jax.Array) -> jax.Array:
            moved = call.with_variable(1, layout.unravel(theta))
            return self.flat_objective.iterate(moved, mode).gradient

        theta = layout.ravel(call.args[1])
        pull = jax.vjp(linearizable(slope), theta)[1]
        # Reverse mode twice, since `f` may have no forward derivative.
        push = jax.linear_transpose(lambda weights: pull(weights)[0], mode)
        units = jnp.eye(theta.size, dtype=theta.dtype)
        moves = jax.lax.map(lambda unit: -solve_factored(matrix, push(unit)[0]), units)
        return variances(matrix), moves


class ModelPrograms(NamedTuple):
    """Runs those above, each compiled in the engine's cache."""

    flat_objective: FlatObjective
    hess: SparseHessian

    def run(self, program: Callable[[FlatObjective], Any], call: Call, mode: Any) -> Any:
        return run_compiled(self.hess, program(self.flat_objective), call, mode)

    def lower(
        self, program: Callable[[FlatObjective], Any], call: Call, mode: Any
    ) -> jax.stages.Lowered:
        return lower_compiled(self.hess, program(self.flat_objective), call, mode)

    def mode(self, call: Call, guess: Any) -> Mode:
        """Outside a trace, `newton` is compiled only once it is needed."""
        if not is_traced((call, guess)):
            with allowing_nans():
                mode = self.run(ModeByChord, call, guess)
            if not isinstance(mode.status, jax.core.Tracer) and int(mode.status) == CONVERGED:
                return mode
        return self.run(ModeByNewton, call, guess)
