"""A program written against version 0.2, with the public names, arguments and flags that it added.

Its jobs are dry runs where a real one would only cost time: those still check every argument.
"""

import json
import shlex
import sys
from contextlib import chdir, redirect_stdout
from importlib.metadata import entry_points
from io import StringIO
from pathlib import Path

import numpy as np
import torch

import prcwm
from prcwm.data.images import decode_image
from prcwm.evaluation.report import EvaluationReport
from prcwm.evaluation.shared_model import Images, SharedModel
from prcwm.evaluation.studio import Studio
from prcwm.models.reader.training import Pair, correlations, fit_confidence, train_reader
from prcwm.pipelines.generate import GenerateStage
from prcwm.pipelines.scan import ScanStage

FROZEN, WORK = Path(__file__).resolve().parent, Path(sys.argv[1]).resolve()
RUN = {"workers": 1, "cpus_per_worker": 1}


def command(line: str) -> str:
    """What `prcwm LINE` prints, in WORK. It must succeed."""
    (script,) = entry_points(group="console_scripts", name="prcwm")
    with chdir(WORK), redirect_stdout(StringIO()) as printed:
        status = script.load()(shlex.split(line))
    assert status == 0, (line, printed.getvalue())
    return printed.getvalue()


# Errors, and other modules.
assert issubclass(prcwm.InputError, ValueError)
assert issubclass(prcwm.NonFiniteError, prcwm.RowError)
for error in ("ImageError", "JobError", "KeyFileError", "ModelError", "RowError", "StorageError"):
    assert issubclass(getattr(prcwm, error), prcwm.PrcwmError)
assert SharedModel is Studio and Images is not None
assert EvaluationReport.open(FROZEN / "evaluate-output-v1").plots["attacks"].startswith(b"\x89PNG")

# Keys and latents.
key = prcwm.Key.generate(64, 1e-9, code="robust", latent_size=4096)
assert (key.code_name, key.message_bits, key.fpr) == ("robust", 64, 1e-9)
command("key new new.key --code robust --message-bits 32 --fpr 1e-6 --latent-size 4096")
assert prcwm.Key.load(WORK / "new.key").id in command("key show new.key")
key = prcwm.Key.load(FROZEN / "key-v2.key")
key.save(WORK / "my.key")

batch = prcwm.sample_latent(key, (2, 16, 32, 32), "asset 42", seed=1)
verdict = prcwm.detect_latent(key, batch[1], fpr=1e-6)
assert isinstance(verdict, prcwm.Verdict)
assert (verdict.watermarked, verdict.message, verdict.key_id) == (True, b"asset 42", key.id)
noise = np.random.default_rng(0).standard_normal((4, 32, 32))
replay = prcwm.replay_key(noise, "replayed", code="robust", message_bits=64)
assert prcwm.detect_latent(replay, noise).message_text == "replayed"

# Settings, and images in this process.
look = prcwm.GenerationSettings(
    model="demo",
    steps=10,
    guidance=3.0,
    width=256,
    height=256,
    negative_prompt=None,
    sampler="euler",
    offload=None,
    quantize=None,
)
assert look.replace(sampler="dpm++2m").sampler == "dpm++2m"
how = prcwm.DetectionSettings(
    model="demo",
    effort="fast",
    geometry="basic",
    fpr=1e-6,
    reader=None,
    sizes=[(256, 256)],
    offload=None,
    quantize=None,
)
assert how.replace(geometry="wide").geometry == "wide"

marker = prcwm.Watermarker(key, settings=look, batch_size=2, device="cpu")
(image,) = marker.generate(["a red desert"], messages=["asset 42"], seeds=[1])
pipe = prcwm.marked(marker.pipeline, key)
call = {"num_inference_steps": 10, "guidance_scale": 3.0, "width": 256, "height": 256}
(own,) = pipe("a green forest", message="mine", generator=torch.Generator(), **call).images

detector = prcwm.Detector([key], settings=how, device="cpu", diffusion_model=None)
first, second = detector.detect([image, own])
assert (first.message_text, second.message_text) == ("asset 42", "mine")
assert (first.stage, first.transform, first.frames, first.model) == ("reader", "none", None, "demo")
assert first.log10_p < -6
several = prcwm.Detector(key, ["sd2.1", "demo"], "fast", "off", sizes=[(256, 256)])
assert several.detect([image])[0].message_text == "asset 42"

made = GenerateStage(key, settings=look, message="stage", nonce=b"n")(
    {"id": ["a"], "prompt": ["sea"]}
)
assert decode_image(made["image"][0]["bytes"].as_py()).size == (256, 256)
scanned = ScanStage(key, settings=how)(made).to_pylist()[0]
assert (scanned["message_text"], scanned["model"], scanned["frames"]) == ("stage", "demo", None)

pairs = [Pair(image, prcwm.sample_latent(key, (4, 32, 32), "asset 42", seed=1))]
network = train_reader(pairs, 2, seed=0, start=None, rate=1e-3)
fit_confidence(network, pairs)
(rho,) = correlations(network, pairs)
assert isinstance(rho, float)

# Jobs.
(WORK / "prompts.csv").write_text("name,text,note,steps,owner\na,a red desert,hi,10,ann\n")
columns = {"prompt_column": "text", "id_column": "name", "message_column": "note"}
(record,) = prcwm.read_prompts(WORK / "prompts.csv", encoding="utf-8", **columns)
assert (record.id, record.prompt) == ("a", "a red desert")
rows = {"row_settings": True, "keep_columns": ["owner"], **columns}
summary = prcwm.generate(WORK / "prompts.csv", WORK / "images", key, settings=look, **rows, **RUN)
assert (summary.rows, summary.errors, summary.finished) == (1, {}, True)

inputs = {"image_column": ["image"], "id_column": "id", "keep_columns": ["owner"]}
summary = prcwm.scan(WORK / "images", WORK / "verdicts", [key], settings=how, **inputs, **RUN)
assert summary.counts["watermarked"] == 1
done = [WORK / "verdicts"]
assert prcwm.scan(WORK / "images", WORK / "later", key, settings=how, skip_done=done).rows == 0

summary = prcwm.trace(WORK / "verdicts", [WORK / "images"], WORK / "traced", limit=5, **RUN)
assert summary.counts["same"] == 1
prcwm.export(WORK / "traced", WORK / "traced.jsonl", format="jsonl", flagged=True, overwrite=True)
row = json.loads((WORK / "traced.jsonl").read_text())
assert (row["origin_id"], row["prompt"], row["owner"]) == ("a", "a red desert", "ann")
assert row["similarity"] > 0.99
assert {"frames", "model", "version", "origin_source", "origin_sha256"} <= set(row)
assert row["changed"] is row["changed_in_copy"] is row["reason"] is None

(WORK / "pairs").mkdir()
for name in "ab":
    image.save(WORK / f"pairs/{name}.png")
    np.save(WORK / f"pairs/{name}.npy", pairs[0].latent)
dry = {"model": "demo", "dry_run": True, **RUN}
reader = {"from_pairs": True, "start_from": "demo", "train_steps": 2}
assert prcwm.calibrate(WORK / "pairs", WORK / "reader", **reader, **dry).summary.inputs == 2
(WORK / "prompts.txt").write_text("a red desert\nthe blue sea\n")
study = {"schemes": "prc:code=robust:bits=64", "attacks": "jpeg:50", "sampler": "euler-a"}
assert prcwm.evaluate(WORK / "prompts.txt", WORK / "study", **study, **dry).summary.inputs == 2

# Commands.
finding = "--key my.key --key new.key --model demo sd2.1 --effort fast --size 256x256 512x512"
found = command(f"detect images {finding} --image-column image --originals images --json")
assert json.loads(found)["match"] == "same"
assert "a red desert" in (command("report traced --to t.html") and (WORK / "t.html").read_text())
command("status traced")

memory = "--offload model --quantize fp8"
dry_run = "--workers 1 --cpus-per-worker 1 --dry-run"
for line in (
    f"generate prompts.csv new --key my.key --model demo --sampler dpm++2m-sde {memory} "
    "--prompt-column text --row-settings --keep-columns owner",
    f"scan images new {finding} --geometry wide {memory} --keep-columns owner",
    "scan images new --key my.key --model demo --effort fast --size 256x256 --skip-done verdicts",
    "trace verdicts images new --limit 1",
    "calibrate pairs new --model demo --from-pairs --start-from demo",
    f"calibrate prompts.txt new --model demo --sampler euler-a {memory}",
    f"evaluate prompts.txt new --model demo --preset quick --sampler dpm++2m {memory}",
):
    command(f"{line} {dry_run}")
print("done")
