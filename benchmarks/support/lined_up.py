"""A scan as a job, and in bare processes. Each is timed from when all its workers are ready."""

import os
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow.parquet as pq
from PIL import Image

from benchmarks.support.bare_scan import BAD_FILE, bare_scan
from benchmarks.support.images import saved
from prcwm.data.images import ImageSource
from prcwm.engine.session import ray_session
from prcwm.pipelines.scan import scan
from prcwm.pipelines.scan_stage import ScanStage
from prcwm.prc.key import Key

DISTINCT_IMAGES = 100  # the rest are copies, so that the folder is quick to fill
BATCH = 8  # of a bare process
SETTINGS: dict[str, Any] = {"effort": "fast", "geometry": "off"}  # the cheapest shows overhead most


def textured_jpeg(rng: np.random.Generator) -> bytes:
    """Unmarked, at 512 px, and with detail at every scale."""
    layers = []
    for side in (4, 8, 16, 32, 64, 128, 256):
        noise = Image.fromarray(rng.integers(0, 256, (side, side, 3), np.uint8))
        layers.append(np.asarray(noise.resize((512, 512), Image.Resampling.BICUBIC)))
    pixels = np.mean(layers, axis=0).astype(np.uint8)
    return saved(Image.fromarray(pixels), "JPEG", 90)


def write_images(folder: Path, count: int) -> None:
    rng = np.random.default_rng(0)
    files = [textured_jpeg(rng) for _ in range(DISTINCT_IMAGES)]
    for number in range(count):
        (folder / f"{number:06}.jpg").write_bytes(files[number % DISTINCT_IMAGES])


@dataclass(frozen=True)
class Start:
    """A line at which the workers wait for one another, each leaving a file in `folder`."""

    folder: Path
    workers: int

    def line_up(self) -> None:
        (self.folder / f"ready-{os.getpid()}").touch()
        while len(list(self.folder.glob("ready-*"))) < self.workers:
            time.sleep(0.01)

    def seconds_since(self) -> float:
        return time.time() - max(mark.stat().st_mtime for mark in self.folder.glob("ready-*"))


class LinedUpStage(ScanStage):
    """Warms up, and then waits for the other workers."""

    def __init__(self, start: Start, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._start = start

    def load(self) -> None:
        super().load()
        self.process([self.harmless_input()])
        self._start.line_up()


def as_a_job(images: Path, key: Key, start: Start) -> tuple[int, float]:
    """The number of verdicts, and the seconds."""
    output = start.folder / "out"
    with ray_session(), patch("prcwm.pipelines.scan.ScanStage", partial(LinedUpStage, start)):
        scan(images, output, keys=key, **SETTINGS)
        seconds = start.seconds_since()
    return len(pq.read_table(output)["watermarked"].drop_null()), seconds


def bare_processes(images: Path, key: Key, start: Start) -> tuple[int, float]:
    """The same with no Ray, no threads and no output: nothing but the stage."""
    refs = list(ImageSource(images))
    with bare_scan(partial(LinedUpStage, start, key, **SETTINGS), start.workers) as bare:
        outcomes = bare.run(refs, BATCH)
        return outcomes.total() - outcomes[BAD_FILE], start.seconds_since()
