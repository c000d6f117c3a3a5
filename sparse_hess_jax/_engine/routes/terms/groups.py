"""An objective as a sum of groups g(A x), and the places where each can be cut from its front."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...._base.results import Gradient
from ...._base.varying import varying_like
from ...._program.program import Op, Program, Var, unflatten
from .front import Front

# Each group is compiled apart, so a sum that was unrolled in Python stays whole.
_MOST_GROUPS = 8
# Pricing a cut takes a detection and a coloring.
_MOST_CUTS = 3
_KEEPS_A_SUM = (
    "add",
    "add_any",
    "sub",
    "neg",
    "reduce_sum",
    "convert_element_type",
    "reshape",
    "squeeze",
    "broadcast_in_dim",
)


class TermGroup(NamedTuple):
    """Some terms of the top-level sum, as a function of the arrays in `cut`."""

    terms: tuple[Var, ...]
    cut: tuple[Var, ...]

    def body(self, program: Program) -> Program:
        return program.between([*self.cut, *program.inputs[1:]], self.terms)


@dataclass(frozen=True, eq=False)
class SeparableSum:
    """An objective whose top-level terms are gathered in groups."""

    program: Program
    # Every term of the sum, with those that are linear in x and so belong to no group.
    terms: tuple[Var, ...]
    groups: tuple[TermGroup, ...]

    def gradients(
        self, x: jax.Array, arguments: Sequence[jax.Array]
    ) -> list[tuple[Gradient, jax.Array]]:
        """For each group, the gradient of its g and the point A x."""
        program = self.program
        x, arguments = x.astype(program.inputs[0].dtype), program.as_arguments(arguments)
        tail = program.between([*self.terms, *program.inputs[1:]], program.outputs)
        zeros = {term: jnp.zeros(term.shape, term.dtype) for term in self.terms}
        slopes = jax.grad(lambda terms: tail(*terms, *arguments)[0])(
            varying_like(list(zeros.values()), x)
        )
        weights = dict(zip(self.terms, slopes, strict=True))
        cuts = list(dict.fromkeys(var for group in self.groups for var in group.cut))
        arrays = dict(zip(cuts, program.between(program.inputs, cuts)(x, *arguments), strict=True))

        def gradient_and_point(group: TermGroup) -> tuple[Gradient, jax.Array]:
            body = group.body(program)

            def gradient(z: jax.Array) -> tuple[jax.Array, None]:
                _, pull_back = jax.vjp(lambda z: body(*unflatten(z, group.cut), *arguments), z)
                return pull_back([weights[term] for term in group.terms])[0], None

            return gradient, jnp.concatenate([arrays[var].ravel() for var in group.cut])

        return [gradient_and_point(group) for group in self.groups]


def top_level_terms(program: Program, front: Front) -> list[Var]:
    """The scalars that depend on x and enter the result only linearly."""
    terms = dict.fromkeys(var for var in program.outputs if var in front.varying)
    inside: set[Var] = set()
    for op in reversed(program.ops):
        moving = [var for var in op.inputs if var in front.varying]
        result = op.outputs[0]
        if result in terms and result not in inside and _scales_or_adds(op, moving):
            del terms[result]
            terms.update(dict.fromkeys(moving))
        else:
            inside.update(moving)
    return list(terms)


def _scales_or_adds(op: Op, moving: list[Var]) -> bool:
    if not all(var.size == 1 and var.dtype.kind == "f" for var in moving):
        return False
    scales = op.name == "mul" or (op.name == "div" and op.inputs[1] not in moving)
    return op.name in _KEEPS_A_SUM or (scales and len(moving) == 1)


def group_terms(program: Program, front: Front, terms: Iterable[Var]) -> list[tuple[Var, ...]]:
    """Terms that share real work stay together, so that it is done once."""
    leader: dict[Var, Var] = {}

    def find(var: Var) -> Var:
        while leader.setdefault(var, var) is not var:
            leader[var] = leader[leader[var]]
            var = leader[var]
        return var

    def is_work(var: Var) -> bool:
        return var in front.varying and (var not in front.arrays or var.size > front.x.size)

    curved = [term for term in terms if term not in front.arrays]
    for op in program.between(program.inputs, curved).ops:
        joined = [var for var in op.inputs + op.outputs if is_work(var)]
        for var in joined[1:]:
            leader[find(var)] = find(joined[0])
    groups: dict[Var, list[Var]] = {}
    for term in curved:
        groups.setdefault(find(term), []).append(term)
    return [tuple(curved)] if len(groups) > _MOST_GROUPS else list(map(tuple, groups.values()))


def candidate_cuts(program: Program, front: Front, terms: Sequence[Var]) -> list[TermGroup]:
    """Cuts from the end of the front back towards x, where the front is narrowest."""
    body = program.between([*front.arrays, *program.inputs[1:]], terms)
    cut = dict.fromkeys(var for op in body.ops for var in op.inputs if var in front.arrays)
    cuts = [tuple(cut)]
    for op in reversed(front.ops):
        if any(var in cut for var in op.outputs):
            cut = {var: None for var in cut if var not in op.outputs}
            cut.update(dict.fromkeys(var for var in op.inputs if var in front.arrays))
            cuts.append(tuple(cut))
    sizes = [sum(var.size for var in cut) for cut in cuts]
    # Of equal widths the latest is kept, as it leaves the least to probe.
    steps = [k for k, size in enumerate(sizes) if k == 0 or size != sizes[k - 1]]
    narrow = [
        k
        for before, k, after in zip([None, *steps], steps, [*steps[1:], None], strict=False)
        if (before is None or sizes[k] < sizes[before]) and after and sizes[k] < sizes[after]
    ]
    # A front that only widens, as a gather does, is cut at its end.
    return [TermGroup(tuple(terms), cuts[k]) for k in dict.fromkeys([*narrow, 0])][:_MOST_CUTS]
