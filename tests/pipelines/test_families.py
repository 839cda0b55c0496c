"""Each family's shrunk pipeline through the jobs, on Ray. Random weights keep no mark."""

import pyarrow.parquet as pq
import pytest

import prcwm
from tests.support.pipelines import CHAT_FAMILIES, FAMILIES

KEY = prcwm.Key.generate(code="robust")
RUN = {"workers": 1, "cpus_per_worker": 1}
SIZE = {"width": 128, "height": 128}


@pytest.fixture
def prompts(tmp_path):
    (tmp_path / "prompts.txt").write_text("hills\nthe sea\n")
    return tmp_path / "prompts.txt"


# Each job starts a worker, which is most of the time, so `make test` takes the packed flow alone.
@pytest.mark.parametrize(
    "family",
    [
        pytest.param(f, marks=[pytest.mark.slow] * (f != "flux"))
        for f in (*FAMILIES, *CHAT_FAMILIES)
    ],
)
def test_generate_and_scan(local_ray, shrunk_folder, prompts, tmp_path, family):
    model, images = shrunk_folder(family), tmp_path / "images"
    look = {"model": model, "steps": 2, "sampler": "euler-a", **SIZE, **RUN}
    assert prcwm.generate(prompts, images, KEY, **look).errors == {}
    assert len(set(pq.read_table(images)["message"].to_pylist())) == 2
    assert prcwm.generate(prompts, images, KEY, offload="model", **look).workers == 0
    with pytest.raises(prcwm.InputError, match="sampler was 'euler-a' and is now 'euler'"):
        prcwm.generate(prompts, images, KEY, **look | {"sampler": None})

    models = [model, "demo"]
    summary = prcwm.scan(images, tmp_path / "scan", KEY, model=models, sizes=(128, 128), **RUN)
    assert summary.manifest.settings["model"] == [str(model), "demo"]
    rows = pq.read_table(tmp_path / "scan").select(["status", "stage", "model"]).to_pylist()
    assert rows == [{"status": "ok", "stage": "inversion", "model": None}] * 2


@pytest.mark.slow
@pytest.mark.parametrize("family", ["sdxl", "sd3"])
def test_evaluate(local_ray, shrunk_folder, prompts, tmp_path, family):
    schemes = "prc:code=robust:bits=64:geometry=off,prc-paper:bits=8,tree-ring:radius=4"
    result = prcwm.evaluate(
        *(prompts, tmp_path / "out"),
        model=shrunk_folder(family),
        schemes=f"{schemes},gaussian-shading:copies=4",
        attacks="jpeg:50,regen-diffusion:100,regen-vae:1,embedding:4",
        **{"steps": 2, "inversion_steps": 2, "attack_steps": 1, **RUN},
    )
    assert result.summary.errors == {}
    assert len(pq.read_table(tmp_path / "out")) == 2 * 4 * 6
