"""Recall of each effort on the demo model, under the paper's edits, beside the paper's detector.

The sweep leaves out the paper's decoder inversion, which the hard cases then include: for each
kind of edit, the baseline's mildest misses among the first ten images, or else among the others.
Run as `python -m benchmarks.robustness [sweep] [paper] [thorough]`. On one core they take about
20, 20 and 2 minutes.
"""

import sys
from collections.abc import Iterator, Sequence
from itertools import islice

import torch
from PIL import Image

from benchmarks.code_trials import conclude
from benchmarks.edits import KEY, PAPER_EDITS, marked_images
from prcwm.models.inversion import FULL_STEPS, invert_order_zero
from prcwm.models.pixels import as_pixels
from prcwm.prc.paper.baseline import paper_detect
from prcwm.watermark.detection.detector import Detector
from prcwm.watermark.marking.watermarker import Watermarker

IMAGES, HARD_CASES_AN_EDIT, BATCH = 50, 4, 5


class Baseline:
    """VAE encoding, the paper's 50 inversion steps, and its Detect."""

    def __init__(self) -> None:
        self.model = Watermarker(None, "demo").diffusion_model

    def detects(self, images: Sequence[Image.Image]) -> Iterator[bool]:
        for start in range(0, len(images), BATCH):
            pixels = torch.stack([as_pixels(image) for image in images[start : start + BATCH]])
            latents = invert_order_zero(self.model, self.model.encode(pixels), FULL_STEPS, False)
            yield from (paper_detect(KEY, latent.cpu().numpy())[0] for latent in latents)


def found(effort: str, images: Sequence[Image.Image], numbers: Sequence[int]) -> tuple[int, int]:
    """How many are detected, and how many give their exact message."""
    verdicts = Detector(KEY, "demo", effort).detect(images)
    exact = [v.message_text == str(n) for v, n in zip(verdicts, numbers, strict=True)]
    return sum(verdict.watermarked for verdict in verdicts), sum(exact)


def sweep(images: Sequence[Image.Image], baseline: Baseline) -> bool:
    print(f"of {len(images)}: baseline; fast, with messages; standard, with messages")
    never_behind = True
    for name, (edit, strengths) in PAPER_EDITS.items():
        for strength in strengths:
            edited = [edit(image, strength) for image in images]
            theirs = sum(baseline.detects(edited))
            fast, standard = (found(e, edited, range(len(images))) for e in ("fast", "standard"))
            print(f"{name:10} {strength:2}  {theirs:2}  {fast}  {standard}", flush=True)
            never_behind &= standard[0] >= theirs
    return never_behind


def hard_cases(images: Sequence[Image.Image], baseline: Baseline) -> list[tuple[Image.Image, int]]:
    def missed(name: str) -> Iterator[tuple[Image.Image, int]]:
        edit, strengths = PAPER_EDITS[name]
        first, others = range(2 * BATCH), range(2 * BATCH, len(images))
        for strength, numbers in [*((x, first) for x in strengths), (strengths[-1], others)]:
            edited = [edit(images[n], strength) for n in numbers]
            cases = zip(edited, numbers, baseline.detects(edited), strict=True)
            yield from ((image, n) for image, n, hit in cases if not hit)

    return [case for name in PAPER_EDITS for case in islice(missed(name), HARD_CASES_AN_EDIT)]


def main(parts: Sequence[str]) -> int:
    images, baseline = marked_images(IMAGES), Baseline()
    targets = {}
    if "sweep" in parts:
        targets["standard is never behind the baseline"] = sweep(images, baseline)
    if costly := [effort for effort in ("paper", "thorough") if effort in parts]:
        hard, numbers = zip(*hard_cases(images, baseline), strict=True)
        counts = {}
        for effort in ("fast", "standard", *costly):
            counts[effort] = found(effort, hard, numbers)
            print(f"{len(hard)} hard cases, {effort}: {counts[effort]}", flush=True)
        if "paper" in counts:
            targets["nor behind the paper effort"] = counts["standard"][0] >= counts["paper"][0]
    return conclude(targets)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or ["sweep", "paper", "thorough"]))
