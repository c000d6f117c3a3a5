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
from .._optimize.flat_objective import Minimand
from .._optimize.implicit import as_minimum, without_derivatives
from .._optimize.iteration import Newton
from .._optimize.line_search import USUAL_RULE
from .._program.modes import linearizable


class Mode(NamedTuple):
    # Flat, and NaN unless it was found.
    u: jax.Array
    precision: Matrix
    # As `newton`'s.
    status: jax.Array


@dataclass(frozen=True)
class _Program:
    minimand: Minimand

    def blank(self, hess: SparseHessian, call: Call) -> Mode:
        """A mode that is of no help to the next search."""
        u = Layout.of(call.args[0]).ravel(call.args[0])
        like = jax.eval_shape(lambda: factored(self.minimand.hessian(hess, call, u)))
        return Mode(u, jax.tree.map(jnp.zeros_like, like), jnp.int32(STEP_LIMIT))

    def start(self, hess: SparseHessian, call: Call, guess: Any) -> Mode:
        """`guess` is an earlier mode, or a pytree like `u0`. One that is not finite is ignored."""
        layout = Layout.of(call.args[0])
        if not isinstance(guess, Mode):
            guess = self.blank(hess, call)._replace(u=layout.ravel(guess))
        u0 = layout.ravel(call.args[0])
        return guess._replace(u=jnp.where(jnp.isfinite(guess.u).all(), guess.u, u0))


class QuickMode(_Program):
    """It gives up where the density is not concave."""

    def __call__(self, hess: SparseHessian, call: Call, guess: Any) -> Mode:
        def search() -> Mode:
            start, eps = self.start(hess, call, guess), Layout.of(call.args[0]).eps
            landscape = self.minimand.landscape(hess, call)
            last = run(chord_method(landscape, start.precision, eps), start.u)
            u = jnp.where(last.progress.status == CONVERGED, last.point.x, jnp.nan)
            return Mode(u, last.steering, last.progress.status)

        return without_derivatives(search)


class SureMode(_Program):
    """With `newton` for the case that the quick search gives up."""

    def __call__(self, hess: SparseHessian, call: Call, guess: Any) -> Mode:
        layout, landscape = Layout.of(call.args[0]), self.minimand.landscape(hess, call)
        rule = jax.tree.map(partial(jnp.asarray, dtype=layout.dtype), USUAL_RULE)
        newton = Newton.with_line_search(landscape, FACTORIZATION, rule, layout.eps)

        def by_newton() -> Mode:
            last = run(newton, self.start(hess, call, guess).u)
            status = last.progress.status
            precision = factored(landscape.hessian(last.point.x))
            # An effect that runs off to infinity comes to rest where its curvature underflows.
            is_held = jnp.min(precision.diagonal()) > float(jnp.finfo(layout.dtype).tiny) ** 0.5
            u = jnp.where((status == CONVERGED) & is_held, last.point.x, jnp.nan)
            return Mode(u, precision, status)

        quick = QuickMode(self.minimand)(hess, call, guess)
        return without_derivatives(lambda: when(quick.status != CONVERGED, by_newton, quick))


class Value(_Program):
    """The mode's factor serves the determinant, its derivative and that of the mode."""

    def __call__(self, hess: SparseHessian, call: Call, found: Mode) -> jax.Array:
        mode, held, _ = found

        def solve(_: jax.Array, b: jax.Array) -> jax.Array:
            return FACTORIZATION.differentiable_solve(held, b)

        objective, is_found = partial(self.minimand.value, call), ~jnp.isnan(mode[0])
        mode, joint = as_minimum(mode, is_found, objective, lambda x: x, solve)
        # The slope in u is zero but for rounding. The slope in theta carries the same rounding,
        # which this term cancels. That matters where a small variance magnifies it.
        slope = without_derivatives(lambda: self.minimand.iterate(call, found.u).gradient)
        change = jnp.where(is_found, slope, 0) * (mode - jax.lax.stop_gradient(mode))
        joint += jnp.sum(change).astype(joint.dtype)
        matrix = self.minimand.hessian(hess, call, mode)
        matrix = replace(matrix, factor=held.factor, correction=held.correction)
        volume = log_determinant(matrix) - mode.size * math.log(2 * math.pi)
        return joint + volume.astype(joint.dtype) / 2


class ValueAndGradient(_Program):
    """And the mode as a pytree."""

    def __call__(self, hess: SparseHessian, call: Call, mode: Mode) -> tuple[Any, ...]:
        def value_at(theta: Any) -> jax.Array:
            return Value(self.minimand)(hess, call.with_variable(1, theta), mode)

        value, gradient = jax.value_and_grad(value_at)(varying_like(call.args[1], mode))
        # A NaN has a finite gradient wherever it does not depend on theta.
        gradient = jax.tree.map(lambda own: jnp.where(jnp.isnan(value), jnp.nan, own), gradient)
        return value, gradient, Layout.of(call.args[0]).unravel(mode.u)


class Spread(_Program):
    """The variances at a known theta, and the mode's derivatives with a row for each theta."""

    def __call__(self, hess: SparseHessian, call: Call, found: Mode) -> tuple[Any, ...]:
        layout, (mode, matrix, _) = Layout.of(call.args[1]), found

        def slope(theta: jax.Array) -> jax.Array:
            moved = call.with_variable(1, layout.unravel(theta))
            return self.minimand.iterate(moved, mode).gradient

        theta = layout.ravel(call.args[1])
        pull = jax.vjp(linearizable(slope), theta)[1]
        # Reverse mode twice, since `f` may have no forward derivative.
        push = jax.linear_transpose(lambda weights: pull(weights)[0], mode)
        units = jnp.eye(theta.size, dtype=theta.dtype)
        moves = jax.lax.map(lambda unit: -solve_factored(matrix, push(unit)[0]), units)
        return variances(matrix), moves


class Programs(NamedTuple):
    """Runs those above, each compiled in the engine's cache."""

    minimand: Minimand
    hess: SparseHessian

    def run(self, program: Callable[[Minimand], Any], call: Call, mode: Any) -> Any:
        return run_compiled(self.hess, program(self.minimand), call, mode)

    def lower(
        self, program: Callable[[Minimand], Any], call: Call, mode: Any
    ) -> jax.stages.Lowered:
        return lower_compiled(self.hess, program(self.minimand), call, mode)

    def mode(self, call: Call, guess: Any) -> Mode:
        """Outside a trace, `newton` is compiled only once it is needed."""
        if not is_traced((call, guess)):
            with allowing_nans():
                mode = self.run(QuickMode, call, guess)
            if not isinstance(mode.status, jax.core.Tracer) and int(mode.status) == CONVERGED:
                return mode
        return self.run(SureMode, call, guess)
