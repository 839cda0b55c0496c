import math
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from benchmarks import false_positives
from benchmarks.stealth import count_checks, fingerprints
from benchmarks.support.latents import SHAPE, N, correlated, received, robust_key, seeded_key, tally
from prcwm import InputError, Key, detect_latent, sample_latent
from prcwm.prc import gf2
from prcwm.prc.code import LEVELS, PoseSamples
from prcwm.prc.latents import plain_latent
from prcwm.prc.observation import Observation
from prcwm.prc.paper.baseline import paper_verdict
from prcwm.prc.robust import payload
from prcwm.prc.robust.code import RobustCode
from prcwm.prc.robust.inner import Graph
from prcwm.prc.robust.keygen import RobustParameters
from prcwm.prc.robust.outer import OuterCode

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FROZEN = Path(__file__).parents[2] / "frozen"
KEY = robust_key(0)


def all_bits(size):
    return np.array(list(product((0, 1), repeat=size)), np.uint8)


@pytest.mark.parametrize(
    ("name", "latent", "log10_p"),
    [
        ("key-v2.key", "native", -1239.679),
        ("key-v2.key", "odd", -207.854),
        ("key-v2-long.key", "long", -424.106),
    ],
)
def test_a_frozen_key_gives_its_known_answers(tmp_path, name, latent, log10_p):
    key, known = Key.load(FROZEN / name), np.load(FROZEN / "key-v2-latents.npz")[latent]
    np.testing.assert_allclose(sample_latent(key, known.shape, "known", seed=1), known, rtol=1e-6)
    verdict = detect_latent(key, known + plain_latent(known.shape, seed=7))
    assert (verdict.key_id, verdict.message_text) == (key.id, "known")
    assert verdict.log10_p == pytest.approx(log10_p, abs=0.01)
    key.save(tmp_path / name)
    assert (tmp_path / name).read_bytes() == (FROZEN / name).read_bytes()


@pytest.mark.parametrize(("bits", "rho"), [(0, 0.19), (64, 0.19), (512, 0.34), (2048, 0.65)])
def test_faint_readings_give_the_message(bits, rho):
    result = tally(
        detect_latent, [robust_key(seed, bits) for seed in range(4)], correlated(rho), 40
    )
    assert result.exact >= 0.95
    assert result.wrong == 0


def test_no_message_is_wrong_where_half_are_lost():
    result = tally(detect_latent, [KEY], correlated(0.15), 100)
    assert 0.1 < result.exact < 0.9
    assert result.wrong == 0


@pytest.mark.parametrize("shape", [(4, 8, 8), (3, 33, 31), (4, 32, 32), (4, 64, 64), (1, 1, 9973)])
def test_the_longest_message_that_fits_comes_back(shape):
    n = math.prod(shape)
    longest = RobustParameters().longest_message(n)
    assert not RobustParameters(longest + 8).fits(n)
    key, message = robust_key(1, longest), np.random.default_rng(0).bytes(longest // 8)
    verdicts = [detect_latent(key, z) for z in sample_latent(key, (20, *shape), message, seed=0)]
    assert {(v.watermarked, v.message) for v in verdicts} == {(True, message or None)}


@pytest.mark.parametrize("shape", [(4, 48, 80), (16, 128, 128)])
def test_a_message_of_odd_bits_at_other_sizes(shape):
    key = robust_key(0, 13)
    z = sample_latent(key, shape, b"\xff\xf8", seed=0) + 3 * plain_latent(shape, seed=0)
    assert detect_latent(key, z).message == b"\xff\xf8"


def test_erasures_and_degenerate_latents():
    z, message = received(KEY, correlated(0.55), 0)
    z[:, 32:], z[:, :, 32:] = np.nan, 0
    assert detect_latent(KEY, z).message == message
    assert [detect_latent(KEY, np.full(SHAPE, value)).log10_p for value in (0, 1, 1e300)] == [0] * 3


def test_keys_of_both_codes_share_one_verdict():
    keys = [seeded_key(0), KEY, robust_key(1, 512)]
    for key in keys:
        z = sample_latent(key, SHAPE, "mine", seed=0)
        verdict = detect_latent(keys, z)
        assert (verdict.key_id, verdict.message_text) == (key.id, "mine")
        assert verdict.log10_p == pytest.approx(detect_latent(key, z).log10_p + math.log10(3))


def test_no_combination_of_marked_latents_gives_a_new_message():
    rng = np.random.default_rng(0)
    for trial in range(20):
        sent = [rng.bytes(8) for _ in range(3)]
        a, b, c = (sample_latent(KEY, SHAPE, message, seed=trial) for message in sent)
        assert detect_latent(KEY, np.sign(a * b * c)).message is None
        spliced = np.where(rng.random(SHAPE) < 0.5, a, b)
        for mixed in (a + b, a + b + c, a - b + c, -a, spliced):
            assert detect_latent(KEY, mixed).message in (None, *sent)


def test_a_payload_opens_only_as_it_was_sealed():
    message, fresh = np.ones(13, np.uint8), np.zeros(payload.RANDOM_BITS, np.uint8)
    sealed = payload.seal(b"k", message, fresh)
    assert (payload.unseal(b"k", sealed) == message).all()
    assert payload.unseal(b"other", sealed) is None
    assert all(payload.unseal(b"k", sealed ^ flip) is None for flip in np.eye(85, dtype=np.uint8))


def test_every_sign_changes_from_image_to_image_under_one_message():
    signs = np.sign(sample_latent(KEY, (200, *SHAPE), "the same", seed=0))
    assert np.abs(signs.mean(axis=0)).max() < 0.36  # five deviations


@pytest.mark.parametrize(("n", "bits"), [(1024, 0), (2048, 0), (2048, 64), (2500, 256)])
@pytest.mark.parametrize("seed", range(3))
def test_no_check_has_fewer_than_four_positions(n, bits, seed):
    counts = count_checks(fingerprints(robust_key(seed, bits), n))
    assert (counts[2], counts[3]) == (0, 0)
    assert counts[4] > 0


@pytest.mark.parametrize("side", [*range(100, 116), 128, 204, 256])
def test_the_outer_code_ties_no_three_of_u_to_three_of_v(side):
    """At a side of 108 nearly every bit would be in four checks, whose sum would be a short one."""
    outer, rng = OuterCode.draw(bytes([side % 256]), 2 * side, 72), np.random.default_rng(0)
    words = [outer.encode(payload) for payload in rng.integers(0, 2, (64, 72), np.uint8)]
    prints = gf2.pack(np.stack(words, axis=1)).reshape(2, side)
    i, j = np.triu_indices(side, 1)
    pairs = prints[:, i] ^ prints[:, j]
    triples = [
        np.concatenate([two[j < k] ^ one[k] for k in range(side)])
        for one, two in zip(prints, pairs, strict=True)
    ]
    even = np.append(pairs, np.uint64(0))
    # np.intersect1d would hash these millions of values, which takes far longer than sorting them.
    of_u, of_v = (np.sort(np.append(*sums)) for sums in zip(prints, triples, strict=True))
    assert np.array_equal(of_v.searchsorted(of_u, "left"), of_v.searchsorted(of_u, "right"))
    assert len(np.unique(even)) == len(even)


def test_the_inner_words_sum_to_half_an_e_value_over_every_pad():
    toy = RobustCode(Graph.draw(b"", 8, 3), np.zeros(8, np.uint8), b"", 0, 0.02)
    observation = Observation(np.random.default_rng(0).standard_normal((2, 1, 4), np.float32))
    words = {word.bits.tobytes(): word for word in map(toy.unverified, all_bits(6))}.values()
    codes = [toy.with_pad(pad) for pad in all_bits(8)]
    sums = [sum(np.exp(code.codeword_evidence(observation, w)) for w in words) for code in codes]
    assert np.mean(sums) == pytest.approx(0.5, abs=1e-9)
    assert max(sums) > 0.75


def test_the_words_with_a_message_sum_to_the_other_half(monkeypatch):
    monkeypatch.setattr(payload, "RANDOM_BITS", 2)
    monkeypatch.setattr(payload, "TAG_BITS", 2)
    toy = RobustCode(Graph.draw(b"", 10, 4), np.zeros(10, np.uint8), b"", 1, 0.02)
    observation = Observation(np.random.default_rng(0).standard_normal((2, 1, 5), np.float32))
    found = filter(
        None, map(toy.verified, all_bits(8))
    )  # from anything that a decoder might end on
    words = {(word.bits.tobytes(), word.message): word for word in found}.values()
    codes = [toy.with_pad(pad) for pad in all_bits(10)]
    sums = [sum(np.exp(code.codeword_evidence(observation, w)) for w in words) for code in codes]
    assert 0.25 <= np.mean(sums) <= 0.5 + 1e-9


@pytest.mark.parametrize("kind", ["gaussian", "heavy-tailed", "constant"])
def test_null_p_values_are_calibrated(kind):
    latents = false_positives.simulated_latents((4, 16, 16), 50)[kind]
    ps = false_positives.null_log10_ps(robust_key(0, 0, 0.05), latents, 2000, seed=0)
    assert all(false_positives.within_bound(ps, alpha) for alpha in false_positives.ALPHAS)


def test_the_screen_stops_nearly_every_unmarked_latent():
    code, nulls = KEY.code(N), plain_latent((500, *SHAPE), seed=0)
    assert sum(code.screen(Observation(z)) > code.promising for z in nulls) <= 10


def test_the_right_pose_scores_highest_and_erased_values_are_not_read():
    rng, count = np.random.default_rng(0), 150
    values = rng.integers(-LEVELS, LEVELS + 1, (N, count), dtype=np.int8)
    values[:, 70] = np.sign(received(KEY, correlated(0.6), 0)[0].ravel()) * abs(values[:, 70])
    values[:, 140] = LEVELS * np.sign(sample_latent(KEY, seed=0).ravel())
    runs = np.stack([np.arange(N) * count, np.full(N, -5), np.full(N, 140)], axis=1)
    samples = PoseSamples(values.ravel(), runs, np.square(values).mean(0, np.float32))
    scores = KEY.code(N).score_poses(samples)
    assert scores.argmax() == 70
    assert scores[70] > 6 > np.delete(scores, 70).max()
    runs[:, 2] = count
    assert KEY.code(N).score_poses(replace(samples, runs=runs)).argmax() == 140


def test_what_belongs_to_the_papers_code_is_refused_by_name():
    with pytest.raises(InputError, match="robust code has no sparsity"):
        Key.generate(sparsity=3, code="robust")
    with pytest.raises(InputError, match=f"key {KEY.id} has the robust code"):
        paper_verdict(KEY, sample_latent(KEY))
    with pytest.raises(InputError, match="paper, robust"):
        Key.generate(code="strong")


def test_the_defaults_and_a_message_that_is_too_long():
    key = Key.generate(code="robust")
    assert (key.message_bits, key.fpr, Key.generate().code_name) == (64, 1e-9, "paper")
    with pytest.raises(InputError, match=r"--message-bits.*gives each image an id"):
        key.pack_message("nine long")
