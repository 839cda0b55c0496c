import pyarrow.parquet as pq
import pytest

from prcwm.cli.main import main
from prcwm.compat.manifests import SCHEMES_SINCE_0_1
from prcwm.errors import InputError, ModelError
from prcwm.evaluation import plots
from prcwm.evaluation.attacks.edits import EDITS
from prcwm.evaluation.job import evaluate
from prcwm.evaluation.measures.fidelity import psnr
from prcwm.evaluation.presets import PRESETS
from prcwm.evaluation.report import EvaluationReport
from prcwm.evaluation.schemes.learned import STAND_INS
from prcwm.evaluation.schemes.registry import parse_scheme
from prcwm.evaluation.weights import CHECKPOINTS, Weights
from prcwm.models.registry import resolve_model
from tests.support.models import another_model, copy_of_demo
from tests.support.pictures import is_same_picture

ONE_CORE = {"workers": 1, "cpus_per_worker": 1}


@pytest.fixture
def prompts(tmp_path):
    (tmp_path / "prompts.txt").write_text("green hills\n")
    return tmp_path / "prompts.txt"


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_stand_in_is_small_faint_and_survives_jpeg(shared, picture, name):
    scheme = parse_scheme(name).build(shared, b"a" * 32)
    (marked,) = scheme.embed(["snowy mountains"], [b"seed"])
    assert 28 < psnr(picture, marked) < 50
    assert scheme.detect([EDITS["jpeg"](marked, 75, None)])[0].log10_p < -2
    assert scheme.setting.startswith("stand-in")
    assert (STAND_INS / f"{name}.safetensors").stat().st_size <= 3e6


def test_ssl_takes_its_randomness_from_the_seed(shared):
    scheme = parse_scheme("ssl:steps=5").build(shared, b"a" * 32)
    first, again = (scheme.embed(["snowy mountains"], [b"seed"])[0] for _ in range(2))
    assert is_same_picture(first, again)


@pytest.mark.slow
def test_every_row_table_and_plot_names_a_stand_in(
    local_ray, prompts, tmp_path, capsys, monkeypatch
):
    output = tmp_path / "out"
    options = "--model demo --steps 4 --inversion-steps 2 --workers 1 --cpus-per-worker 1"
    options += " --schemes stable-signature,gaussian-shading --attacks jpeg:75,surrogate-key:4"
    options += " --classifier-images 4 --classifier-side 32 --classifier-epochs 1 --attack-steps 1"
    assert main(["evaluate", str(prompts), str(output), *options.split()]) == 0
    assert capsys.readouterr().out.count("stable-signature (stand-in)") == 2
    for row in pq.read_table(output).to_pylist():
        is_stand_in = row["scheme"] == "stable-signature"
        assert row["setting"].startswith("stand-in") == is_stand_in
        assert not (is_stand_in and row["attack"] == "surrogate-key")  # it has no second key
        if row["attack"] == "none":
            assert row["psnr"] > 28 if is_stand_in else row["psnr"] is None

    legends, with_legend = [], plots.with_legend

    def noting(figure):
        legends.append([text.get_text() for text in with_legend(figure).legends[0].get_texts()])
        return figure

    monkeypatch.setattr(plots, "with_legend", noting)
    html = EvaluationReport.open(output).render()
    assert legends == [["stable-signature (stand-in)", "gaussian-shading"]] * 3
    assert html.count("stable-signature") == html.count("stable-signature (stand-in)") > 5
    assert html.count("has one key") == 1


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_model_without_a_stand_in_is_refused_before_any_shard(prompts, tmp_path, name):
    with pytest.raises(ModelError, match=f"{CHECKPOINTS[name][0]}.*--weights"):
        evaluate(prompts, tmp_path / "out", model=another_model(tmp_path / "m"), schemes=name)
    assert not (tmp_path / "out").exists()


def test_which_files_a_scheme_takes(tmp_path):
    demo = resolve_model(copy_of_demo(tmp_path / "copy"))
    (folder := tmp_path / "weights").mkdir()
    for name in ("sd2_decoder.pth", "dec_48b_whit.torchscript.pt"):
        (folder / name).touch()
    assert Weights.open(folder).checkpoints("ssl", demo) == ()
    with pytest.raises(ModelError, match=r"put stable_signature.onnx in.*TorchScript"):
        Weights.open(folder).checkpoints("stable-signature", demo)
    (folder / "stable_signature.onnx").touch()
    found = Weights.open(folder).checkpoints("stable-signature", resolve_model("sd2.1"))
    assert found == CHECKPOINTS["stable-signature"]
    with pytest.raises(ModelError, match="Stable Diffusion 1 and 2"):
        Weights.open(folder).checkpoints("stable-signature", resolve_model("sdxl"))


def test_a_preset_leaves_out_what_cannot_run_and_says_so(
    local_ray, prompts, tmp_path, caplog, monkeypatch
):
    monkeypatch.setitem(PRESETS["quick"], "schemes", ("tree-ring", "ssl"))
    model = another_model(tmp_path / "m")
    planned = evaluate(prompts, tmp_path / "out", model=model, preset="quick", dry_run=True)
    assert planned.summary.manifest.settings["schemes"] == ["tree-ring"]
    assert "not measured: ssl needs" in caplog.text


@pytest.mark.slow
def test_a_job_begun_under_an_earlier_preset_resumes(local_ray, prompts, tmp_path, monkeypatch):
    job = {"model": "demo", "preset": "quick", "attacks": "none", "steps": 2, **ONE_CORE}
    monkeypatch.setitem(PRESETS["quick"], "schemes", ("tree-ring",))
    evaluate(prompts, tmp_path / "out", **job)
    monkeypatch.setitem(PRESETS["quick"], "schemes", ("tree-ring", *SCHEMES_SINCE_0_1))
    assert evaluate(prompts, tmp_path / "out", **job).summary.shards_kept == 1
    monkeypatch.setitem(PRESETS["quick"], "schemes", ("tree-ring", "gaussian-shading"))
    with pytest.raises(InputError, match="schemes was"):
        evaluate(prompts, tmp_path / "out", **job)
