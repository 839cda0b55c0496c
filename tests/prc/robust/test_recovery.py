"""The docs say what an outsider can do to the robust code. These tests keep that true."""

import numpy as np
import pytest

from benchmarks.stealth import marked_latents, readings
from benchmarks.support.keyless import keyless_tests
from benchmarks.support.latents import INDEXED_KEY, robust_key
from benchmarks.support.recovery import recover, share_placed
from prcwm import detect_latent
from prcwm.prc.latents import plain_latent

SHAPE = (4, 32, 32)
N = 4096
KEY = robust_key(0, message_bits=0)  # so short that D = √n even here
ID_KEY = robust_key(0)
ID_SHAPE = (4, 55, 55)  # the smallest at which D = √n for 64 bits
ID_N = 12100


@pytest.fixture(scope="module")
def grid():
    return recover(readings(marked_latents(KEY, 96, N), 1))


@pytest.fixture(scope="module")
def plain():
    return plain_latent((96, *SHAPE), seed=0).reshape(-1, N)


def test_exact_latents_give_the_graph_away(grid):
    assert share_placed(grid, KEY.code(N).graph.ends) > 0.98
    assert share_placed(grid, robust_key(1, message_bits=0).code(N).graph.ends) < 0.05


def test_noisy_readings_give_it_away_too():
    grid = recover(readings(marked_latents(KEY, 192, N), 0.98))
    assert share_placed(grid, KEY.code(N).graph.ends) > 0.98


def test_plain_noise_gives_no_grid(plain):
    assert recover(readings(plain, 1)) is None


def test_the_grid_tells_new_faint_latents_from_noise(grid, plain):
    faint = readings(marked_latents(KEY, 10, N, seed=1), 0.4)
    assert min(map(grid.strength, faint)) > max(map(grid.strength, readings(plain, 0.4)))


def test_a_forged_latent_is_flagged_but_not_authenticated(grid):
    forged = detect_latent(KEY, grid.forged(np.random.default_rng(0)).reshape(SHAPE))
    assert forged.watermarked
    assert forged.authenticated is False
    assert (
        detect_latent(KEY, marked_latents(KEY, 1, N, seed=1).reshape(SHAPE)).authenticated is True
    )


def test_a_stripped_latent_loses_its_id_and_is_not_authenticated():
    grid = recover(readings(marked_latents(ID_KEY, 96, ID_N), 1))
    (latent,) = marked_latents(ID_KEY, 1, ID_N, seed=1)
    assert detect_latent(ID_KEY, latent.reshape(ID_SHAPE)).message == bytes(8)
    stripped = grid.stripped(latent, 36, np.random.default_rng(0))
    verdict = detect_latent(ID_KEY, stripped.reshape(ID_SHAPE))
    assert verdict.watermarked
    assert verdict.message is None
    assert verdict.authenticated is False


def test_the_keyless_tests_fire_on_the_robust_code_and_not_on_noise_or_the_indexed_code(plain):
    def fired(latents):
        outcomes = keyless_tests(readings(latents, 1))
        return {test for test, outcome in outcomes.items() if outcome.fires}

    assert fired(marked_latents(KEY, 96, N)) == {"moment 4", "check of weight 4"}
    assert fired(plain) == set()
    assert fired(marked_latents(INDEXED_KEY, 96, N)) == set()
