import pytest

from prcwm import DetectionSettings, GenerationSettings
from prcwm.evaluation.experiment import Experiment
from prcwm.evaluation.shared_model import SharedModel


@pytest.fixture(scope="session")
def shared():
    settings = GenerationSettings(model="demo", steps=4), DetectionSettings(model="demo")
    return SharedModel(Experiment(*settings, inversion_steps=4, attack_steps=3))


@pytest.fixture(scope="session")
def picture(shared):
    return shared.plain(["snowy mountains"], [b"seed"])[0]
