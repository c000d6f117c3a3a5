"""A bucket queue for compiled loops: one doubly linked list of items for each integer key.

`heads[key]` is the first item of a list, or -1. `links` has one row for each item, which holds the
item's key, the next item and the previous item.
"""

import numpy as np

from .marks import inlined

KEY, _NEXT, _PREVIOUS = range(3)


def empty_buckets(items: int, keys: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns `heads` and `links` for an empty queue, given the numbers of items and keys."""
    return np.full(keys, -1, np.int32), np.full((items, 3), -1, np.int32)


@inlined
def insert(heads: np.ndarray, links: np.ndarray, item: int, key: int) -> None:
    head = heads[key]
    links[item, KEY], links[item, _NEXT], links[item, _PREVIOUS] = key, head, -1
    if head >= 0:
        links[head, _PREVIOUS] = item
    heads[key] = item


@inlined
def remove(heads: np.ndarray, links: np.ndarray, item: int) -> None:
    after, before = links[item, _NEXT], links[item, _PREVIOUS]
    if after >= 0:
        links[after, _PREVIOUS] = before
    if before >= 0:
        links[before, _NEXT] = after
    else:
        heads[links[item, KEY]] = after
