"""Choosing where to cut each part of an objective, and planning that route."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ._coloring import Coloring
from ._coloring.graph import graph_of
from ._limits import MAX_COMPRESSED
from ._pattern import Pattern
from ._recovery import Contribution, assembly_matrix, plan_assembly
from ._route import Plan, Route, plan_part
from ._tracing.detect import Detection, read_pattern
from ._tracing.front import Front
from ._tracing.program import Program, Var
from ._tracing.sparsity import TooDense
from ._tracing.terms import Piece, Split, candidate_cuts, group_terms, top_level_terms
from ._tracing.work import work

# Prices in the nanoseconds of `work`, fitted to the benchmarks. A probe passes over the
# objective forward and back, and writes one value for each of its variables.
_PASSES = 2.0
_PER_VARIABLE = 1.0
_PER_TERM = 1.5
# The estimate is rough, so it must promise this much before plain coloring is given up.
_LEAST_GAIN = 1.25


class _Option(NamedTuple):
    piece: Piece
    found: Detection
    front: sp.csr_array
    price: float

    def contribution(self, sources: np.ndarray | None = None) -> Contribution:
        graph = graph_of(self.found.pattern)
        rows, cols = graph.rows, graph.indices
        kept = (cols < rows) | ((cols == rows) & self.found.diagonal[rows])
        return Contribution(
            rows[kept], cols[kept], (cols if sources is None else sources)[kept], self.front
        )


class TermPlanner:
    def __init__(
        self,
        program: Program,
        found: Detection,
        plain: Coloring,
        find_coloring: Callable[[Pattern, float], Coloring],
    ) -> None:
        self._program, self._found, self._plain, self._color = program, found, plain, find_coloring
        # More terms than this cannot beat plain coloring.
        self._plain_price = self._probe_price(program, 1, plain.num_colors)
        self._limit = int(min(MAX_COMPRESSED, max(10_000, self._plain_price)))
        self._front = Front(program, found.pinned, self._limit)

    def plan(self, forced: bool) -> tuple[Route, Plan] | None:
        """The term-by-term route; None if no cut pays, or with `forced`, if there is none."""
        program, front = self._program, self._front
        terms = top_level_terms(program, front)
        chosen: list[_Option] = []
        uncut: list[Var] = []
        for group in group_terms(program, front, terms):
            cuts = [p for p in candidate_cuts(program, front, group) if front.x not in p.cut]
            whole = Piece(group, (front.x,)).body(program)
            bar = np.inf if forced else self._probe_price(whole, 1, self._plain.num_colors)
            best = None
            for piece in cuts:
                best = self._option(piece, best.price if best else bar) or best
            chosen += [best] if best else []
            uncut += [] if best else group
        if not chosen:
            return None
        if uncut:
            rest = self._option(Piece(tuple(uncut), (front.x,)), np.inf)
            if rest is None:
                return None
            chosen.append(rest)
        price = sum(option.price for option in chosen) + _PER_TERM * self._found.pattern.nnz / 2
        if not forced and price * _LEAST_GAIN > self._plain_price:
            return None
        return self._route(Split(program, tuple(terms), tuple(o.piece for o in chosen)), chosen)

    def _probe_price(self, body: Program, inputs: int, probes: int) -> float:
        variables = sum(var.size for var in body.inputs[:inputs])
        return probes * (_PASSES * work(body, inputs) + _PER_VARIABLE * variables)

    def _option(self, piece: Piece, to_beat: float) -> _Option | None:
        body, inputs = piece.body(self._program), len(piece.cut)
        per_probe = self._probe_price(body, inputs, 1)
        if not 0 < per_probe < to_beat or not sum(var.size for var in piece.cut):
            return None
        matrix = self._front.matrix(piece.cut)
        if matrix is None:
            return None
        pinned = {k + inputs - 1: array for k, array in self._found.pinned.items()}
        limit = int(min(to_beat, 4 * self._limit, MAX_COMPRESSED))
        try:
            found = read_pattern(body, pinned, limit, reads_amounts=True, varying=inputs)
        except TooDense:
            return None
        option = _Option(piece, found, matrix, 0.0)
        terms = option.contribution().count_terms()
        if _PER_TERM * terms >= to_beat or terms > min(MAX_COMPRESSED, 16 * self._limit):
            return None
        price = per_probe * self._color(found.pattern, 0).num_colors + _PER_TERM * terms
        return option._replace(price=price) if price < to_beat else None

    def _route(self, split: Split, chosen: list[_Option]) -> tuple[Route, Plan] | None:
        colorings = [self._color(option.found.pattern, 1 / len(chosen)) for option in chosen]
        starts = np.cumsum([0] + [c.pattern.n * c.num_colors for c in colorings]).tolist()
        if starts[-1] >= MAX_COMPRESSED:
            return None
        parts, sources = zip(*map(plan_part, colorings), strict=True)
        placed = zip(chosen, sources, starts, strict=False)
        contributions = [option.contribution(own + start) for option, own, start in placed]
        graph = graph_of(self._found.pattern)
        matrix = assembly_matrix(graph, contributions, starts[-1])
        route = Route(tuple(coloring.num_colors for coloring in colorings), split)
        return route, Plan(parts, plan_assembly(graph, matrix, self._front.x.dtype))
