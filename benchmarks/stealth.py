"""What someone without the key needs in order to tell marked latents from noise, at n = 16384.

The attacker has readings of a given ρ, of latents under one key and with one message.
Run as `python -m benchmarks.stealth`. It takes about five minutes, and 3 GB.
"""

import math
import sys
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.stats import norm

from benchmarks.code_keys import correlated_pairs
from benchmarks.code_trials import SHAPE, N, conclude, correlated, robust_key, seeded_key
from prcwm.prc import gf2
from prcwm.prc.key import Key
from prcwm.prc.latents import plain_latent, sample_latent
from prcwm.prc.paper.code import PaperCode
from prcwm.prc.robust.code import RobustCode

KEYS = {
    "paper, t = 3": seeded_key(0),
    "robust, 64 bits": robust_key(0),
    "robust, 512 bits": robust_key(0, 512),
}
RHOS = (1.0, 0.9, 0.55)
LATENTS, LEVEL = 4096, 1e-3
Floats = NDArray[np.float32]


def fingerprints(key: Key, n: int = N) -> NDArray[np.uint64]:
    """Each position's bit in 64 random codewords. Those of a check sum to zero, and no others."""
    code, rng = key.code(n), np.random.default_rng(0)
    if isinstance(code, PaperCode):
        payloads = rng.integers(0, 2, (64, code.payload_bits), np.uint8)
        payloads[:, : len(code.test_bits)] = 0
        words = [code.codeword(gf2.multiply(code.mixer, payload)) for payload in payloads]
    else:
        assert isinstance(code, RobustCode)
        payloads = rng.integers(0, 2, (64, code.outer.payload_bits), np.uint8)
        words = [code.graph.codeword(code.outer.encode(payload)) for payload in payloads]
    return gf2.pack(np.stack(words, axis=1))[:, 0]


def count_checks(prints: NDArray[np.uint64]) -> dict[int, int]:
    """By weight, exactly, from the sums of all pairs. Weight 4 assumes none of weight 2."""
    sums, at = np.empty(math.comb(len(prints), 2), np.uint64), 0
    for i, own in enumerate(prints):
        sums[at : at + i] = prints[:i] ^ own
        at += i
    sums.sort()
    threes = np.searchsorted(sums, prints, "right") - np.searchsorted(sums, prints)
    runs = np.diff(np.flatnonzero(np.concatenate([[True], sums[1:] != sums[:-1], [True]])))
    runs = runs[runs > 1]
    twos = int(np.searchsorted(sums, np.uint64(1)))
    return {2: twos, 3: int(threes.sum()) // 3, 4: int((runs * (runs - 1) // 2).sum()) // 3}


def readings(latents: Floats, rho: float) -> Floats:
    """Each value's expected sign, as the attacker best estimates it, at a mean square of 1."""
    if rho == 1:
        return np.sign(latents)
    noisy = correlated(rho)(latents, np.random.default_rng(0)) * rho
    soft = np.tanh(np.float32(0.8 * rho / math.sqrt(1 - rho**2)) * noisy)
    return soft / np.sqrt(np.mean(soft**2))


def moment(products: Floats, power: int) -> NDArray[np.floating]:
    """A Hermite polynomial of inner products. Its mean is 0 for noise, and grows with checks."""
    return products**3 - 3 * products if power == 3 else products**4 - 6 * products**2 + 3


def latents_for_moment(marked: Floats, plain: Floats, power: int) -> int | None:
    """The fewest, in steps of √2, at which half the sets pass what 1 in 1000 sets of noise do."""
    rng = np.random.default_rng(0)
    own, null = moment(marked, power), moment(plain, power)

    def statistic(terms: NDArray[np.floating], count: int, sets: int) -> NDArray[np.floating]:
        draws = (rng.choice(len(terms), count, replace=False) for _ in range(sets))
        return np.array([np.triu(terms[np.ix_(some, some)], 1).sum() for some in draws])

    for count in (round(2 ** (half / 2)) for half in range(6, 23)):
        # With many pairs the statistic of noise is normal. With few it is drawn.
        threshold = norm.isf(LEVEL) * math.sqrt(math.comb(count, 2) * math.factorial(power))
        if count <= 181:
            threshold = np.quantile(statistic(null, count, 5000), 1 - LEVEL)
        if np.median(statistic(own, count, 201 if count <= 512 else 5)) > threshold:
            return count
    return None


def some_checks(prints: NDArray[np.uint64], weight: int) -> NDArray[np.intp]:
    """Up to 200, as a search would come upon them."""
    rng, order, found = np.random.default_rng(0), np.argsort(prints), []
    for chosen in rng.integers(0, N, (20_000, weight - 2)):
        targets = prints ^ np.bitwise_xor.reduce(prints[chosen])
        at = order[np.searchsorted(prints, targets, sorter=order).clip(max=N - 1)]
        checks = ([*chosen, i, at[i]] for i in np.flatnonzero(prints[at] == targets))
        found += [check for check in checks if len(set(check)) == weight][:1]
        if len(found) == 200:
            break
    return np.array(found)


def check_bias(soft: Floats, checks: NDArray[np.intp]) -> float:
    """β: the mean product of a check's readings, up to its sign. Noise has 0, and variance 1."""
    means = soft[:, checks].prod(axis=2).mean(axis=0)
    return math.sqrt(np.mean(means**2) - 1 / len(soft))


def latents_for_check(bias: float, tries: float) -> int:
    """The number at which a check stands out from as many wrong guesses as `tries`."""
    return math.ceil(2 * math.log(2 * tries / LEVEL) / bias**2)


def extrapolated_for_moment(bias: float, weight: int, checks: int) -> int:
    """Each pair's polynomial has the mean weight!·checks·β² / n^(weight / 2)."""
    mean = math.factorial(weight) * checks * bias**2 / N ** (weight / 2)
    return math.ceil(math.sqrt(2 * math.factorial(weight)) * norm.isf(LEVEL) / mean)


def main() -> int:
    noise = plain_latent((1024, *SHAPE), seed=0).reshape(-1, N)

    def products(soft: Floats) -> Floats:
        return soft @ soft.T / np.float32(math.sqrt(N))

    null: Callable[[float], Floats] = cache(lambda rho: products(readings(noise, rho)))
    targets = {}
    for name, key in KEYS.items():
        prints = fingerprints(key)
        counts = count_checks(prints)
        weight = min(w for w, count in counts.items() if count)
        tries, checks = math.comb(N, weight) / counts[weight], some_checks(prints, weight)
        print(f"{name}: checks by weight {counts}; 2^{math.log2(tries):.1f} tries to hit one")
        latents = sample_latent(key, (LATENTS, *SHAPE), "fixed", seed=0).reshape(-1, N)
        for rho in RHOS:
            soft = readings(latents, rho)
            bias, (pairs, _) = check_bias(soft, checks), correlated_pairs(soft[:1024])
            measured = latents_for_moment(products(soft), null(rho), weight)
            print(
                f"  ρ = {rho}: {pairs} correlated pairs in 1024; latents for moment {weight}: "
                f"{measured}, by formula {extrapolated_for_moment(bias, weight, counts[weight])}; "
                f"for a check: {latents_for_check(bias, tries)}",
                flush=True,
            )
        if key.sparsity is None:
            targets[f"{name}: no check of weight below 4"] = weight == 4
    return conclude(targets)


if __name__ == "__main__":
    sys.exit(main())
