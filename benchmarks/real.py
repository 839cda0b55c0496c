"""Real images: messages read from them, end to end through `Detector` with `--effort fast`.

Each image of real/test gets a replay key of each code. Every rate has its exact 95% interval.

  sd                      under every edit; ten minutes. It draws docs/images/real-images.png
  sdxl, sd3, flux, qwen   under three edits, with `--size`; ten minutes together
  stochastic              Euler-ancestral images, replayed on the weighted sum of their draws
  stochastic-demo         the demo model under that sampler, with the mark spread and not
  workflows               ControlNet, edit models, second passes, inpainting and FLUX.2
"""

import runpy
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import cycle, islice
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from diffusers import EulerAncestralDiscreteScheduler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from numpy.typing import NDArray
from PIL import Image
from tqdm import tqdm

from benchmarks.support import DATA, PLOTS
from benchmarks.support.edits import ALL_DAMAGE, HALVED, JPEG_75, SWEPT, UNTOUCHED, Damage, swept
from benchmarks.support.images import (
    MODELS,
    RealImage,
    fast_detector,
    originals_detector,
    rate,
    rate_and_interval,
    real_images,
    replay_key,
    rho,
    saved,
    verdict_on,
)
from benchmarks.support.latents import robust_key, seeded_key
from benchmarks.support.running import Part, Targets, command_line, print_row, run
from prcwm import Key, Originals, Watermarker, sample_latent
from prcwm.data.images import decode_image
from prcwm.data.pixels.uploads import as_upload, decode_upload
from prcwm.evaluation.attacks.catalogue import ATTACKS
from prcwm.evaluation.measures.statistics import interval
from prcwm.models.spreading import draw_weights
from prcwm.pipelines.demo import PROMPTS
from prcwm.watermark.geometry.raster import Raster

Hits = dict[tuple[str, str], list[bool]]  # by the damage's label and the code, for each image

ROBUST_512 = "robust, 512 bits"
ROBUST_64 = "robust, 64 bits"
CODES: dict[str, Callable[[int], Key]] = {
    "paper, 512 bits": seeded_key,
    ROBUST_512: partial(robust_key, message_bits=512),
    ROBUST_64: robust_key,
}
# What the families with larger images take, since each verdict costs more.
MILD_DAMAGE = [replace(damage, with_size=True) for damage in (UNTOUCHED, JPEG_75, HALVED)]
LEAST_READ_OF_SD = {
    ("untouched", ROBUST_512): 0.9,
    ("untouched", ROBUST_64): 0.98,
    ("jpeg 75", ROBUST_512): 0.9,
    ("jpeg 75", ROBUST_64): 0.98,
    ("halved, then JPEG 70, with `--size`", ROBUST_512): 0.85,
    ("halved, then JPEG 70, with `--size`", ROBUST_64): 0.95,
    ("jpeg 10", ROBUST_64): 0.9,
}
LEAST_READ_OF_OTHERS = {  # with 64 bits, under each of MILD_DAMAGE that has a target
    "sdxl": (0.95, 0.95, 0.92),
    "sd3": (0.93, 0.93, 0.93),
    "flux": (0.97, 0.97, 0.9),
    "qwen": (8 / 9, 8 / 9),
}
LEAST_RHO = {"sd": 0.575, "sdxl": 0.48, "sd3": 0.48, "flux": 0.32, "qwen": 0.28}
LEAST_STOCHASTIC = 0.9
DEMO_STEPS = 20
DEMO_IMAGES = 50
DEMO_CONTROLS = 10  # marked in their initial noise alone


def messages(
    real: RealImage, seed: int, family: str, damages: Sequence[Damage]
) -> Iterator[tuple[str, str, bytes, bytes | None]]:
    """For each damage and code: their names, the message that was sent, and what was read."""
    sent = {}
    detectors = {}  # by code, and by whether it is told the size
    for code, make_key in CODES.items():
        key = make_key(seed)
        sent[code] = np.random.default_rng(seed).bytes(key.message_bits // 8)
        replayed = real.replay_key(key, sent[code])
        detectors[code, False] = fast_detector(replayed, MODELS[family])
        detectors[code, True] = fast_detector(replayed, MODELS[family], sizes=[real.size])
    image = real.image
    side = detectors[ROBUST_64, True].finest_side
    for damage in damages:
        copy = damage.apply(image)
        upload = decode_upload(copy, side) if isinstance(copy, bytes) else as_upload(copy)
        for code in CODES:
            verdict = detectors[code, damage.with_size].detect(upload)[0]
            yield damage.label, code, sent[code], verdict.message


def least_read(family: str) -> dict[tuple[str, str], float]:
    if family == "sd":
        return LEAST_READ_OF_SD
    pairs = zip(MILD_DAMAGE, LEAST_READ_OF_OTHERS[family], strict=False)
    return {(damage.label, ROBUST_64): least for damage, least in pairs}


def measure_family(family: str) -> Targets:
    images = real_images("test", family)
    damages = ALL_DAMAGE if family == "sd" else MILD_DAMAGE
    hits: Hits = defaultdict(list)
    wrong = 0
    # No reading depends on a key, so the three detectors share an image's.
    with patch("prcwm.watermark.detection.agenda.Raster", lru_cache(maxsize=1)(Raster)):
        for seed, real in enumerate(tqdm(images)):
            for label, code, sent, read in messages(real, seed, family, damages):
                hits[label, code].append(read == sent)
                wrong += read not in (None, sent)
    detector = fast_detector(robust_key(0), MODELS[family])
    mean_rho = float(np.mean([rho(detector, real.image, real.noise) for real in images]))

    print(f"{family}: {len(images)} images, mean ρ {mean_rho:.3f}, {wrong} wrong messages")
    print_row("Edit", *CODES)
    for damage in damages:
        print_row(damage.label, *(rate_and_interval(hits[damage.label, code]) for code in CODES))
    if family == "sd":
        draw_sweeps(hits, list(CODES), PLOTS / "real-images.png")
    targets = {
        f"{family}: mean ρ of {LEAST_RHO[family]}": mean_rho >= LEAST_RHO[family],
        f"{family}: no wrong message": not wrong,
    }
    for (label, code), least in least_read(family).items():
        targets[f"{family}, {label}, {code}: {least:.0%}"] = rate(hits[label, code]) >= least
    return targets


def measure_stochastic() -> Targets:
    scheduler = EulerAncestralDiscreteScheduler(  # Stable Diffusion's
        num_train_timesteps=1000, beta_start=0.00085, beta_end=0.012, beta_schedule="scaled_linear"
    )
    hits = defaultdict[str, list[bool]](list)
    for seed, real in enumerate(real_images("stochastic")):
        draws = real.noise
        weights = draw_weights(scheduler, len(draws), is_flow=False)
        noises = {"weighted sum": np.tensordot(weights, draws, 1), "initial noise alone": draws[0]}
        for name, noise in noises.items():
            key = replay_key(robust_key(seed), noise, b"replayed")
            detector = fast_detector(key, MODELS["sd"], sizes=[real.size])
            hits[name].append(verdict_on(real.path.read_bytes(), detector).message == b"replayed")
    for name, own in hits.items():
        print(f"stochastic, {name}: {sum(own)} of {len(own)}")
    return {f"stochastic: {LEAST_STOCHASTIC:.0%}": rate(hits["weighted sum"]) >= LEAST_STOCHASTIC}


def measure_stochastic_demo() -> Targets:
    key = seeded_key(0)
    marker = Watermarker(key, "demo", steps=DEMO_STEPS, sampler="euler-a")
    detector = fast_detector(key, "demo")
    prompts = list(islice(cycle(PROMPTS.values()), DEMO_IMAGES))
    sent = [f"image {number}" for number in range(DEMO_IMAGES)]

    def count_read(name: str, images: Sequence[Image.Image]) -> int:
        verdicts = detector.detect(images)
        read = sum(each.message_text == sent[number] for number, each in enumerate(verdicts))
        print(f"the demo model, {name}: {read} of {len(images)}")
        return read

    read = count_read("weighted sum", marker.generate(prompts, sent, seeds=range(DEMO_IMAGES)))
    latents = [sample_latent(key, message=message, seed=0) for message in sent[:DEMO_CONTROLS]]
    controls = marker.pipeline(
        prompts[:DEMO_CONTROLS],
        latents=torch.from_numpy(np.stack(latents)),
        num_inference_steps=DEMO_STEPS,
        guidance_scale=marker.guidance,
    )
    count_read("initial noise alone", controls.images)
    return {f"the demo model: all {DEMO_IMAGES} messages": read == DEMO_IMAGES}


# The plot: messages read, against the strength of each kind of damage.

STYLES = (("#d55e00", "^"), ("#56b4e9", "s"), ("#0b5394", "o"))  # apart for the colour-blind too
TITLES = {"jpeg": "JPEG", "webp": "WebP", "resize": "resize, with --size"}


def draw_sweeps(hits: Hits, codes: Sequence[str], path: Path) -> None:
    figure = Figure(figsize=(10, 5), dpi=130, layout="constrained")
    *panels, spare = figure.subplots(2, 4, sharey=True).flat
    for name, axes in zip(SWEPT, panels, strict=True):
        draw_panel(axes, name, hits, codes)
    spare.set_axis_off()
    spare.legend(
        *panels[0].get_legend_handles_labels(),
        title="Bands are 95% intervals",
        loc="center",
        frameon=False,
    )
    figure.supylabel("messages read", fontsize="medium")
    figure.savefig(path)


def draw_panel(axes: Axes, name: str, hits: Hits, codes: Sequence[str]) -> None:
    """From the mildest strength to the harshest."""
    strengths = ATTACKS[name].strengths
    places = range(len(strengths))
    for code, (colour, marker) in zip(codes, STYLES, strict=True):
        trials = [hits[swept(name, strength).label, code] for strength in strengths]
        rates = [rate(each) for each in trials]
        lows, highs = np.transpose([interval(sum(each), len(each)) for each in trials])
        axes.plot(places, rates, color=colour, marker=marker, markersize=4, label=code)
        axes.fill_between(places, lows, highs, color=colour, alpha=0.12, linewidth=0)
    axes.set_xticks(places, [f"{strength:g}" for strength in strengths])
    axes.set(title=TITLES.get(name, name), xlabel=ATTACKS[name].strength, ylim=(-0.03, 1.03))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(axis="y", alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


# Workflows. Their images were chosen by metadata alone, whether or not their noise shows.

WORKFLOWS = DATA / "workflows"
FAMILIES = MODELS | {"flux2": "flux2"}
CELL = 8  # pixels to a latent position, in every family
MESSAGE = b"replayed"
AS_IT_IS = "untouched"
AS_JPEG = "JPEG 75"
COLUMNS = [(way, edit) for way in ("decoded", "originals") for edit in (AS_IT_IS, AS_JPEG)]
FLUX2 = "FLUX.2, of any kind"
LEAST_FLUX2_READ = 13  # of 15, decoded after JPEG 75
LEAST_FLUX2_RHO = 0.27  # the mean, untouched


@dataclass(frozen=True)
class Sample:
    kind: str
    file: bytes
    noise: NDArray[np.float32]  # of its last pass

    @property
    def size(self) -> tuple[int, int]:
        """That it was generated at."""
        _, rows, columns = self.noise.shape
        return columns * CELL, rows * CELL

    def original(self) -> Image.Image:
        """Of an upscaled copy there is no original, so it is scaled back."""
        return decode_image(self.file).resize(self.size, Image.Resampling.LANCZOS)

    def copies(self) -> dict[str, bytes]:
        return {AS_IT_IS: self.file, AS_JPEG: saved(decode_image(self.file), "JPEG", 75)}


@dataclass(frozen=True)
class Result:
    rho: float
    hits: dict[tuple[str, str], bool]  # by COLUMNS
    wrong: int  # messages and originals


def samples_of(family: str) -> list[Sample]:
    data = runpy.run_path(str(WORKFLOWS / "noise.py"))
    return [
        Sample(
            row["kind"],
            (WORKFLOWS / row["file"]).read_bytes(),
            data["noise"](row, last=bool(row["seed2"])),
        )
        for row in data["rows"]()
        if row["split"] == "test" and (row["family2"] or row["family"]) == family
    ]


def results_of(samples: Sequence[Sample], model: str) -> Iterator[Result]:
    images = [sample.original() for sample in samples]
    originals = Originals.from_latents(images, [sample.noise for sample in samples], model)
    tracer = originals_detector(originals)
    for number, sample in enumerate(samples):
        key = replay_key(robust_key(number), sample.noise, MESSAGE)
        decoder = fast_detector(key, model, sizes=[sample.size])
        # Images from one seed have one noise, and no test could tell them apart.
        own_ids = [str(n) for n, s in enumerate(samples) if np.array_equal(s.noise, sample.noise)]
        hits = {}
        wrong = 0
        for edit, file in sample.copies().items():
            message = verdict_on(file, decoder).message
            origin_id = verdict_on(file, tracer).origin_id
            hits["decoded", edit] = message == MESSAGE
            hits["originals", edit] = origin_id in own_ids
            wrong += message not in (None, MESSAGE)
            wrong += origin_id not in (None, *own_ids)
        yield Result(rho(decoder, images[number], sample.noise), hits, wrong)


def print_workflows(by_row: dict[str, list[Result]]) -> None:
    print_row("Kind", "Images", "Mean ρ", *map(", ".join, COLUMNS))
    for label, results in by_row.items():
        mean_rho = np.mean([result.rho for result in results])
        counts = [sum(result.hits[column] for result in results) for column in COLUMNS]
        print_row(label, len(results), f"{mean_rho:.3f}", *counts)


def measure_workflows() -> Targets:
    """Each image is decoded under a robust replay key of 64 bits, with `--size`, and is also tested
    against the originals of its family.
    """
    by_kind = defaultdict[str, list[Result]](list)
    by_family = {}
    for family, model in FAMILIES.items():
        if samples := samples_of(family):
            by_family[family] = list(results_of(samples, model))
            for sample, result in zip(samples, by_family[family], strict=True):
                by_kind[sample.kind].append(result)
    flux2 = by_family["flux2"]
    wrong = sum(result.wrong for results in by_kind.values() for result in results)
    print(f"workflows: not selected by their noise; {wrong} wrong messages or originals")
    print_workflows({**dict(sorted(by_kind.items())), FLUX2: flux2})

    read = sum(result.hits["decoded", AS_JPEG] for result in flux2)
    mean_rho = float(np.mean([result.rho for result in flux2]))
    return {
        f"flux2, JPEG 75: {LEAST_FLUX2_READ} of {len(flux2)}": read >= LEAST_FLUX2_READ,
        f"flux2: mean ρ of {LEAST_FLUX2_RHO}": mean_rho >= LEAST_FLUX2_RHO,
        "workflows: no wrong message or original": not wrong,
    }


PARTS: dict[str, Part] = {
    **{family: partial(measure_family, family) for family in MODELS},
    "stochastic": measure_stochastic,
    "stochastic-demo": measure_stochastic_demo,
    "workflows": measure_workflows,
}

if __name__ == "__main__":
    run(PARTS, command_line(__doc__).parse_args().parts)
