import numpy as np
import pyarrow.parquet as pq
import pytest
from PIL import Image

import prcwm
from prcwm.cli.main import main
from prcwm.errors import InputError, ModelError
from prcwm.models.reader.file import read_reader
from tests.support.models import another_model, edit_json


@pytest.mark.slow
def test_a_reader_for_ones_own_model_reads_its_marks(local_ray, tmp_path, capsys):
    model, output, prompts = another_model(tmp_path / "model"), tmp_path / "out", tmp_path / "p.txt"
    edit_json(model / "unet/config.json", sample_size=32)
    prompts.write_text("".join(f"{colour} hills\n" for colour in ["red", "teal", "blue"] * 3))
    command = ["calibrate", str(prompts), str(output), "--model", str(model), "--steps", "8"]
    assert main([*command, "--train-steps", "200", "--seed", "0"]) == 0
    assert "ρ on held-out images: 0." in capsys.readouterr().out
    assert pq.read_table(output)["latent_shape"].to_pylist() == [[4, 32, 32]] * 9

    written = (output / "_reader.safetensors").stat().st_mtime_ns
    again = prcwm.calibrate(prompts, output, model=str(model), steps=8, train_steps=200, seed=0)
    assert again.rho > 0.5
    assert (output / "_reader.safetensors").stat().st_mtime_ns == written

    key = prcwm.Key.generate(message_bits=32)
    images = prcwm.Watermarker(key, model, steps=8).generate("green hills", "own")
    assert prcwm.Detector(key, model, "fast", reader=output).detect(images)[0].message_text == "own"
    with pytest.raises(ModelError, match="another model"):
        prcwm.scan(output, tmp_path / "scan", [key], model="sd2.1", reader=output)


def test_one_prompt_is_too_few(tmp_path):
    (tmp_path / "p.txt").write_text("hills\n")
    with pytest.raises(InputError, match="at least 2 prompts"):
        prcwm.calibrate(tmp_path / "p.txt", tmp_path / "out", model="demo")
    assert not (tmp_path / "out").exists()


def test_pairs_train_a_reader_without_the_model_and_bad_ones_are_named(local_ray, tmp_path):
    pairs, rng = tmp_path / "pairs", np.random.default_rng(0)

    def pair(name, store):
        noise = rng.standard_normal((16, 8, 12))
        cells = noise.reshape(4, 4, 8, 12).transpose(2, 0, 3, 1).reshape(32, 48)
        (path := pairs / name).parent.mkdir(parents=True, exist_ok=True)
        grey = Image.fromarray((128 + 30 * cells).clip(0, 255).astype(np.uint8))
        grey.resize((96, 64), Image.Resampling.NEAREST).save(path.with_suffix(".png"))
        store(path, noise)

    def packed(z):
        return z.reshape(16, 4, 2, 6, 2).transpose(1, 3, 0, 2, 4).reshape(1, 24, 64)

    pair("a/plain", np.save)
    pair("a/packed", lambda path, z: np.save(path, packed(z)))
    pair("b/batch", lambda path, z: np.savez(path, noise=z[None], seed=1))
    pair("c/quarters", lambda path, z: np.savez(path, q=np.floor(4 * z).astype(np.int8)))
    pair("c/scaled", lambda path, z: np.save(path, 14.6 * z))
    pair("c/sdxl", lambda path, z: np.save(path, z[:4]))
    pair("c/pickled", lambda path, z: np.save(path, z.astype(object)))
    pair("c/alone", lambda path, z: None)
    flags = ["--from-pairs", "--model", "sd3", "--start-from", "flux", "--train-steps", "30"]
    assert main(["calibrate", str(pairs), str(tmp_path / "out"), *flags]) == 0

    same = {"model": "sd3", "from_pairs": True, "start_from": "flux", "train_steps": 30}
    result = prcwm.calibrate(pairs, tmp_path / "out", **same)
    assert result.summary.errors == {"bad noise": 2, "wrong shape": 1}
    assert result.summary.skipped == {"images without noise": 1}
    assert result.rho > 0.2
    assert read_reader(tmp_path / "out").description.space == "sd3"
    with pytest.raises(InputError, match="cannot start from sdxl"):
        prcwm.calibrate(pairs, tmp_path / "other", **same | {"start_from": "sdxl"})
