"""Tests that tell marked latents from plain noise without the key. Nothing here sees one.

Each gives a score in standard deviations of noise, and a threshold that noise passes with the
chance LEVEL.

They and the recovery share one search: which position follows a given pattern of signs. A pattern
has one value for each of N latents. `soft` is (n, N): the pattern of every position, each value
the expected sign there.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import norm

from prcwm.compiled import compiled
from prcwm.prc import gf2

Floats = NDArray[np.float32]
Indices = NDArray[np.intp]

LEVEL = 1e-3  # the chance that a test fires on plain noise

_BLOCK = 512  # patterns compared at once, which bounds the memory
_BUCKET = 128  # positions in a bucket: few, but enough for a fast matrix product
_ROUNDS = 8  # of buckets. A round misses a true match up to half the time
_BATCHES = 8  # of n/4 guesses. A complete graph has a rectangle for every n/6 guesses


@dataclass(frozen=True)
class Check:
    """Positions whose signs have the same product in most latents, if `score` is high enough."""

    positions: Indices
    score: float  # in standard deviations of noise
    threshold: float  # what the best of all the guesses passes on noise, with the chance LEVEL

    @property
    def is_found(self) -> bool:
        return self.score > self.threshold


class Matcher:
    """Scores a pattern y against a position p by Σₜ yₜ·soft[p, t], in deviations of noise."""

    def __init__(self, soft: Floats) -> None:
        self.soft = soft
        self.rng = np.random.default_rng(0)
        self.confidence = np.sqrt(np.einsum("pt,pt->p", soft, soft) / soft.shape[1])
        self._is_exact = bool(np.all(np.abs(soft) == 1))
        self._targets = soft if self._is_exact else soft / self.confidence[:, None]
        self._variances = np.einsum("pt,pt->t", self._targets, self._targets) / len(soft)

    def best(
        self, patterns: Floats, excluded: Indices | None = None, rounds: int = _ROUNDS
    ) -> tuple[Indices, Floats]:
        """For each pattern, the position with the largest score of either sign, and that score.

        `excluded` has a row for each pattern, of the positions that it may not choose.
        """
        deviations = np.sqrt(patterns**2 @ self._variances)
        positions = np.zeros(len(patterns), np.intp)
        sums = np.zeros(len(patterns), np.float32)
        for asked, offered in self._comparisons(patterns, rounds):
            is_all = len(offered) == len(self.soft)
            targets = self._targets if is_all else self._targets[offered]
            table = patterns[asked] @ targets.T
            if excluded is not None:
                for own in excluded[asked].T:
                    table[own[:, None] == offered] = 0
            winners = np.abs(table).argmax(axis=1)
            winning_sums = table[np.arange(len(asked)), winners]
            is_better = np.abs(winning_sums) > np.abs(sums[asked])
            positions[asked[is_better]] = offered[winners[is_better]]
            sums[asked[is_better]] = winning_sums[is_better]
        return positions, sums / deviations

    def find_check(self, weight: int) -> Check:
        """Guess all of a check's positions but one, and look for the one that their product fits.

        The guesses come from the quarter of the positions that is read best.
        """
        n = len(self.soft)
        surest = np.argsort(-self.confidence, kind="stable")[: n // 4]
        tries = _BATCHES * len(surest) * n
        threshold = float(norm.isf(LEVEL / (2 * tries)))
        best = Check(np.arange(weight), 0.0, threshold)
        for _ in range(_BATCHES):
            guesses = self._distinct_draws(surest, weight - 1)
            patterns = self.soft[guesses[:, 0]]
            for column in guesses.T[1:]:
                patterns *= self.soft[column]
            closing, scores = self.best(patterns, excluded=guesses, rounds=1)
            winner = np.abs(scores).argmax()
            score = abs(float(scores[winner]))
            if score > best.score:
                best = Check(np.append(guesses[winner], closing[winner]), score, threshold)
            if best.is_found:
                break
        return best

    def _distinct_draws(self, pool: Indices, size: int) -> Indices:
        """About as many rows as the pool has positions, each of `size` different ones."""
        draws = np.sort(self.rng.choice(pool, (len(pool), size)), axis=1)
        return draws[np.diff(draws, axis=1).all(axis=1)]

    def _comparisons(self, patterns: Floats, rounds: int) -> Iterator[tuple[Indices, Indices]]:
        """Sets of patterns, each with the positions to compare them with.

        Noisy readings are compared with every position. Exact signs are seldom wrong, so it is
        enough to compare those that agree in a few latents: they share a bucket.
        """
        n, latents = self.soft.shape
        if not self._is_exact:
            for start in range(0, len(patterns), _BLOCK):
                yield np.arange(start, min(start + _BLOCK, len(patterns))), np.arange(n)
            return
        bits = max(round(math.log2(n / _BUCKET)), 0)
        for _ in range(rounds):
            chosen = self.rng.choice(latents, bits + 1, replace=False)
            asked = _buckets(patterns[:, chosen])
            offered = _buckets(self.soft[:, chosen])
            for pair in zip(asked, offered, strict=True):
                if all(len(members) for members in pair):
                    yield pair


def _buckets(values: Floats) -> list[Indices]:
    """The rows, grouped by their signs. A row and its negative fall together, as the pad asks."""
    differs = (values[:, 1:] < 0) != (values[:, :1] < 0)
    bits = differs.shape[1]
    labels = differs @ 2 ** np.arange(bits)
    ends = np.cumsum(np.bincount(labels, minlength=2**bits))
    return np.split(np.argsort(labels), ends[:-1])


_TILE = 64  # rows that stay in the processor's cache while all the others pass them


class Outcome(NamedTuple):
    score: float
    threshold: float

    @property
    def fires(self) -> bool:
        return self.score > self.threshold


def keyless_tests(signs: Floats) -> dict[str, Outcome]:
    """Every test, on (N, n) signs. The search for a check of weight 4 begins the recovery."""
    by_position = np.ascontiguousarray(signs.T)
    outcomes = {"correlated pair": _strongest_pair(by_position)}
    products, counts = _inner_products(signs)
    for power in (3, 4):
        deviation = math.sqrt(counts.sum() * math.factorial(power))
        score = float(moment(products, power) @ counts) / deviation
        outcomes[f"moment {power}"] = Outcome(score, float(norm.isf(LEVEL)))
    matcher = Matcher(by_position)
    for weight in (3, 4):
        check = matcher.find_check(weight)
        outcomes[f"check of weight {weight}"] = Outcome(check.score, check.threshold)
    return outcomes


def moment(products: NDArray[np.floating], power: int) -> NDArray[np.floating]:
    """A Hermite polynomial of inner products. Its mean is 0 for noise, and grows with checks."""
    return products**3 - 3 * products if power == 3 else products**4 - 6 * products**2 + 3


def _strongest_pair(by_position: Floats) -> Outcome:
    products, counts = _inner_products(by_position)
    threshold = norm.isf(LEVEL / (2 * counts.sum()))
    return Outcome(float(np.abs(products[counts > 0]).max()), float(threshold))


def _inner_products(signs: Floats) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Each value that x·y / √length can take, and how many pairs of rows x, y have it."""
    length = signs.shape[1]
    counts = _distance_counts(gf2.pack((signs < 0).view(np.uint8)), length)
    distances = np.arange(length + 1)
    return (length - 2 * distances) / math.sqrt(length), counts


@compiled
def _distance_counts(rows: gf2.Words, length: int) -> NDArray[np.int64]:
    """How many pairs of rows lie at each Hamming distance."""
    counts = np.zeros(length + 1, np.int64)
    for start in range(0, len(rows), _TILE):
        for second in range(start + 1, len(rows)):
            for first in range(start, min(start + _TILE, second)):
                distance = np.uint64(0)
                for word in range(rows.shape[1]):
                    distance += _ones(rows[first, word] ^ rows[second, word])
                counts[distance] += 1
    return counts


@compiled
def _ones(word: np.uint64) -> np.uint64:
    """The number of set bits. The compiler knows this loop, and makes it one instruction."""
    count = np.uint64(0)
    while word:
        word &= word - np.uint64(1)
        count += np.uint64(1)
    return count
