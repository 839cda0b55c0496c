import math
import pickle
from typing import Annotated

import pytest

import prcwm
from prcwm import DetectionSettings, GenerationSettings
from prcwm.cli.main import build_parser, main
from prcwm.pipelines.generate import GenerateStage
from prcwm.pipelines.scan import ScanStage
from prcwm.watermark.settings import Flag
from tests.support.marked import KEY


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"fpr": 1e-200}, "at least 1e-100"),
        ({"fpr": 0}, "at least 1e-100"),
        ({"fpr": math.nan}, "--fpr must be a finite number"),
        ({"effort": "quick"}, "--effort must be fast, standard, thorough or paper, not 'quick'"),
        ({"model": 7}, "--model must be"),
    ],
    ids=range(5),
)
def test_a_detection_that_cannot_work_is_refused_at_every_door(tmp_path, wrong, words):
    for door in (
        lambda: prcwm.Detector(KEY, **wrong),
        lambda: ScanStage(KEY, **wrong),
        lambda: prcwm.scan(tmp_path, tmp_path / "out", KEY, **wrong),
    ):
        with pytest.raises(prcwm.InputError, match=words):
            door()
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("wrong", [{"steps": 1000}, {"guidance": math.inf}, {"width": 0}], ids=str)
def test_a_generation_that_cannot_work_is_refused_at_every_door(tmp_path, wrong):
    for door in (
        lambda: prcwm.Watermarker(KEY, **wrong),
        lambda: GenerateStage(KEY, **wrong),
        lambda: prcwm.generate(tmp_path, tmp_path / "out", KEY, **wrong),
    ):
        with pytest.raises(prcwm.InputError, match=f"--{next(iter(wrong))} must be"):
            door()


def test_the_command_line_names_the_flag(capsys):
    assert main(["generate", "in", "out", "--no-watermark", "--steps", "many"]) == 2
    assert "--steps must be a valid integer, not 'many'" in capsys.readouterr().err


def test_a_misspelt_keyword_is_named():
    with pytest.raises(prcwm.InputError, match="no setting 'efort'"):
        prcwm.Detector(KEY, efort="fast")


def test_settings_are_frozen_and_travel_whole():
    settings = DetectionSettings(model="demo", effort="fast").pinned()
    with pytest.raises(ValueError, match="frozen"):
        settings.effort = "paper"
    assert pickle.loads(pickle.dumps(settings)) == settings
    detector = prcwm.Detector(KEY, geometry="off", settings=settings)
    assert detector.settings == settings.replace(geometry="off") != settings


@pytest.mark.parametrize(
    ("command", "kind"), [("scan", DetectionSettings), ("generate", GenerationSettings)]
)
def test_every_field_has_a_flag_and_the_command_line_no_default_of_its_own(command, kind):
    parsed = build_parser().parse_args([command, "in", "out", "--key", "k"])
    assert [getattr(parsed, name) for name in kind.model_fields] == [None] * len(kind.model_fields)


def test_a_new_field_has_its_default_in_an_older_record():
    class Later(GenerationSettings):
        tiling: Annotated[int, Flag("a later setting")] = 2

    older, later = GenerationSettings(model="demo").record(), Later(model="demo")
    assert later.upgraded(older) == later.record() != later.replace(tiling=3).record()


def test_defaults_fill_only_what_was_not_given_even_in_a_copy():
    given = DetectionSettings(model="sd2.1", sizes=None).replace(effort="fast").pinned()
    filled = DetectionSettings.of(settings=given).with_defaults(model="demo", sizes="512x768")
    assert (filled.model_ref.name, filled.sizes) == ("sd2.1", ((512, 768),))
    assert filled.with_defaults(sizes="64x64") == filled
    assert DetectionSettings().replace(fpr=0.1).with_defaults(model="demo").model == "demo"
