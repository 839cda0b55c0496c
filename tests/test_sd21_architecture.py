"""SD2.1-base at full size, with random weights. This shows shapes and memory, not detection."""

import shutil

import pyarrow.parquet as pq
import pytest

import prcwm
from prcwm.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.sd21]


@pytest.fixture
def model(tmp_path):
    from benchmarks.speed import random_sd21

    pipeline = random_sd21()
    assert pipeline.unet.num_parameters() == 865_910_724
    assert pipeline.vae.num_parameters() == 83_653_863
    pipeline.save_pretrained(tmp_path / "model")
    del pipeline
    yield str(tmp_path / "model")
    shutil.rmtree(tmp_path / "model")  # 5 GB


def test_one_image_passes_through_generate_and_scan(local_ray, model, tmp_path):
    prompts, images, verdicts = (str(tmp_path / name) for name in ("p.txt", "images", "verdicts"))
    (tmp_path / "p.txt").write_text("a lighthouse\n")
    prcwm.Key.generate().save(tmp_path / "k.key")
    shared = ["--key", str(tmp_path / "k.key"), "--model", model]
    assert main(["generate", prompts, images, *shared, "--steps", "2"]) == 0
    assert main(["scan", images, verdicts, *shared, "--geometry", "off"]) == 0
    (row,) = pq.read_table(verdicts).to_pylist()
    assert (row["status"], row["stage"], row["width"], row["height"]) == (
        "ok",
        "inversion",
        512,
        512,
    )
