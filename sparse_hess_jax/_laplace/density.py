"""The derivatives of the joint density `f`, as staged functions for the loops on the host.

Each takes the model's data, then the flat parameters, and then what changes most often. None holds
any linear algebra, so all but those of the Hessian serve any group labels. The engine keeps them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._base.call import Call, split
from .._base.layout import Layout
from .._engine import SparseHessian
from .._engine.access import changing_indices, kept_with, needs_xla, stored_values, structure_of
from .._optimize.flat_objective import FlatObjective
from .._pattern.structure import Structure
from .._program.modes import linearizable
from .._program.staging import Policy, Staged
from .algebra import HESSIANS_EACH, STEPS_EACH, Algebra

# A usual fit takes this many evaluations, and this many more for each parameter.
_EVALUATIONS, _EVALUATIONS_EACH = 20, 4


def outline(call: Call) -> tuple[Any, ...]:
    """Returns all that a trace depends on, starting with whether 64-bit mode is on."""
    signature, leaves = split(call)
    types = tuple((aval.shape, aval.dtype) for aval in map(jax.typeof, leaves))
    return jax.enable_x64.value, signature, types


class Density:
    """Makes the staged functions for calls like `(u0, theta, *args)`, or finds those made before.

    `hess` is the engine for the Hessian. With `avoids_xla`, none of the functions is compiled.
    """

    def __init__(
        self, objective: FlatObjective, hess: SparseHessian, call: Call, avoids_xla: bool = False
    ) -> None:
        self._objective, self._hess, self._key = objective, hess, (objective, outline(call))
        self.effects, self.parameters = map(Layout.of, call.args[:2])
        self._signature, leaves = split(Call((None, None, *call.args[2:]), {}))
        engine_leaves = jax.tree.leaves(hess)
        # This is the first argument of every staged function.
        self.data = leaves, engine_leaves
        self._policy = Policy(needs_xla(hess), avoids_xla)
        self._evaluations = _EVALUATIONS + _EVALUATIONS_EACH * self.parameters.size
        self._u = jax.ShapeDtypeStruct((self.effects.size,), self.effects.dtype)

    def slope(self) -> Staged:
        """From `u` to the value and its gradient in `u`."""
        return self._staged(self._slope, lambda: self._u, STEPS_EACH)

    def mixed(self) -> Staged:
        """From `(u, v)` to the gradient in theta of `f + v @ grad_u f`."""

        def mixed(call: Call, hess: SparseHessian, given: Any) -> jax.Array:
            u, v = given

            def both(theta: jax.Array) -> Any:
                return self._slope(self._moved(call, theta), hess, u)

            (value, _), pull = jax.vjp(linearizable(both), self.parameters.ravel(call.args[1]))
            return pull((jnp.ones_like(value), v))[0]

        return self._staged(mixed, lambda: (self._u, self._u), 1)

    def cross(self) -> Staged:
        """From `u` to the derivatives of the gradient in `u`, with a row for each parameter."""

        def cross(call: Call, _: SparseHessian, u: jax.Array) -> jax.Array:
            def slope(theta: jax.Array) -> jax.Array:
                return self._objective.iterate(self._moved(call, theta), u).gradient

            theta = self.parameters.ravel(call.args[1])
            pull = jax.vjp(linearizable(slope), theta)[1]
            # Transposing reverse mode stands in for forward mode, which `f` may not support.
            push = jax.linear_transpose(lambda weights: pull(weights)[0], u)
            return jax.lax.map(lambda unit: push(unit)[0], jnp.eye(theta.size, dtype=theta.dtype))

        return self._staged(cross, lambda: self._u, 0)

    def hessian(self) -> Staged:
        """From `u` to the engine's entries, and the Hessian's part of low rank or None."""
        return self._staged(self._hessian, lambda: self._u, HESSIANS_EACH)

    def third(self) -> Staged:
        """From `(u, weights)` to the gradients in `u` and theta of a weighted sum of the Hessian.

        The weights are like the result of `hessian`.
        """

        def third(call: Call, hess: SparseHessian, given: Any) -> Any:
            u, weights = given

            def hessian(u: jax.Array, theta: jax.Array) -> Any:
                return self._hessian(self._moved(call, theta), hess, u)

            return jax.vjp(hessian, u, self.parameters.ravel(call.args[1]))[1](weights)

        return self._staged(third, lambda: (self._u, self.hessian().result_types), 1)

    def indices(self) -> Staged:
        """From `u` to the row and the column of each entry, if the engine's indices are dynamic."""

        def indices(call: Call, hess: SparseHessian, u: jax.Array) -> jax.Array:
            return changing_indices(hess, *self._objective.for_engine(call, u)[0])

        return self._staged(indices, lambda: self._u, 0)

    def algebra(self, structure: Structure | None) -> Algebra:
        """Returns the linear algebra for this structure, or else for the engine's own."""
        rest = (
            self.hessian().result_types,
            self._evaluations,
            self._policy._replace(needs_xla=False),
        )
        if structure is not None:
            return Algebra(structure, *rest)
        own = structure_of(self._hess)[0]
        return kept_with(self._hess, ("algebra", self._key), lambda: Algebra(own, *rest))

    def _slope(self, call: Call, _: SparseHessian, u: jax.Array) -> Any:
        point = self._objective.iterate(call, u)
        return point.value, point.gradient

    def _hessian(self, call: Call, hess: SparseHessian, u: jax.Array) -> Any:
        arguments, update = self._objective.for_engine(call, u)
        return stored_values(hess, *arguments), update

    def _moved(self, call: Call, theta: jax.Array) -> Call:
        return call.with_variable(1, self.parameters.unravel(theta))

    def _staged(
        self,
        function: Callable[[Call, SparseHessian, Any], Any],
        last: Callable[[], Any],
        calls_each: int,
    ) -> Staged:
        """Stages a function of `(call, hess, given)`. `last` makes a sample of `given`.

        Each evaluation calls the function `calls_each` times. If that is zero, a fit calls it once.
        """

        engine_tree = jax.tree.structure(self._hess)

        def staged(data: Any, theta: jax.Array, given: Any) -> Any:
            call = self._moved(self._signature.join(data[0]), theta)
            # Of the first argument, only the layout is used.
            like = self.effects.unravel(jnp.zeros(self._u.shape, self._u.dtype))
            hess = jax.tree.unflatten(engine_tree, data[1])
            return function(call.with_variable(0, like), hess, given)

        def make() -> Staged:
            theta = jax.ShapeDtypeStruct((self.parameters.size,), self.parameters.dtype)
            evaluations = self._evaluations if calls_each else 1
            passes = 1, evaluations, max(evaluations * calls_each, 1)
            return Staged.of(staged, (self.data, theta, last()), passes, self._policy)

        return kept_with(self._hess, (function.__name__, self._key), make)
