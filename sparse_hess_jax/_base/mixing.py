"""Pseudo-random numbers that are the same on every machine and in every version."""

import numpy as np


def scrambled(count: int, seed: int) -> np.ndarray:
    """Returns `count` pseudo-random 64-bit words, by SplitMix64.

    NumPy's own generators are not used, because they may change between versions.
    """
    words = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    words += np.uint64(seed * 0xD1342543DE82EF95 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))
