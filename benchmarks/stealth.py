"""Stealth: what it takes to tell marked latents from noise without the key, and what follows.

The outsider has readings of latents under one key and with one message, at n = 16384 unless stated.
Together the parts take about ten minutes, and 6 GB.

  tests      every keyless test on the same number of exact latents, of each code and of plain noise
  checks     the codes' parity checks, and how many readings of a given ρ show them
  recovery   the robust code's whole graph and pad
"""

import math
import time
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.stats import norm

from benchmarks.support.images import real_images
from benchmarks.support.keyless import LEVEL, Floats, keyless_tests, moment
from benchmarks.support.latents import INDEXED_KEY, SHAPE, N, correlated, robust_key, seeded_key
from benchmarks.support.recovery import Grid, recover, share_placed
from benchmarks.support.running import Targets, command_line, run
from prcwm.models.reader.file import reader_for
from prcwm.models.reader.reading import Reader
from prcwm.models.registry import resolve_model
from prcwm.prc import gf2
from prcwm.prc.detect import detect_latent
from prcwm.prc.key import Key
from prcwm.prc.latents import plain_latent, sample_latent
from prcwm.prc.paper.code import PaperCode
from prcwm.prc.robust.code import RobustCode
from prcwm.prc.verdict import Verdict

MANY = 8192  # latents that the keyless tests are given


def marked_latents(key: Key, count: int, n: int = N, seed: int = 0) -> Floats:
    """(count, n), all with one message, of zeros."""
    return sample_latent(key, (count, 1, 1, n), seed=seed).reshape(count, n)


@cache
def many_latents(key: Key | None) -> Floats:
    """(MANY, n), or plain noise with no key. They are kept, since drawing them is slow."""
    if key is None:
        return plain_latent((MANY, *SHAPE), seed=0).reshape(MANY, N)
    return marked_latents(key, MANY)


def readings(latents: Floats, rho: float) -> Floats:
    """Each value's expected sign, as the attacker best estimates it, at a mean square of 1."""
    if rho == 1:
        return np.sign(latents)
    noisy = correlated(rho)(latents, np.random.default_rng(0)) * rho
    soft = np.tanh(np.float32(0.8 * rho / math.sqrt(1 - rho**2)) * noisy)
    return soft / np.sqrt(np.mean(soft**2))


def reader_agreements() -> Floats:
    """(images, C, H, W): the shipped reader's expected signs, times the true signs.

    The images are the 512 px Stable Diffusion ones of real/train. The reader was trained on most
    of them, which favours the outsider.
    """
    file = reader_for(resolve_model("sd2.1"), None)
    assert file
    reader = Reader(file)
    side = SHAPE[-1] * reader.pixels_per_cell
    agreements = []
    for real in real_images("train", "sd"):
        if real.size == (512, 512):
            pixels = np.asarray(real.image.reduce(512 // side))
            soft = reader.soft_signs(reader.features(pixels))[0]
            agreements.append(soft * np.sign(real.noise))
    return np.array(agreements, np.float32)


def carried_over(latents: Floats, agreements: Floats) -> Floats:
    """Readings of these latents that are as sure, and as often wrong, as those of real images.

    The images serve in turn. Each is rolled by a random offset, since an error that always fell on
    one position would pass for part of the pad.
    """
    rng = np.random.default_rng(0)
    soft = np.sign(latents)
    for number, own in enumerate(soft):
        offset = rng.integers(0, SHAPE[1:])
        own *= np.roll(agreements[number % len(agreements)], offset, axis=(1, 2)).ravel()
    return soft


def surest(soft: Floats, count: int) -> Floats:
    """The readings in which the reader is most confident, which it knows without any key."""
    confidence = np.einsum("tp,tp->t", soft, soft)
    return soft[np.argsort(-confidence)[:count]]


# A code's parity checks: how many there are, and how many latents it takes to show them.

KEYS = {
    "paper, t = 3": seeded_key(0),
    "robust, 64 bits": robust_key(0),
    "robust, 512 bits": robust_key(0, 512),
}
RHOS = (1.0, 0.9, 0.55)  # exact signs, a good inversion, and about what the shipped reader gives
LATENTS = 4096  # from which the sets of the moment test are drawn
NOISE_LATENTS = 1024  # and those that set its threshold
SET_SIZES = [round(2 ** (half / 2)) for half in range(6, 23)]  # 8 to 2048, in steps of √2
NOISE_SETS = 5000  # enough to place a threshold that one in 1,000 passes
LARGEST_SKEWED_SET = 181  # above it there are so many pairs that the statistic of noise is normal
LARGEST_CHEAP_SET = 512  # above it, a few sets must do for the median
CHECKS_WANTED = 200  # to measure their bias on
GUESSES = 20_000  # at most, to find them


def fingerprints(key: Key, n: int = N) -> NDArray[np.uint64]:
    """Each position's bit in 64 random codewords. Those of a check sum to zero, and no others."""
    code = key.code(n)
    rng = np.random.default_rng(0)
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
    """By weight, exactly, from the sums of all pairs. Weight 4 assumes none of weight 2.

    A pair's sum is zero in a check of weight 2, a third position's print in one of weight 3, and
    another pair's sum in one of weight 4. Those two kinds are each found in three ways.
    """
    sums = np.empty(math.comb(len(prints), 2), np.uint64)
    filled = 0
    for position, own in enumerate(prints):
        sums[filled : filled + position] = prints[:position] ^ own
        filled += position
    sums.sort()
    twos = np.searchsorted(sums, np.uint64(1))
    threes = np.searchsorted(sums, prints, "right") - np.searchsorted(sums, prints)
    starts_a_run = np.concatenate([[True], sums[1:] != sums[:-1], [True]])
    runs = np.diff(np.flatnonzero(starts_a_run))
    runs = runs[runs > 1]
    fours = runs * (runs - 1) // 2
    return {2: int(twos), 3: int(threes.sum()) // 3, 4: int(fours.sum()) // 3}


def inner_products(soft: Floats) -> Floats:
    """Of every pair of readings, scaled so that those of noise have variance 1."""
    return soft @ soft.T / np.float32(math.sqrt(N))


def latents_for_moment(marked: Floats, plain: Floats, power: int) -> int | None:
    """The fewest readings at which half the sets pass what 1 in 1000 sets of noise do."""
    rng = np.random.default_rng(0)
    own = moment(inner_products(marked), power)
    null = moment(inner_products(plain), power)

    def statistic(terms: NDArray[np.floating], size: int, sets: int) -> NDArray[np.floating]:
        draws = (rng.choice(len(terms), size, replace=False) for _ in range(sets))
        return np.array([np.triu(terms[np.ix_(some, some)], 1).sum() for some in draws])

    for size in SET_SIZES:
        if size <= LARGEST_SKEWED_SET:
            threshold = np.quantile(statistic(null, size, NOISE_SETS), 1 - LEVEL)
        else:
            threshold = norm.isf(LEVEL) * math.sqrt(math.comb(size, 2) * math.factorial(power))
        sets = 201 if size <= LARGEST_CHEAP_SET else 5
        if np.median(statistic(own, size, sets)) > threshold:
            return size
    return None


def some_checks(prints: NDArray[np.uint64], weight: int) -> NDArray[np.intp]:
    """As a search would come upon them: guess all positions but two, and look for that pair."""
    rng = np.random.default_rng(0)
    order = np.argsort(prints)
    found = []
    for guess in rng.integers(0, N, (GUESSES, weight - 2)):
        wanted = prints ^ np.bitwise_xor.reduce(prints[guess])
        partners = order[np.searchsorted(prints, wanted, sorter=order).clip(max=N - 1)]
        for position in np.flatnonzero(prints[partners] == wanted):
            check = [*guess, position, partners[position]]
            if len(set(check)) == weight:
                found.append(check)
                break
        if len(found) == CHECKS_WANTED:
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


def measure_checks() -> Targets:
    noise = many_latents(None)[:NOISE_LATENTS]
    targets = {}
    for name, key in KEYS.items():
        prints = fingerprints(key)
        counts = count_checks(prints)
        weight = min(own for own, count in counts.items() if count)
        tries = math.comb(N, weight) / counts[weight]
        print(f"{name}: checks by weight {counts}; 2^{math.log2(tries):.1f} tries to hit one")
        checks = some_checks(prints, weight)
        for rho in RHOS:
            soft = readings(many_latents(key)[:LATENTS], rho)
            bias = check_bias(soft, checks)
            measured = latents_for_moment(soft, readings(noise, rho), weight)
            by_formula = extrapolated_for_moment(bias, weight, counts[weight])
            print(
                f"  ρ = {rho}: latents for moment {weight}: {measured}, by formula {by_formula}; "
                f"for a check: {latents_for_check(bias, tries)}",
                flush=True,
            )
        if key.sparsity is None:
            targets[f"{name}: no check of weight below 4"] = weight == 4
    return targets


# Every keyless test, on every code.

CONTROL_LATENTS = 256  # of a code that is there only to show that a test can fire


def measure_tests() -> Targets:
    """A test that stays at chance says something only if another code makes it fire."""
    robust_tests = {"moment 4", "check of weight 4"}
    # Each source of latents, and the tests that must fire on it. With none, no test may.
    sources: dict[str, tuple[Key | None, set[str]]] = {
        "plain noise": (None, set()),
        "indexed": (INDEXED_KEY, set()),
        "robust, 64 bits": (KEYS["robust, 64 bits"], robust_tests),
        "robust, 512 bits": (KEYS["robust, 512 bits"], {"moment 4"}),
        "paper, t = 3": (KEYS["paper, t = 3"], {"moment 3", "check of weight 3"}),
    }
    targets: Targets = {}
    for name, (key, expected) in sources.items():
        targets |= judge(name, many_latents(key), expected)
    control = marked_latents(seeded_key(0, sparsity=2), CONTROL_LATENTS)
    return targets | judge("paper, t = 2", control, {"correlated pair"})


def judge(name: str, latents: Floats, expected: set[str]) -> Targets:
    outcomes = keyless_tests(readings(latents, 1))
    print(f"{name}, {len(latents)} exact latents:")
    for test, outcome in outcomes.items():
        print(f"  {test}: {outcome.score:.1f}; threshold {outcome.threshold:.1f}", flush=True)
    fired = {test for test, outcome in outcomes.items() if outcome.fires}
    if not expected:
        return {f"{name}: every test stays at chance": not fired}
    return {f"{name}: shown by {' and '.join(sorted(expected))}": expected <= fired}


# How many latents the robust code's recovery takes, and what it allows.

RECOVERED = 0.99  # the share of positions in their true cell that counts as a recovery
EXACT_KEYS = 4
EXACT_COUNTS = (48, 56, 64, 80)
NOISY_COUNTS = (256, 384, 512)  # at ρ = 0.9, tried until one is enough
LARGE = 262144  # values in a latent of 16 channels at 1024 px
LARGE_COUNT = 96
READER_COUNTS = (4096, 8192)  # of which the outsider keeps the surest quarter
FAINT_RHO = 0.18  # the least at which the key's holder reads a 64-bit id
DETECTIONS = 200
TRIALS = 20  # of forging, and of each way of stripping
NEARLY_ALL = 19  # of those trials


def measure_recovery() -> Targets:
    return exact() | noisy() | large() | by_reader() | misuse()


def attempt(label: str, key: Key, soft: Floats) -> Grid | None:
    """Run the recovery, and print how it went. Only that verdict on it uses the key."""
    start = time.process_time()
    grid = recover(soft)
    seconds = time.process_time() - start
    code = key.code(soft.shape[1])
    assert isinstance(code, RobustCode)
    placed = share_placed(grid, code.graph.ends) if grid else 0.0
    print(f"{label}: {placed:.2%} of the positions placed, in {seconds:.0f} s", flush=True)
    return grid if placed >= RECOVERED else None


def exact() -> Targets:
    for count in EXACT_COUNTS:
        recovered = 0
        for seed in range(EXACT_KEYS):
            key = robust_key(seed)
            signs = readings(marked_latents(key, count), 1)
            recovered += attempt(f"key {seed}, {count} exact latents", key, signs) is not None
    return {f"{count} exact latents give every key's grid": recovered == EXACT_KEYS}


def noisy() -> Targets:
    key = robust_key(0)
    for count in NOISY_COUNTS:
        soft = readings(marked_latents(key, count), 0.9)
        if grid := attempt(f"{count} latents at ρ = 0.9", key, soft):
            break
    return {f"{count} latents at ρ = 0.9 give the grid": grid is not None}


def large() -> Targets:
    targets = {}
    for bits in (64, 512):
        key = robust_key(0, bits)
        label = f"{bits} bits at n = {LARGE}, {LARGE_COUNT} exact latents"
        grid = attempt(label, key, readings(marked_latents(key, LARGE_COUNT, LARGE), 1))
        targets[f"{label} give the grid"] = grid is not None
    return targets


def by_reader() -> Targets:
    key = robust_key(0)
    agreements = reader_agreements()
    print(f"the sd2.1 reader's errors on {len(agreements)} real images")
    soft = carried_over(many_latents(key), agreements)
    for count in READER_COUNTS:
        if grid := attempt(f"{count} such readings", key, surest(soft[:count], count // 4)):
            marked = carried_over(marked_latents(key, len(agreements), seed=1), agreements)
            plain = carried_over(_noise_for_threshold(), agreements)
            print(f"  it then detects {detected(grid, marked, plain):.0%} of new single readings")
            break
    return {f"{count} readings with the reader's errors give the grid": grid is not None}


def misuse() -> Targets:
    """What the grid from exact latents allows. The key's own detector judges the results."""
    key = robust_key(0)
    rng = np.random.default_rng(0)
    grid = recover(readings(marked_latents(key, max(EXACT_COUNTS)), 1))
    assert grid
    marked = marked_latents(key, DETECTIONS, seed=1)

    def verdicts(latents: Sequence[Floats]) -> list[Verdict]:
        return [detect_latent(key, latent.reshape(SHAPE)) for latent in latents]

    plain = readings(_noise_for_threshold(), FAINT_RHO)
    share = detected(grid, readings(marked, FAINT_RHO), plain)
    print(f"detected without the key, at ρ = {FAINT_RHO}: {share:.0%} of {DETECTIONS}")

    forged = verdicts([grid.forged(rng) for _ in range(TRIALS)])
    flagged = sum(verdict.watermarked for verdict in forged)
    vouched = sum(bool(verdict.authenticated) for verdict in forged)
    print(f"of {TRIALS} forged latents, {flagged} are flagged and {vouched} authenticated")

    def strips(way: str, changed: Sequence[Floats]) -> bool:
        found = verdicts(changed)
        lost = sum(verdict.message is None for verdict in found)
        if lost >= NEARLY_ALL:
            flipped = np.mean(np.sign(changed) != np.sign(marked[:TRIALS]))
            still = sum(verdict.watermarked for verdict in found)
            print(f"{way}: {flipped:.0%} of the signs flipped, {lost} ids lost, {still} flagged")
        return lost >= NEARLY_ALL

    for hidden_bits in range(8, len(grid.pad), 2):
        changed = [grid.stripped(latent, hidden_bits, rng) for latent in marked[:TRIALS]]
        if strips("stripping by the grid", changed):
            break
    for percent in range(36, 51):
        is_flipped = rng.random((TRIALS, N)) < percent / 100
        if strips("stripping blindly", list(np.where(is_flipped, -1, 1) * marked[:TRIALS])):
            break
    return {
        "every forged latent is flagged": flagged == TRIALS,
        "no forged latent is authenticated": vouched == 0,
    }


def detected(grid: Grid, marked: Floats, plain: Floats) -> float:
    """The share of the marked readings that are stronger than every plain one."""
    threshold = max(map(grid.strength, plain))
    return float(np.mean([grid.strength(soft) > threshold for soft in marked]))


def _noise_for_threshold() -> Floats:
    """So many plain latents that another one is the strongest with the chance LEVEL."""
    return plain_latent((round(1 / LEVEL), *SHAPE), seed=1).reshape(-1, N)


PARTS = {
    "tests": measure_tests,
    "checks": measure_checks,
    "recovery": measure_recovery,
}

if __name__ == "__main__":
    run(PARTS, command_line(__doc__).parse_args().parts)
