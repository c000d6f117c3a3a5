"""Choosing where to cut each group of terms from the linear front."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...._base.limits import MAX_COMPRESSED
from ...._coloring import Coloring
from ...._detection.detect import Detection, read_pattern
from ...._detection.sparsity import TooDense
from ...._pattern import Pattern
from ...._pattern.graph import graph_of
from ...._program.program import Var
from ...._program.work import LEAST_GAIN, probe_work
from .assembly import Contribution
from .front import Front
from .groups import SeparableSum, TermGroup, candidate_cuts, group_terms, top_level_terms

# One product of the assembly, in the nanoseconds of `work`, fitted to the benchmarks.
_PER_TERM = 1.5
# A front this small is planned in no time, whatever plain coloring would cost.
_LEAST_LIMIT = 10_000
# Even a forced route keeps a group's pattern and its assembly within these multiples of the limit.
_ENTRIES_OVER_LIMIT = 4
_TERMS_OVER_LIMIT = 16


class Cut(NamedTuple):
    """A group g(A x): the pattern of g, the matrix A, and the price of evaluating it."""

    group: TermGroup
    found: Detection[Pattern]
    front: sp.csr_array
    price: float

    def contribution(self, sources: np.ndarray | None = None) -> Contribution:
        graph = graph_of(self.found.pattern)
        rows, cols = graph.rows, graph.indices
        kept = (cols < rows) | ((cols == rows) & self.found.diagonal[rows])
        return Contribution(
            rows[kept], cols[kept], (cols if sources is None else sources)[kept], self.front
        )


class CutPlanner:
    def __init__(
        self,
        found: Detection[Pattern],
        plain: Coloring,
        find_coloring: Callable[[Pattern, float], Coloring],
    ) -> None:
        program = found.program
        self._program, self._found, self._plain, self._color = program, found, plain, find_coloring
        # More terms than this cannot beat plain coloring.
        self._plain_price = plain.num_colors * probe_work(program, 1)
        self._limit = int(min(MAX_COMPRESSED, max(_LEAST_LIMIT, self._plain_price)))
        self._front = Front(program, found.pinned, self._limit)

    def plan(self, forced: bool) -> tuple[SeparableSum, list[Cut]] | None:
        """The groups and their cuts; None if no cut pays, or with `forced`, if there is none."""
        program, front = self._program, self._front
        terms = top_level_terms(program, front)
        chosen: list[Cut] = []
        uncut: list[Var] = []
        for members in group_terms(program, front, terms):
            cuts = [p for p in candidate_cuts(program, front, members) if front.x not in p.cut]
            whole = TermGroup(members, (front.x,)).body(program)
            bar = np.inf if forced else self._plain.num_colors * probe_work(whole, 1)
            best = None
            for group in cuts:
                best = self._priced(group, best.price if best else bar) or best
            chosen += [best] if best else []
            uncut += [] if best else members
        if not chosen:
            return None
        if uncut:
            rest = self._priced(TermGroup(tuple(uncut), (front.x,)), np.inf)
            if rest is None:
                return None
            chosen.append(rest)
        price = sum(cut.price for cut in chosen) + _PER_TERM * self._found.pattern.nnz / 2
        if not forced and price * LEAST_GAIN > self._plain_price:
            return None
        return SeparableSum(program, tuple(terms), tuple(cut.group for cut in chosen)), chosen

    def _priced(self, group: TermGroup, to_beat: float) -> Cut | None:
        body, inputs = group.body(self._program), len(group.cut)
        per_probe = probe_work(body, inputs)
        if not 0 < per_probe < to_beat or not sum(var.size for var in group.cut):
            return None
        matrix = self._front.matrix(group.cut)
        if matrix is None:
            return None
        pinned = {k + inputs - 1: array for k, array in self._found.pinned.items()}
        limit = int(min(to_beat, _ENTRIES_OVER_LIMIT * self._limit, MAX_COMPRESSED))
        try:
            found = read_pattern(body, pinned, limit, reads_amounts=True, varying=inputs)
        except TooDense:
            return None
        cut = Cut(group, found, matrix, 0.0)
        terms = cut.contribution().count_terms()
        if _PER_TERM * terms >= to_beat or terms > min(
            MAX_COMPRESSED, _TERMS_OVER_LIMIT * self._limit
        ):
            return None
        price = per_probe * self._color(found.pattern, 0).num_colors + _PER_TERM * terms
        return cut._replace(price=price) if price < to_beat else None
