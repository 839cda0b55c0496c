import numpy as np
import pytest
import torch
from PIL import Image

from prcwm.errors import InputError
from prcwm.evaluation.attacks.attacker import Attacker
from prcwm.evaluation.attacks.catalogue import ATTACKS, Condition, parse_attack
from prcwm.evaluation.attacks.edits import EDITS
from prcwm.evaluation.attacks.regeneration import through_codec
from prcwm.evaluation.measures.fidelity import psnr


class Brightness(torch.nn.Module):
    def forward(self, pixels):
        return pixels.mean((1, 2, 3))


@pytest.fixture
def attack(shared, picture):
    attacker = Attacker(shared, lambda scheme, against: Brightness())

    def apply(name, strength, seed=b"s", image=picture):
        return attacker.apply(Condition(name, strength), [image], [seed], "prc")[0]

    return apply


def change(before, after):
    return np.asarray(after).astype(int) - np.asarray(before)


@pytest.mark.parametrize("name", [name for name in EDITS if not ATTACKS[name].moves_pixels])
def test_strengths_run_from_mild_to_harsh(attack, picture, name):
    mild, *_, harsh = ATTACKS[name].strengths
    assert 100 > psnr(picture, attack(name, mild)) > psnr(picture, attack(name, harsh))


def test_noise_has_its_deviation_and_repeats_with_its_seed(attack):
    grey = Image.new("RGB", (64, 64), (128, 128, 128))
    noisy = attack("noise", 15, image=grey)
    assert change(grey, noisy).std() == pytest.approx(15, rel=0.03)
    assert noisy == attack("noise", 15, image=grey) != attack("noise", 15, b"t", grey)


def test_geometric_attacks_move_pixels_as_they_say(attack, picture):
    pixels = np.asarray(picture)
    assert np.array_equal(attack("flip", 1), pixels[:, ::-1])
    assert np.array_equal(attack("flip", 2), pixels[::-1])
    assert np.array_equal(attack("rotate", 90), np.rot90(pixels))
    assert attack("crop", 0.75).size == attack("resize", 0.75).size == (384, 384)
    assert attack("crop", 0.75) != attack("crop", 0.75, b"t")


@pytest.mark.parametrize(("name", "harsh"), [("regen-diffusion", 200), ("regen-vae", 3)])
def test_regeneration_keeps_the_picture_and_drifts_with_strength(attack, picture, name, harsh):
    assert 60 > psnr(picture, attack(name, 1)) > psnr(picture, attack(name, harsh)) > 20


def test_the_embedding_attack_beats_noise_of_its_size(attack, shared, picture):
    attacked = attack("embedding", 4)
    assert np.abs(change(picture, attacked)).max() == 4
    home, moved, noisy = shared.model.encode(shared.pixels([picture, attacked, attack("noise", 4)]))
    assert (moved - home).norm() > 2 * (noisy - home).norm()


def test_removal_and_spoofing_push_the_classifier_opposite_ways(attack, picture):
    assert np.median(change(picture, attack("surrogate", 8))) == -8
    assert np.median(change(picture, attack("surrogate-key", 4))) == -4
    assert np.median(change(picture, attack("spoof", 8))) == 8


def test_a_codec_gets_unit_pixels_in_whole_cells():
    def codec(x):
        assert x.shape[-2:] == (128, 64) and x.max() <= 1
        return {"x_hat": x / 2}

    pixels = 255 * torch.rand(1, 3, 70, 64)
    torch.testing.assert_close(through_codec(codec, pixels), pixels / 2)


def test_a_name_alone_means_the_papers_strengths():
    assert [cell.strength for cell in parse_attack("brightness")] == [2, 4, 6, 8, 12]
    assert parse_attack("rotate:-3:0.5") == [("rotate", -3), ("rotate", 0.5)]


@pytest.mark.parametrize("text", ["jpg", "jpeg:0", "jpeg:7.5", "blur:nan", "blur:", "none:1", ""])
def test_a_bad_attack_is_refused(text):
    with pytest.raises(InputError, match=r"Choose from|number from"):
        parse_attack(text)
