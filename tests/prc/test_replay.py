import pickle

import numpy as np
import pytest

import prcwm
from prcwm.prc.latents import plain_latent

NOISE = plain_latent((4, 48, 64), seed=0)


@pytest.mark.parametrize(
    "options", [{}, {"code": "robust"}, {"code": "robust", "message_bits": 512}]
)
def test_the_noise_becomes_a_marked_latent_flips_and_all(options):
    key = prcwm.replay_key(NOISE, "replay", **options)
    verdict = prcwm.detect_latent(pickle.loads(pickle.dumps(key)), NOISE)
    assert (verdict.message_text, verdict.key_id) == ("replay", key.id)
    drawn = prcwm.detect_latent(key, prcwm.sample_latent(key, NOISE.shape))
    assert verdict.log10_p == pytest.approx(drawn.log10_p, rel=0.08)  # a fifth more without flips
    assert not prcwm.detect_latent(key, plain_latent(NOISE.shape, seed=1)).watermarked


def test_it_cannot_be_saved(tmp_path):
    with pytest.raises(prcwm.KeyFileError, match="cannot be saved"):
        prcwm.replay_key(NOISE, code="robust").save(tmp_path / "a.key")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "noise", [np.zeros((4, 64, 64)), np.ones((2, 4, 64, 64)), NOISE[:, :4, :4]]
)
def test_what_is_no_initial_latent_is_refused(noise):
    with pytest.raises(prcwm.InputError):
        prcwm.replay_key(noise, code="robust")
