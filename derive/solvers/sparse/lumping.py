"""Lumping: finds the states that are equivalent at all parameter values and for all measures, such as mirror images.

The method is partition refinement by hashing, also known as colour refinement.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

# With n states, lumping is given up if classes still split after √n rounds and this many more.
# Such a model is thin, and so is solved quickly as it is.
_EXTRA_ROUNDS = 20
# The classes are counted only after each batch of this many rounds.
_ROUNDS_AT_ONCE = 4
# The constants of the SplitMix64 generator: an offset, and a shift and a factor for each of two steps.
_OFFSET = 0x9E3779B97F4A7C15
_MIXING_STEPS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)


def _hashes(numbers: NDArray[np.integer]) -> NDArray[np.uint64]:
    bits: NDArray[np.uint64] = numbers.astype(np.uint64) + np.uint64(_OFFSET)
    for shift, factor in _MIXING_STEPS:
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


def representatives(entries: NDArray[np.intp], groups: NDArray[np.intp], columns: int) -> NDArray[np.intp]:
    """Return for each state the first state whose entries have the same weights and channels, into the same classes.

    The arguments are those of `_Chain`. A state's colour is a hash of its group and its entries. To be merged by
    accident, two states would need equal hashes in several rounds.
    """
    sources, targets, weights, channels = entries
    size = len(groups)
    labels = _hashes(_hashes(weights) + channels.astype(np.uint64)) | np.uint64(1)
    labelled_graph = sparse.csr_array((labels, (sources, targets)), shape=(size, size + columns))
    colours = _hashes(np.r_[groups, groups.max() + 1 + np.arange(columns)])
    previous_count = 0
    for _ in range(0, _EXTRA_ROUNDS + math.isqrt(size), _ROUNDS_AT_ONCE):
        for _ in range(_ROUNDS_AT_ONCE):
            colours[:size] = _hashes(colours[:size] + labelled_graph @ colours)
        class_count = 1 + int(np.count_nonzero(np.diff(np.sort(colours[:size]))))
        if class_count in (previous_count, size):
            _, firsts, classes = np.unique(colours[:size], return_index=True, return_inverse=True)
            return firsts[classes]
        previous_count = class_count
    return np.arange(size)
