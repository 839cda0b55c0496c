import json

import pyarrow.parquet as pq
import pytest

from jobs.evaluate import SpreadSpectrum
from prcwm.cli.main import main
from prcwm.errors import InputError
from prcwm.evaluation.job import evaluate
from prcwm.evaluation.presets import PRESETS
from prcwm.evaluation.weights import INCEPTION
from tests.support.outputs import assert_same_rows

ONE_CORE = {"workers": 1, "cpus_per_worker": 1}
SMALL = {"model": "demo", "steps": 6, "inversion_steps": 4, "shard_size": 1, **ONE_CORE}


@pytest.fixture
def prompts(tmp_path):
    path = tmp_path / "prompts.jsonl"
    path.write_text(
        '{"prompt": "snowy mountains"}\n{"prompt": null}\n{"prompt": "a green forest"}\n'
    )
    return path


def test_a_job_with_a_users_scheme_resumes_to_the_same_rows(local_ray, prompts, tmp_path):
    output = tmp_path / "out"
    job = {"schemes": ["gaussian-shading", SpreadSpectrum], "attacks": "noise:5,flip", **SMALL}
    first = evaluate(prompts, output, **job)
    rows = pq.read_table(output).drop_columns("seconds").to_pylist()
    assert (
        len({(r["id"], r["scheme"], r["attack"], r["strength"]) for r in rows}) == len(rows) == 17
    )
    assert [r["id"] for r in rows if r["status"] == "error"] == ["000001"]
    assert first.results == json.loads((output / "_summary.json").read_text())
    for entry in first.results:
        assert entry["n"] == 2 and (entry["psnr"] is not None) == (entry["attack"] == "noise")
        assert (entry["median_log10_p"] < -9) == (entry["attack"] != "flip")

    (output / "part-00002.parquet").unlink()
    assert evaluate(prompts, output, **job).summary.shards_kept == 2
    assert_same_rows(pq.read_table(output).drop_columns("seconds").to_pylist(), rows)
    with pytest.raises(InputError, match="attacks was"):
        evaluate(prompts, output, **job | {"attacks": "flip"})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"preset": "all"}, "--preset is one of"),
        ({"schemes": []}, "at least one scheme"),
        ({"schemes": "prc,prc"}, "same name"),
        ({"attacks": "spoof"}, "--classifier-images"),
        ({"attacks": "regen-cheng:3"}, "cheng2020-anchor-3"),
        ({"reference": "photos"}, "--weights"),
        ({"fpr": 2}, "false-positive rate"),
        ({"steps": 0}, "--steps must be"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(prompts, tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        evaluate(prompts, tmp_path / "out", model="demo", **options)
    assert not (tmp_path / "out").exists()


def test_bad_weights_stop_a_job_before_its_classifiers_and_free_its_output(
    local_ray, prompts, tmp_path
):
    (tmp_path / "weights").mkdir()
    (tmp_path / "weights" / INCEPTION).write_bytes(b"cut short")
    job = {"schemes": "tree-ring", "weights": tmp_path / "weights", "classifier_images": 4}
    with pytest.raises(InputError, match="not the published file"):
        evaluate(prompts, tmp_path / "out", **job, **SMALL)
    assert not [file for file in (tmp_path / "out").rglob("*") if file.is_file()]


def test_the_papers_preset_plans_all_but_the_codecs(local_ray, prompts, tmp_path, caplog):
    pytest.importorskip("imwatermark")
    planned = evaluate(prompts, tmp_path / "out", model="demo", preset="paper", dry_run=True)
    settings = planned.summary.manifest.settings
    assert len(settings["schemes"]) == 16 and "surrogate:4:8:12" in settings["attacks"]
    assert "regen-cheng:1" in caplog.text and "regen-cheng" not in str(settings)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_quick_preset_and_its_report(local_ray, shared_data, tmp_path, capsys):
    prompts, output = shared_data / "prompts" / "drawbench.csv", tmp_path / "out"
    assert (
        main(["evaluate", str(prompts), str(output), "--model", "demo", "--preset", "quick"]) == 0
    )
    assert main(["report", str(output)]) == 0
    assert "regen-diffusion 100" in capsys.readouterr().out
    entries = json.loads((output / "_summary.json").read_text())
    assert len(entries) == 6 * (1 + len(PRESETS["quick"]["attacks"]))
    assert [entry["tpr"] for entry in entries if entry["attack"] == "none"] == [1] * 6


@pytest.mark.slow
def test_a_keyless_classifier_learns_gaussian_shading_and_not_prc(local_ray, tmp_path):
    colours = ["red", "orange", "yellow", "green", "teal", "blue", "purple", "pink"]
    (tmp_path / "prompts.txt").write_text("".join(f"mountains in {c}\n" for c in colours))
    evaluation = evaluate(
        tmp_path / "prompts.txt",
        tmp_path / "out",
        model="demo",
        seed=1,
        steps=8,
        inversion_steps=8,
        schemes="prc,gaussian-shading",
        attacks="surrogate:12,surrogate-key:12,spoof:12",
        attack_steps=10,
        classifier_images=160,
        classifier_side=64,
        classifier_epochs=5,
    )
    assert len(evaluation.detectability) == 4
    for entry in evaluation.detectability:  # chance is within 0.33 to 0.67, at 3 σ on 80 images
        assert entry["accuracy"] > 0.33
        assert (entry["accuracy"] > 0.67) == (entry["scheme"] == "gaussian-shading")
    attacked = [entry for entry in evaluation.results if entry["attack"] != "none"]
    assert len(attacked) == 6 and all(26.5 <= entry["psnr"] < 40 for entry in attacked)
    assert all(entry["marked"] == (entry["attack"] != "spoof") for entry in attacked)
