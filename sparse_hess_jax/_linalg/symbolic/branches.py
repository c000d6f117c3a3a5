"""Cuts the tree of supernodes into parts that threads can work on at once.

A *branch* is a whole subtree, and the supernodes outside all branches are the *trunk*. The branches
are dealt out to *lanes*, each of which one thread works through. The trunk counts as lane 0. A
*span* is a branch, or the stretch of the trunk between two branches.
"""

import heapq
from typing import NamedTuple

import numpy as np

from ..._loops.host_loop import host_loop
from ..._native import abi
from .supernodes import Supernodes, assign_workspace, elimination_nanoseconds

# The supernodes from `start` up to `stop`, and their columns from `first` up to `end`. A branch's
# root is its last supernode, and `parent` is the supernode above that.
SPAN = abi.struct("start stop first end lane parent")

# A factorization that takes fewer nanoseconds than this would not repay waking a thread.
_LEAST_TIME = 1e6
# Each lane needs a workspace, so their number is limited.
_MOST_LANES = 16
# A branch takes at most this share of a lane's fair time, so that the lanes can be balanced.
_LARGEST_SHARE = 0.6
# A subtree below this share of the largest allowed stays in the trunk, which limits their number.
_SMALLEST_SHARE = 0.02
# Lanes take more memory, so they must be expected to save this share of the time.
_LEAST_SAVING = 0.15


class Branches(NamedTuple):
    """A plan with its spans, and the number of lanes besides the trunk.

    In this plan the roots of branches have no parent, and no two lanes share any workspace.
    """

    plan: Supernodes
    spans: np.ndarray
    lanes: int

    @classmethod
    def of(cls, plan: Supernodes, threads: int) -> "Branches":
        count, lanes = plan.nodes.size - 1, min(threads, _MOST_LANES)
        branches = _dealt(plan, lanes) if lanes > 1 and plan.nanoseconds >= _LEAST_TIME else []
        spans, reached = [], 0
        for start, stop, lane in [*sorted(branches), (count, count, 0)]:
            spans += [(reached, start, 0), (start, stop, lane)]
            reached = stop
        table = np.zeros(len(spans), SPAN)
        table["start"], table["stop"], table["lane"] = np.transpose(spans)
        table = table[table["start"] < table["stop"]]
        roots = plan.nodes[table["stop"] - 1]
        table["first"] = plan.nodes["first"][table["start"]]
        table["end"], table["parent"] = roots["first"] + roots["width"], roots["parent"]
        own = table[table["lane"] > 0]
        return cls(_apart(plan, own) if branches else plan, table, int(own["lane"].max(initial=0)))


def _dealt(plan: Supernodes, lanes: int) -> list[tuple[int, int, int]]:
    """Returns the start, the stop and the lane of each branch, or none if they save too little."""
    nodes, before = plan.nodes[:-1], np.zeros(plan.nodes.size)
    _add_up_times(nodes, before)
    starts = np.searchsorted(nodes["first"], nodes["first"] + nodes["width"] - nodes["size"])
    times, largest = before[1:] - before[starts], _LARGEST_SHARE * before[-1] / lanes
    is_highest = (nodes["parent"] < 0) | (times[nodes["parent"]] > largest)
    fits = (_SMALLEST_SHARE * largest < times) & (times <= largest)
    roots = np.flatnonzero(is_highest & fits & (nodes["size"] > nodes["width"]))
    loads, branches = [(0.0, lane + 1) for lane in range(lanes)], []
    # The longest branch goes first, and each goes to the lane that has the least work so far.
    for root in roots[np.argsort(-times[roots], kind="stable")]:
        load, lane = loads[0]
        heapq.heapreplace(loads, (load + times[root], lane))
        branches.append((int(starts[root]), int(root) + 1, lane))
    saving = times[roots].sum() - max(loads)[0]
    return branches if saving >= _LEAST_SAVING * before[-1] else []


@host_loop
def _add_up_times(nodes: np.ndarray, before: np.ndarray) -> None:
    """Fills `before` with the modelled time of all the supernodes that come before each."""
    for s in range(nodes.size):
        before[s + 1] = before[s] + elimination_nanoseconds(nodes[s].width, nodes[s].height)


def _apart(plan: Supernodes, branches: np.ndarray) -> Supernodes:
    """Returns the plan with a further workspace for each lane.

    The root of a branch gets a block of its own, since the trunk uses that at another time.
    """
    nodes, rooms = plan.nodes.copy(), np.array([plan.update_room, plan.front_room])
    for lane in np.unique(branches["lane"]):
        own, largest = branches[branches["lane"] == lane], np.zeros(2, np.int64)
        for start, stop in own[["start", "stop"]].tolist():
            branch = nodes[start:stop].copy()
            branch["parent"] -= start
            branch["parent"][-1], branch["is_first_child"][-1] = -1, False
            largest = np.maximum(largest, assign_workspace(branch))
            for name, offset in zip(("update", "front"), rooms, strict=True):
                nodes[name][start:stop] = branch[name] + offset
        rooms += largest
        for s in own["stop"] - 1:
            width, height = int(nodes["width"][s]), int(nodes["height"][s])
            nodes["parent"][s], nodes["update"][s], nodes["front"][s] = -1, *rooms
            rooms += height**2, (width + height) ** 2
    return plan._replace(nodes=nodes, update_room=int(rooms[0]), front_room=int(rooms[1]))
