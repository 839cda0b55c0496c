"""Compiled loops that count the bits in which packed vectors differ."""

import numpy as np
from numpy.typing import NDArray

from prcwm.compiled import compiled

Words = NDArray[np.uint64]


@compiled
def near_rows(
    query: Words, rows: Words, spans: NDArray[np.int64], radius: int
) -> NDArray[np.int64]:
    """The rows within `radius` bits of `query`, among those from spans[k, 0] up to spans[k, 1]."""
    found = np.empty((spans[:, 1] - spans[:, 0]).sum(), np.int64)
    count = 0
    for span in range(len(spans)):
        for row in range(spans[span, 0], spans[span, 1]):
            distance = 0
            for word in range(len(query)):
                distance += _ones(query[word] ^ rows[row, word])
            if distance <= radius:
                found[count] = row
                count += 1
    return found[:count]


@compiled
def masked_distances(query: Words, mask: Words, rows: Words) -> NDArray[np.int64]:
    """For each row, the bits under `mask` in which it differs from `query`."""
    distances = np.empty(len(rows), np.int64)
    for row in range(len(rows)):
        distance = 0
        for word in range(len(query)):
            distance += _ones((query[word] ^ rows[row, word]) & mask[word])
        distances[row] = distance
    return distances


@compiled
def _ones(word: np.uint64) -> int:
    """The usual parallel count, which the compiler turns into one instruction."""
    pairs = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    twos = np.uint64(0x3333333333333333)
    fours = (pairs & twos) + ((pairs >> np.uint64(2)) & twos)
    eights = (fours + (fours >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int(np.int64((eights * np.uint64(0x0101010101010101)) >> np.uint64(56)))
