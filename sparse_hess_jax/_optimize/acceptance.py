"""The second part of a step: how far to follow the proposed direction, if at all."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from .landscape import Landscape
from .line_search import Move, Rule, search_line
from .proposal import Proposal


@dataclass(frozen=True)
class Backtracking:
    """Its state is the rounding noise seen in `f`, which a larger decrease resets."""

    landscape: Landscape
    rule: Rule
    # Whether variables that are on their way to zero are tried at zero.
    tries_zeros: bool

    def init(self, x: jax.Array) -> jax.Array:
        return jnp.zeros((), x.dtype)

    def accept(
        self,
        noise: jax.Array,
        proposal: Proposal,
        norm: jax.Array,
        is_wanted: jax.Array,
        is_at_noise: jax.Array,
    ) -> tuple[Move, jax.Array]:
        """At noise, a point is accepted only if its gradient's norm is below `norm`."""
        landscape, rounding, start = self.landscape, proposal.rounding, proposal.rounding.point
        move, level = search_line(
            lambda length: landscape.trial(start, length * proposal.path),
            start,
            self.rule,
            rounding.blur(noise),
            proposal.longest,
            is_wanted,
            lambda point: landscape.norm(point) < norm,
            is_at_noise,
        )
        if self.tries_zeros:
            is_zeroed = rounding.vanishing(move.point.x) & move.is_accepted
            move = move._replace(point=landscape.with_zeros_if_better(move.point, is_zeroed))
        gain = (start.value - move.point.value).astype(level.dtype)
        return move, jnp.where((gain <= level) & (level > rounding.level), level, 0)
