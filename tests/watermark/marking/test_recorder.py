"""Ids, and the originals that `marked` records."""

import multiprocessing
import os
import shutil

import diffusers
import numpy as np
import pytest
import torch
from PIL import Image

import prcwm
from prcwm.data.locations import Location
from prcwm.data.locations.local import LocalLocation
from prcwm.data.outputs import Output
from prcwm.engine.manifest import Manifest
from prcwm.engine.status import read_status
from prcwm.models.diffusion import quiet_libraries
from prcwm.pipelines.report import write_report
from prcwm.prc.latents import row_latent
from prcwm.watermark.marking import recorder
from prcwm.watermark.marking.marks import Mark
from prcwm.watermark.marking.spaces import model_of
from tests.support.models import DEMO
from tests.support.originals import INDEXED, ROBUST, write_originals
from tests.support.stores import CLOUDS, on
from tests.support.workflows import SIZE, built

KEY = prcwm.Key.generate(code="robust", message_bits=16)
QUICK = {"num_inference_steps": 4, "guidance_scale": 1, **SIZE}


def rows_of(output, *columns):
    return list(Output.open(output).rows(["id", *columns]))


def ids_in(output):
    return [row["id"] for row in rows_of(output)]


def record(output, *ids):
    """Through a recorder of its own each time, as a server might."""
    marks = [Mark(each, None, each.encode()) for each in ids]
    images = [Image.new("RGB", (8, 8))] * len(ids)
    recorder.Recorder(Location.parse(output), INDEXED, "demo").record(images, marks, ids)


def test_ids_are_the_messages_and_differ_under_one_seed():
    pipeline, seen = built("StableDiffusionPipeline", "sd"), []
    wrapped = prcwm.marked(pipeline, ROBUST, ids=True)
    call = QUICK | {"width": 256, "output_type": "latent"}
    with pipeline.unet.register_forward_pre_hook(lambda _, args: seen.append(args[0])):
        first = wrapped(["a", "b"], generator=torch.Generator().manual_seed(0), **call)
    assert [prcwm.detect_latent(ROBUST, z.numpy()).message.hex() for z in seen[0]] == first.ids
    *_, ids = wrapped("a", generator=torch.Generator().manual_seed(0), return_dict=False, **call)
    assert len({*first.ids, *ids}) == 3
    with pytest.raises(prcwm.InputError, match="an id or a `message`, not both"):
        wrapped("a", message="hi")


@pytest.mark.parametrize(
    ("key", "output_type", "message", "stored"),
    [
        (KEY, "pil", "h", b"h\0"),
        (INDEXED, "np", "of any length", b"of any length"),
        (INDEXED, "pt", None, None),
    ],
)
def test_a_row_gives_its_images_noise_again(tmp_path, key, output_type, message, stored):
    pipeline, seen = built("StableDiffusionPipeline", "sd"), []
    wrapped = prcwm.marked(pipeline, key, originals=tmp_path)
    with pipeline.unet.register_forward_pre_hook(lambda _, args: seen.append(args[0])):
        result = wrapped(["a", "b"], message=message, output_type=output_type, **QUICK)
    rows = rows_of(tmp_path, "prompt", "message", "noise_id", "width", "height")
    assert [row["id"] for row in rows] == result.ids
    for row, prompt, noise in zip(rows, "ab", seen[0], strict=True):
        assert (row["prompt"], row["message"]) == (prompt, stored)
        shape = 4, row["height"] // 8, row["width"] // 8
        assert np.allclose(row_latent(key, shape, row["message"], row["noise_id"]), noise)


def test_a_recorded_image_is_found_under_an_indexed_key(tmp_path):
    with quiet_libraries():
        pipeline = diffusers.StableDiffusionImg2ImgPipeline.from_pretrained(DEMO)
    pipeline.scheduler = diffusers.EulerAncestralDiscreteScheduler.from_config(
        pipeline.scheduler.config
    )
    sketch = Image.linear_gradient("L").resize((384, 320)).convert("RGB")
    call = {"image": sketch, "strength": 0.8, "num_inference_steps": 10, "guidance_scale": 1}
    made = prcwm.marked(pipeline, INDEXED, originals=tmp_path / "o")("hills", message="hi", **call)
    detector = prcwm.Detector([INDEXED], effort="fast", originals=tmp_path / "o")
    (verdict,) = detector.detect([made.images[0].resize((288, 240))])
    assert (verdict.origin_id, verdict.message_text) == (made.ids[0], "hi")

    assert prcwm.export(tmp_path / "o", tmp_path / "images").rows == 1
    assert made.ids[0] in write_report(tmp_path / "o").read_bytes().decode()
    status = read_status(tmp_path / "o")
    assert (status.rows, status.shards, status.finished) == (1, 1, True)


def test_what_cannot_be_recorded_is_refused(tmp_path):
    pipeline = built("StableDiffusionPipeline", "sd")
    with pytest.raises(prcwm.InputError, match="Give `marked` a folder as `originals`"):
        prcwm.marked(pipeline, INDEXED, ids=True)
    wrapped = prcwm.marked(pipeline, INDEXED, originals=tmp_path / "own")
    with pytest.raises(prcwm.InputError, match="latents cannot be recorded"):
        wrapped("a", output_type="latent")
    with pytest.raises(prcwm.InputError, match=f"whose key_id is '{INDEXED.id}'"):
        prcwm.marked(pipeline, KEY, originals=tmp_path / "own")
    with pytest.raises(prcwm.InputError, match="is the output of a generate job"):
        prcwm.marked(pipeline, INDEXED, originals=write_originals(tmp_path / "job", []))
    with pytest.raises(prcwm.InputError, match="holds other files"):
        prcwm.marked(pipeline, INDEXED, originals=tmp_path)


def test_an_image_that_is_not_the_size_of_its_noise_is_not_recorded(tmp_path):
    class Enlarging(diffusers.StableDiffusionPipeline):
        def __call__(self, prompt, **options):
            return ([super().__call__(prompt, **options).images[0].resize((256, 384))],)

    with pytest.raises(prcwm.InputError, match="the size of its noise, 128 × 192"):
        prcwm.marked(built(Enlarging, "sd"), INDEXED, originals=tmp_path)("a", **QUICK)


@pytest.mark.parametrize(
    ("kind", "family", "model"),
    [
        ("StableDiffusionImg2ImgPipeline", "sd", "sd2.1"),
        ("StableDiffusionXLImg2ImgPipeline", "sdxl", "sdxl"),
        ("FluxKontextPipeline", "flux", "flux"),
        ("Flux2KleinPipeline", "flux2-klein", "flux2"),
    ],
)
def test_a_vae_that_no_reader_knows_is_named_by_its_pipelines_family(kind, family, model):
    assert model_of(built(kind, family)) == model


def test_the_vae_names_the_model_whatever_the_class(shrunk_folder):
    with torch.device("meta"):
        vae = diffusers.AutoencoderKL(
            down_block_types=["DownEncoderBlock2D"] * 4,
            up_block_types=["UpDecoderBlock2D"] * 4,
            block_out_channels=[128, 256, 512, 512],
            scaling_factor=0.13025,
        )
    assert model_of(built("StableDiffusionPipeline", "sd", vae=vae)) == "sdxl"
    saved = diffusers.StableDiffusionImg2ImgPipeline.from_pretrained(shrunk_folder("sd"))
    assert model_of(saved) == str(shrunk_folder("sd"))


def test_single_images_fill_a_part_and_are_stored_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_PART_ROWS", 4)
    for number in range(10):
        record(tmp_path, str(number))
        assert sorted(ids_in(tmp_path)) == [*"0123456789"[: number + 1]]
    assert len(Output.open(tmp_path).parts) == 3


def _record_and_die(output, name):
    for number in range(5):
        record(output, f"{name}{number}")
    os._exit(1)


def test_processes_that_share_a_folder_and_die_lose_nothing(tmp_path):
    record(tmp_path, "before")  # the children inherit its open part
    fork = multiprocessing.get_context("fork")
    children = [fork.Process(target=_record_and_die, args=(tmp_path, name)) for name in "abc"]
    for child in children:
        child.start()
    record(tmp_path, "after")
    for child in children:
        child.join()
    expected = ["before", "after", *(f"{name}{number}" for name in "abc" for number in range(5))]
    assert sorted(ids_in(tmp_path)) == sorted(expected)
    assert len(Output.open(tmp_path).parts) == 4


def test_a_failed_write_raises_and_keeps_the_rows_before_it(tmp_path, monkeypatch):
    def full(*_, **__):
        raise prcwm.StorageError("the disk is full")

    record(tmp_path, "a")
    with monkeypatch.context() as patch:
        patch.setattr(LocalLocation, "write_bytes", full)
        with pytest.raises(prcwm.StorageError):
            record(tmp_path, "b")
    record(tmp_path, "c")
    assert sorted(ids_in(tmp_path)) == ["a", "c"]


def test_a_folder_that_is_moved_away_is_begun_again(tmp_path):
    record(tmp_path / "today", "a")
    shutil.move(tmp_path / "today", tmp_path / "yesterday")
    record(tmp_path / "today", "b")
    assert (ids_in(tmp_path / "yesterday"), ids_in(tmp_path / "today")) == (["a"], ["b"])


@on(*CLOUDS)
def test_recording_in_a_bucket(store):
    record(store / "originals", "a")
    record(store / "originals", "b", "c")
    assert ids_in(store / "originals") == ["a", "b", "c"]
    assert len(Output.open(store / "originals").parts) == 1
    assert Manifest.read(store / "originals").settings == {"model": "demo", "key_id": INDEXED.id}
