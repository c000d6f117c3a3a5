"""Cuts a summation into chunks that threads can run in any order, with the same result.

A summation adds the results of many terms into sums, and each element of its output reads one sum.
A summand is a group of terms that share their code. Its results are "scattered" if each term has
its own target sum, and "summed" if all terms add to one. This file's other terms are:

- A pack is the terms of one summand that fill one SIMD vector, one term in each SIMD lane.
- A chunk is some neighbouring packs of all summands. It adds their results into its own copies of
  the sums, which stay in the cache. A slot is the index of such a copy.
- A piece is the packs of one summand in one chunk.
- A run is a range of the output that a chunk writes straight from its slots.
- A late element is an output element whose sum several chunks add to, or that no run covers. Chunks
  spill their shares of such a sum to memory, and each share is called a part.
- A tile is a group of late elements. A second stage adds up each tile's parts in a fixed order, and
  writes the elements.

Nothing here depends on the number of threads.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._loops.host_loop import host_loop
from ...graph.summation import DROPPED, FIRST_SUM, ZERO, Summand, Summation

# A chunk may end once it has `_ENOUGH_SUMS` sums, which fill the first-level cache, if at most the
# fraction `_FEW_OPEN` of them would be shared with other chunks.
_ENOUGH_SUMS, _FEW_OPEN = 4_096, 1 / 8
# A chunk must end at this many sums, before they outgrow the second-level cache. It must also end
# before a pack that could outgrow its 16-bit slots.
MOST_SUMS, _MOST_SLOTS = 40_000, 2**16 - FIRST_SUM
# A chunk also ends after 1 / `_SHARES` of all the work, so that threads finish together. Work is
# counted in operations on one term, and `LEAST_WORK` is the least that is worth starting a thread
# for.
_SHARES, LEAST_WORK = 16, 200_000
# Moving a number takes about as long as this many operations.
MOVE_WORK = 8
# A run ends at a gap of `_LONGEST_GAP` elements that its chunk does not own. It is worth starting
# only if the chunk owns at least `_SHORTEST_RUN` of its elements.
_LONGEST_GAP, _SHORTEST_RUN = 24, 6
# A tile has this many late elements, so that their sums stay in the first-level cache.
TILE = 2_048

# The columns of `state`, which has a row for each sum while chunks are cut: the last chunk that
# added to the sum (counted from 1), its slot in that chunk, the number of additions still to come,
# and the number of chunks that add to it.
_CHUNK, _SLOT, _WAITING, _SHARERS = range(4)


class Pieces(NamedTuple):
    """The table of all pieces, ordered by chunk. Each field has one element for each piece."""

    chunk: np.ndarray
    summand: np.ndarray
    first_pack: np.ndarray
    stop_pack: np.ndarray
    # The totals of the piece's summed results are the parts from this index on.
    first_total: np.ndarray


class Chunks(NamedTuple):
    """The index tables that say how to run a summation in chunks and tiles."""

    # For each summand, the slot that each value is added to, ordered by pack, scattered result and
    # SIMD lane.
    slots: list[np.ndarray]
    pieces: Pieces
    # How many sums each chunk has.
    sizes: np.ndarray
    # `runs` has a row (chunk, first element, stop) for each run, ordered by chunk. `picks` holds
    # the slot that each output element in a run is read from.
    runs: np.ndarray
    picks: np.ndarray
    # Part k comes from the slot `spilled[k]`, and `first_spilled` holds each chunk's first part.
    # `part_count` also counts the pieces' totals, which follow these parts.
    spilled: np.ndarray
    first_spilled: np.ndarray
    part_count: int
    # `late` holds the output positions of the late elements. Addition k adds the part `parts[k]` to
    # the element `part_slots[k]` of its tile, and `first_addition` holds each tile's first k.
    late: np.ndarray
    first_addition: np.ndarray
    parts: np.ndarray
    part_slots: np.ndarray
    # The estimated work of the whole summation, in operations on one term.
    work: int


def cut(summation: Summation, vector_widths: Sequence[int]) -> Chunks:
    """Cuts the summation into chunks. `vector_widths` holds the terms per pack of each summand."""
    summands = summation.summands
    packs = _Packs(summands, vector_widths)
    summed = [np.array([s for s in summand.sums if not s.ndim], np.int32) for summand in summands]
    totals = _joined(summed, np.int32)
    for numbers in (packs.sums, totals, summation.sources):
        check_range(numbers, summation.count)
    check_range(packs.size, _MOST_SLOTS)

    state = np.zeros((summation.count, 4), np.int32)
    # Summed results arrive as parts, so their sums count as shared and are written late.
    state[totals, _SHARERS] = 2
    work = int(packs.work.sum()) + MOVE_WORK * summation.sources.size
    slots, chunk_sums = np.empty(packs.sums.size, np.uint16), np.empty_like(packs.sums)
    chunk_of, ends = np.empty_like(packs.start), np.zeros(packs.start.size + 1, np.int64)
    work_limit = max(LEAST_WORK, int(packs.work.sum()) // _SHARES)
    count = _fill_chunks(
        packs.sums,
        packs.start,
        packs.size,
        packs.work,
        work_limit,
        state,
        slots,
        chunk_sums,
        chunk_of,
        ends,
    )
    ends, chunk_sums = ends[: count + 1], chunk_sums[: ends[count]]

    picks, is_late = (
        np.zeros(summation.sources.size, np.uint16),
        np.ones(summation.sources.size, bool),
    )
    runs = np.empty((summation.sources.size // _SHORTEST_RUN + 1, 3), np.int64)
    owners = np.empty(summation.sources.size, np.int32)
    runs = runs[: _find_runs(summation.sources, state, owners, picks, is_late, runs)]
    del state, owners
    late = np.flatnonzero(is_late)
    late_sums, is_spilled = summation.sources[late], np.zeros(summation.count, bool)
    is_spilled[late_sums] = True
    spilled = np.flatnonzero(is_spilled[chunk_sums])
    first_spilled = np.searchsorted(spilled, ends)

    pieces = packs.pieces(chunk_of, np.array([s.size for s in summed], np.int64), spilled.size)
    part_sums = _joined([chunk_sums[spilled], *(summed[k] for k in pieces.summand)], np.int32)
    check_range(np.zeros(0), part_sums.size)
    first_addition, parts, part_slots = _additions(late_sums, part_sums, summation.count)
    spiller = np.repeat(np.arange(count, dtype=np.int32), np.diff(first_spilled))
    spilled = (spilled - ends[spiller] + FIRST_SUM).astype(np.uint16)
    _renumber_parts(parts, spiller, first_spilled.copy(), spilled.copy(), spilled)
    return Chunks(
        np.split(slots, packs.bounds[1:-1]) if summands else [],
        pieces,
        np.diff(ends) + FIRST_SUM,
        runs[np.argsort(runs[:, 0], kind="stable")],
        picks,
        spilled,
        first_spilled,
        part_sums.size,
        late.astype(np.uint32),
        first_addition,
        parts,
        part_slots,
        work,
    )


def check_range(positions: np.ndarray, size: int) -> None:
    """Raises `IndexError` unless all `positions` lie in `range(size)`, and `size` fits in int32."""
    if size >= 2**31 or (positions.size and not 0 <= positions.min() <= positions.max() < size):
        raise IndexError(f"a planned position lies outside its array of {size:,}, or past 2**31")


def _joined(arrays: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    """Concatenates the `arrays`, of which there may be none."""
    return np.concatenate([np.zeros(0, dtype), *arrays], dtype=dtype)


class _Packs:
    """The packs of all summands, merged in the order of their terms' sort keys (`places`).

    `sums` lists the target sum of every scattered value, and `bounds` says where each summand
    starts in that list. The other arrays have an element for each pack: its `summand`, its `number`
    within the summand, the `start` and `size` of its range in `sums`, and its `work`.
    """

    def __init__(self, summands: Sequence[Summand], vector_widths: Sequence[int]) -> None:
        scattered = [[sums for sums in summand.sums if sums.ndim] for summand in summands]
        width = np.array(vector_widths, np.int64)
        counts = -(-np.array([summand.terms for summand in summands], np.int64) // width)
        sizes = np.array([len(results) for results in scattered], np.int64) * width
        self.bounds = np.append(0, np.cumsum(counts * sizes))
        self.sums = np.empty(self.bounds[-1], np.int32)
        places = []
        for k, summand in enumerate(summands):
            table = self.sums[self.bounds[k] : self.bounds[k + 1]]
            column = np.full(counts[k] * width[k], DROPPED, np.int32)
            # A pack's sums for one result are copied as one item, which is several times as fast.
            item = np.dtype((np.void, vector_widths[k] * column.itemsize))
            table = table.view(item).reshape(counts[k], len(scattered[k]))
            for result, sums in enumerate(scattered[k]):
                column[: summand.terms] = sums
                table[:, result] = column.view(item)
            # A piece is a range of packs, so merging must keep each summand's packs in order.
            places.append(np.maximum.accumulate(summand.places[:: vector_widths[k]]))
        operations = [summand.work(MOVE_WORK // 2) for summand in summands]
        merged = np.argsort(_joined(places, np.int64), kind="stable")
        self.summand = np.repeat(np.arange(len(summands)), counts)[merged]
        self.number = merged - (np.cumsum(counts) - counts)[self.summand]
        self.size = sizes[self.summand]
        self.start = self.bounds[self.summand] + self.number * self.size
        self.work = (np.array(operations, np.int64) * width + MOVE_WORK * sizes)[self.summand]

    def pieces(self, chunk_of: np.ndarray, totals: np.ndarray, first_total: int) -> Pieces:
        """Groups the packs into pieces, given the chunk of each pack.

        `totals` counts each summand's summed results. Their parts are numbered from `first_total`.
        """
        pairs = chunk_of * totals.size + self.summand
        _, first, counts = np.unique(pairs, return_index=True, return_counts=True)
        summand, number = self.summand[first], self.number[first]
        starts = first_total + np.cumsum(totals[summand]) - totals[summand]
        return Pieces(chunk_of[first], summand, number, number + counts, starts)


@host_loop
def _fill_chunks(
    sums: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    work: np.ndarray,
    work_limit: int,
    state: np.ndarray,
    slots: np.ndarray,
    chunk_sums: np.ndarray,
    chunk_of: np.ndarray,
    ends: np.ndarray,
) -> int:
    """Assigns the packs to chunks in order, and returns the number of chunks.

    `work_limit` is the work after which a chunk ends. The arrays from `state` on are outputs.
    `slots` gets the slot for each element of `sums`, and `chunk_of` the chunk of each pack.
    `chunk_sums[ends[c] : ends[c + 1]]` lists the sums of chunk c, in the order of their slots.
    """
    for k in range(sums.size):
        state[sums[k], _WAITING] += 1
    # `open_sums` counts the chunk's sums that an earlier chunk added to, or that still await
    # additions.
    chunk = used_slots = open_sums = work_done = 0
    for pack in range(starts.size):
        for k in range(starts[pack], starts[pack] + sizes[pack]):
            s = sums[k]
            if s < FIRST_SUM:
                slots[k] = DROPPED
                continue
            if state[s, _CHUNK] != chunk + 1:
                state[s, _CHUNK], state[s, _SLOT] = chunk + 1, FIRST_SUM + used_slots
                state[s, _SHARERS] += 1
                chunk_sums[ends[chunk] + used_slots] = s
                used_slots += 1
                open_sums += 1
            slots[k] = state[s, _SLOT]
            state[s, _WAITING] -= 1
            open_sums -= state[s, _WAITING] == 0 and state[s, _SHARERS] == 1
        chunk_of[pack] = chunk
        work_done += work[pack]
        is_at_seam = used_slots >= _ENOUGH_SUMS and open_sums <= _FEW_OPEN * used_slots
        is_full = used_slots >= MOST_SUMS or work_done >= work_limit
        is_last = pack == starts.size - 1
        if is_at_seam or is_full or is_last or used_slots + sizes[pack + 1] > _MOST_SLOTS:
            ends[chunk + 1] = ends[chunk] + used_slots
            chunk += 1
            used_slots = open_sums = work_done = 0
    return chunk


@host_loop
def _find_runs(
    sources: np.ndarray,
    state: np.ndarray,
    owners: np.ndarray,
    picks: np.ndarray,
    is_late: np.ndarray,
    runs: np.ndarray,
) -> int:
    """Fills in `owners`, `picks`, `is_late` and `runs`, and returns the number of runs.

    A chunk owns an output element if no other chunk adds to that element's sum.
    """
    for p in range(sources.size):
        s = sources[p]
        owners[p] = state[s, _CHUNK] - 1 if state[s, _SHARERS] == 1 else -1
        picks[p] = state[s, _SLOT]
    count = first = 0
    while first < sources.size:
        chunk, stop, owned, p = owners[first], first + 1, 1, first + 1
        while chunk >= 0 and p < min(sources.size, stop + _LONGEST_GAP):
            if owners[p] == chunk:
                stop, owned = p + 1, owned + 1
            p += 1
        if owned < _SHORTEST_RUN:
            first += 1
            continue
        for p in range(first, stop):
            is_late[p] = owners[p] != chunk and sources[p] != ZERO
            if owners[p] != chunk:
                picks[p] = ZERO
        runs[count, 0], runs[count, 1], runs[count, 2] = chunk, first, stop
        count += 1
        first = stop
    return count


def _additions(
    late_sums: np.ndarray, part_sums: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lists the second stage's additions, given the sum of each late element and of each part.

    Returns the first addition of each tile, the part that each addition reads, and the element of
    its tile that it adds to. `count` is the number of sums.
    """
    head, following = np.full(count, -1, np.int32), np.empty(part_sums.size, np.int32)
    firsts = np.empty(-(-late_sums.size // TILE) + 1, np.int64)
    total = np.bincount(part_sums, minlength=count)[late_sums].sum()
    parts, slots = np.empty(total, np.uint32), np.empty(total, np.uint16)
    _list_additions(late_sums, part_sums, head, following, firsts, parts, slots)
    return firsts, parts, slots


@host_loop
def _list_additions(
    late_sums: np.ndarray,
    part_sums: np.ndarray,
    head: np.ndarray,
    following: np.ndarray,
    firsts: np.ndarray,
    parts: np.ndarray,
    slots: np.ndarray,
) -> None:
    """Fills the results of `_additions`. `head` and `following` link each sum's parts in order."""
    for part in range(part_sums.size - 1, -1, -1):
        following[part], head[part_sums[part]] = head[part_sums[part]], part
    total = 0
    for k in range(late_sums.size):
        if k % TILE == 0:
            firsts[k // TILE] = total
        part = head[late_sums[k]]
        while part >= 0:
            parts[total], slots[total] = part, k % TILE
            part, total = following[part], total + 1
    firsts[-1] = total


@host_loop
def _renumber_parts(
    parts: np.ndarray, spiller: np.ndarray, cursor: np.ndarray, old: np.ndarray, new: np.ndarray
) -> None:
    """Renumbers each chunk's parts in the order of their use, so that tiles read them as streams.

    `spiller` holds the chunk of each part, and `cursor` each chunk's next free part number. `parts`
    is updated in place, and the spilled slots are copied from `old` to their places in `new`.
    """
    for k in range(parts.size):
        part = parts[k]
        if part >= spiller.size:
            continue
        # Once a part has its new number, `spiller` holds the bitwise complement of that number.
        chunk = spiller[part]
        if chunk >= 0:
            spiller[part], new[cursor[chunk]] = ~cursor[chunk], old[part]
            cursor[chunk] += 1
        parts[k] = ~spiller[part]
