"""A program written against version 0.1, with each import path of its docs and jobs/."""

import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import prcwm
from prcwm.data.images import ImageSource, decode_image, load_images
from prcwm.data.locations import Location
from prcwm.data.prompts import read_prompts
from prcwm.engine.session import quiet_environment
from prcwm.evaluation.generators import Generator, evaluate_generator, invert_generator
from prcwm.evaluation.schemes.protocol import Detection
from prcwm.evaluation.studio import Images, Studio
from prcwm.models.optimizer import Soap, warm_hold_decay
from prcwm.models.pixels import as_pixels
from prcwm.models.reader.training import Pair, correlations, save_reader, train_reader
from prcwm.models.registry import resolve_model
from prcwm.models.sampling import sample
from prcwm.pipelines.generate import GenerateStage
from prcwm.pipelines.scan import ScanStage
from prcwm.report.evaluation import EvaluationReport

FROZEN, WORK = Path(__file__).parent, Path(sys.argv[1])
OTHERS = [Generator, evaluate_generator, invert_generator, Soap, warm_hold_decay, quiet_environment]
assert all(map(callable, OTHERS))

key = prcwm.Key.generate(512, 1e-9, 3, latent_size=16384)
key.save(WORK / "my.key")
assert prcwm.Key.load(WORK / "my.key") == key
assert (key.message_bits, key.fpr, key.sparsity) == (512, 1e-9, 3)
assert pickle.loads((FROZEN / "key-v1.pickle").read_bytes()).id == "bd84667bd6d18f51"
z = prcwm.sample_latent(key, shape=(4, 64, 64), message="asset 42", seed=1)
assert prcwm.detect_latent([key], z, 1e-9, share=0.5).message_text == "asset 42"

look = {"steps": 10, "guidance": 3.0, "width": 512, "height": None, "negative_prompt": None}
marker = prcwm.Watermarker(key, "demo", **look, batch_size=2, device="cpu")
(image,) = marker.generate(["a red desert"], messages=["asset 42"], seeds=[1])
detector = prcwm.Detector([key], "demo", "fast", "off", fpr=None, reader=None, device="cpu")
assert (detector.effort, detector.geometry, detector.fpr) == ("fast", "off", 1e-9)
assert detector.detect([image])[0].message_text == "asset 42"
assert detector.recover([image]).shape == (1, *marker.latent_shape)
(again,) = sample(marker.pipeline, ["a red desert"], torch.from_numpy(z)[None], 10, 3.0)
assert torch.equal(as_pixels(again), as_pixels(image))

stage = GenerateStage(WORK / "my.key", "demo", message="m", format="png", nonce=b"n", **look)
made = stage({"id": ["a"], "prompt": ["the blue sea"]})
scanner = ScanStage(key, "demo", effort="fast", geometry="basic", fpr=1e-6, batch_size=2)
assert scanner(made)["message_text"].to_pylist() == ["m"]
assert decode_image(made["image"][0]["bytes"].as_py()).size == (512, 512)

pairs = [Pair(image, z)]
network, reader = train_reader(pairs, 2), Location.parse(WORK / "reader.safetensors")
save_reader(reader, network, resolve_model("demo"), pairs[0].layout, *correlations(network, pairs))
assert prcwm.Detector(key, "demo", "fast", reader=reader).recover(image).shape == (1, 4, 64, 64)


class Plain:
    name = "plain"

    def __init__(self, studio: Studio, secret: bytes) -> None:
        self.studio = studio

    def embed(self, prompts, seeds) -> Images:
        run, latents = self.studio.experiment, self.studio.noise(seeds)
        own = sample(self.studio.pipeline, prompts, torch.tensor(latents), run.steps, run.guidance)
        assert own == self.studio.generate(prompts, latents) == self.studio.plain(prompts, seeds)
        return own

    def detect(self, images: Images) -> list[Detection]:
        assert self.studio.fitted(images)[0].size == self.studio.size
        return [Detection.from_bits(z[0, 0] > 0, np.ones(64)) for z in self.studio.invert(images)]


(WORK / "prompts.txt").write_text("a red desert\n")
assert [record.prompt for record in read_prompts(WORK / "prompts.txt")] == ["a red desert"]
shared = {"model": "demo", "workers": 1, "cpus_per_worker": 1}
prcwm.generate(WORK / "prompts.txt", WORK / "images", key, message="job", **look, **shared)
assert len(list(load_images(ImageSource(WORK / "images")))) == 1
summary = prcwm.scan(WORK / "images", WORK / "verdicts", keys=[key], effort="fast", **shared)
assert (summary.rows, summary.counts["watermarked"], summary.errors) == (1, 1, {})
assert prcwm.export(WORK / "verdicts", WORK / "verdicts.csv", flagged=True).rows == 1
numbers = {"steps": 2, "inversion_steps": 2, "fpr": 0.05, "attacks": "jpeg:50"}
done = prcwm.evaluate(WORK / "prompts.txt", WORK / "study", schemes=[Plain], **numbers, **shared)
assert [entry["attack"] for entry in done.results] == ["none", "jpeg"]
assert EvaluationReport.open(WORK / "study").plots["attacks"].startswith(b"\x89PNG")
print("done")
