"""The paper's KeyGen, with its coins drawn from a secret and its weak rows redrawn.

Every draw here is part of key format 1: a change would orphan each image marked so far.
"""

import math
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from prcwm.prc import gf2
from prcwm.prc.code import LENGTHS, CodeParameters, checked_integer
from prcwm.prc.gf2 import Positions, Words
from prcwm.prc.paper.code import PaperCode
from prcwm.prc.verdict import checked_fpr
from prcwm.prc.xof import Field, random_bits, random_words, word_stream, xof

SPARSITIES = range(2, 12)
MAX_MESSAGE_BITS = 16384


@dataclass(frozen=True)
class PaperParameters(CodeParameters):
    name = "paper"
    version = 1

    sparsity: int

    @classmethod
    def checked(cls, message_bits: int, fpr: float, sparsity: int) -> "PaperParameters":
        return cls(
            checked_integer("the message bits", message_bits, range(MAX_MESSAGE_BITS + 1)),
            checked_fpr(fpr),
            checked_integer("the sparsity", sparsity, SPARSITIES),
        )

    def id_fields(self) -> tuple[Field, ...]:
        return self.message_bits, self.fpr.hex(), self.sparsity

    @property
    def test_bits(self) -> int:
        return math.ceil(-math.log2(self.fpr))

    def random_bits(self, n: int) -> int:
        """λ = ⌊log₂ C(n, t)⌋."""
        return math.comb(n, self.sparsity).bit_length() - 1

    def noise_rate(self, n: int) -> float:
        """η = 1 − 2^(−1/λ)."""
        return 1 - 2 ** (-1 / self.random_bits(n))

    def payload_bits(self, n: int) -> int:
        """k: the test bits, λ random bits and the message."""
        return self.test_bits + self.random_bits(n) + self.message_bits

    def free_bits(self, n: int) -> int:
        """n − r = k + λ."""
        return self.payload_bits(n) + self.random_bits(n)

    def fits(self, n: int) -> bool:
        if not LENGTHS[0] <= n <= LENGTHS[-1]:
            return False
        d, eta = self.free_bits(n), self.noise_rate(n)
        capacity = n * (1 + eta * math.log2(eta) + (1 - eta) * math.log2(1 - eta))
        if 0.8 * capacity < d + self.test_bits:
            return False
        # Encode's own noise hits free bits that are in no check too. Only the dense constraints
        # can mend those, and not all of them can be spared for it.
        unchecked = d * (d / n) ** (self.sparsity - 1)
        mendable = 1.5 * (self.random_bits(n) + self.test_bits - 40)
        return not self.message_bits or unchecked <= max(mendable, 0.01 / eta)

    def longest_message(self, n: int) -> int | None:
        """The most bits, in whole bytes, that fit at this rate and sparsity."""
        sizes = range(0, MAX_MESSAGE_BITS + 1, 8)
        fitting = bisect(
            sizes, False, key=lambda bits: not replace(self, message_bits=bits).fits(n)
        )
        return sizes[fitting - 1] if fitting else None

    def remedy(self, n: int) -> str:
        if not LENGTHS[0] <= n <= LENGTHS[-1]:
            return f"A latent must have from {LENGTHS[0]} to {LENGTHS[-1]} values."
        options = []
        if (longest := self.longest_message(n)) is not None:
            options.append(f"at most {longest} message bits")
        if higher := [t for t in SPARSITIES if replace(self, sparsity=t).fits(n)]:
            options.append(f"sparsity {higher[0]}")
        if larger := [n << i for i in range(1, 15) if self.fits(n << i)]:
            options.append(f"a latent of {larger[0]} values")
        return f"What would work: {', or '.join(options or ['a higher false-positive rate'])}."

    def expand(self, secret: bytes, n: int) -> PaperCode:
        """Each part has its own stream, so the pad is independent of all that is redrawn."""
        t = self.sparsity
        seed = xof(32, secret, "code", n, t, self.message_bits, self.test_bits)
        mixer, unmixer, tags = _draw_mixer(seed, self, n)
        checks = _draw_checks(word_stream(seed, "checks"), tags, n, t)
        position = np.argsort(random_words(n, seed, "permutation"), kind="stable").astype(np.int32)
        return PaperCode(
            checks=position[checks],
            free=position[: len(mixer)],
            mixer=mixer,
            unmixer=unmixer,
            pad=random_bits(n, seed, "pad"),
            test_bits=random_bits(self.test_bits, seed, "test bits"),
            random_bits=self.random_bits(n),
            message_bits=self.message_bits,
            noise_rate=self.noise_rate(n),
        )


def _draw_mixer(seed: bytes, parameters: PaperParameters, n: int) -> tuple[Words, Words, list[int]]:
    """A uniform G₀ of full rank, its left inverse, and a tag for each row.

    A tag is up to 64 of the row's entries that meet the payload's random bits. Images with one
    message differ in those bits alone, so it is there that rows must be distinct and nonzero.
    """
    d, k = parameters.free_bits(n), parameters.payload_bits(n)
    first, width = parameters.test_bits, min(parameters.random_bits(n), 64)
    columns = gf2.pack(np.ones(k, np.uint8))
    attempts = count()
    while True:
        mixer = random_words(d * len(columns), seed, "mixer", next(attempts)).reshape(d, -1)
        mixer &= columns
        tags = gf2.pack(gf2.unpack(mixer, first + width)[:, first:])[:, 0].tolist()
        if parameters.sparsity > 2 and len({0, *tags}) <= d:
            continue
        if (unmixer := gf2.left_inverse(mixer, k)) is not None:
            return mixer, unmixer, tags


def _draw_checks(words: Iterator[int], free_tags: list[int], n: int, t: int) -> Positions:
    """Each new row is the sum of t − 1 earlier ones. At t = 2 that is a repeat by design."""
    tags = list(free_tags)
    taken = {0, *tags}
    checks: list[int] = []
    while (new := len(tags)) < n:
        parents = [next(words) % new for _ in range(t - 1)]
        tag = 0
        for parent in parents:
            tag ^= tags[parent]
        if t == 2 or (tag not in taken and len(set(parents)) == t - 1):
            taken.add(tag)
            tags.append(tag)
            checks += parents
            checks.append(new)
    return np.array(checks, np.int32).reshape(-1, t)
