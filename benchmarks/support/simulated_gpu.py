"""A simulation of one worker with an accelerator: how full its batches are, and how busy it is.

A worker's real code scans mixed uploads at the default effort, with one core. The accelerator is a
stand-in. It takes a fixed time a batch of inversions, however large or full, and answers with
noise. The reader is batched as on a GPU, but computes on that same core.

The clock is the process's CPU time, and jumps ahead where the worker only waits for the device.
So other programs on the machine do not count against the worker.
"""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from benchmarks.support.images import UPLOAD_SIZES, photos, real_images, saved
from benchmarks.support.latents import robust_key
from benchmarks.support.layouts import LAYOUTS
from prcwm.data.images import ImageRef
from prcwm.data.locations import Location
from prcwm.engine.runner import Runner, Work
from prcwm.models.reader.features import Floats
from prcwm.models.reader.reading import Reader
from prcwm.models.registry import resolve_model
from prcwm.overlap import Overlap
from prcwm.pipelines.scan import ScanStage
from prcwm.watermark.detection import detector, suspected_model
from prcwm.watermark.detection.batched_reader import BatchedReader
from prcwm.watermark.settings import DETECTION_BATCH

_MODEL = "sd2.1"
_SHARDS_IN_HAND = 2  # as a job's worker has
_FILES_OF_A_KIND = 90  # of those that are made here; each is uploaded several times
_BATCH_SECONDS = 0.4  # eight inversions of SD2.1 at 512 px, at an assumed 100 TFLOP a second
_POLL_SECONDS = 0.002  # a batch that is noticed late leaves the device idle, as on a real one


class WatchedOverlap(Overlap):
    """A worker's own scheduler, which also says when the CPU has nothing to do."""

    def only_waits(self) -> bool:
        with self._changed:
            has_newcomers = self._feeders > 0 and self._has_room()
            return not (self._computing or self._brief.is_busy or has_newcomers)


class Clock:
    """Seconds, as they would pass for a worker that has a core to itself."""

    def __init__(self, overlap: WatchedOverlap) -> None:
        self._overlap = overlap
        self._waited = 0.0

    def now(self) -> float:
        return time.process_time() + self._waited

    def sleep(self, seconds: float) -> None:
        end = self.now() + seconds
        while self.now() < end:
            if self._overlap.only_waits():
                self._waited += max(0.0, end - self.now())
                return
            time.sleep(_POLL_SECONDS)


class StandInAccelerator:
    """What a scan uses of a loaded diffusion model."""

    def __init__(self, clock: Clock) -> None:
        architecture = resolve_model(_MODEL).architecture
        self.family = architecture.family
        self.layout = architecture.layout
        self.batches: list[tuple[int, ...]] = []  # the shape of each
        self._clock = clock
        self._generator = torch.Generator().manual_seed(0)

    def beside_readers(self) -> AbstractContextManager[None]:
        return nullcontext()

    def invert_quickly(self, pixels: Tensor) -> Tensor:
        count, _, height, width = pixels.shape
        self.batches.append(tuple(pixels.shape))
        self._clock.sleep(_BATCH_SECONDS)
        shape = self.layout.latent_shape((width, height))
        return torch.randn(count, *shape, generator=self._generator)


@dataclass(frozen=True)
class Outcome:
    inverted: list[int]  # the views in each batch of inversions
    read: list[int]  # and in each of the reader's
    shapes: int  # of the views that were inverted
    device_seconds: float
    cpu_seconds: float
    seconds: float

    @property
    def fullness(self) -> float:
        return float(np.mean(self.inverted)) / DETECTION_BATCH

    @property
    def busy_share(self) -> float:
        """Of what it could be: no schedule ends before both the device and the core are done."""
        return max(self.device_seconds, self.cpu_seconds) / self.seconds


def simulate(files: Sequence[Path]) -> Outcome:
    """Scan `files`, as the shards that a worker has in hand."""
    overlap = WatchedOverlap(DETECTION_BATCH)
    clock = Clock(overlap)
    device = StandInAccelerator(clock)
    refs = [
        ImageRef(id=str(number), source=str(file), location=Location.parse(file), size=0)
        for number, file in enumerate(files)
    ]
    shards = [Work(refs[i::_SHARDS_IN_HAND], DETECTION_BATCH) for i in range(_SHARDS_IN_HAND)]
    with (
        patch("prcwm.models.diffusion.load_model", return_value=device),
        patch.object(suspected_model, "Reader", BatchedReader),
        patch.object(detector, "Overlap", return_value=overlap),
        _counting_readings() as read,
        ThreadPoolExecutor(_SHARDS_IN_HAND) as callers,
    ):
        runner = Runner(ScanStage(robust_key(0), _MODEL))
        runner.check()  # compiles the inner loops
        device.batches.clear()
        read.clear()
        cpu_before, before = time.process_time(), clock.now()
        rows = [row for shard in callers.map(runner.run, shards) for row in shard]
        cpu_seconds, seconds = time.process_time() - cpu_before, clock.now() - before
    assert [row["status"] for row in rows] == ["ok"] * len(files)
    return Outcome(
        inverted=[shape[0] for shape in device.batches],
        read=read,
        shapes=len({shape[1:] for shape in device.batches}),
        device_seconds=len(device.batches) * _BATCH_SECONDS,
        cpu_seconds=cpu_seconds,
        seconds=seconds,
    )


@contextmanager
def _counting_readings() -> Iterator[list[int]]:
    """The number of views in each call of the reader's screen network."""
    counts: list[int] = []
    rough_signs = Reader.rough_signs

    def counted(reader: Reader, features: Floats) -> object:
        counts.append(len(features))
        return rough_signs(reader, features)

    with patch.object(Reader, "rough_signs", counted):
        yield counts


def mixed_uploads(folder: Path, count: int) -> list[Path]:
    """Unmarked, and in equal shares: photographs, generated pictures, and pages that hold one."""
    rng = np.random.default_rng(0)
    pictures = [Image.open(path).convert("RGB") for path in photos()[:_FILES_OF_A_KIND]]
    photographs, pages = [], []
    for number, (picture, size, layout) in enumerate(
        zip(pictures, cycle(UPLOAD_SIZES), cycle(LAYOUTS.values()))
    ):
        photographs.append(folder / f"photograph-{number}.jpg")
        photographs[-1].write_bytes(saved(ImageOps.fit(picture, size)))
        pages.append(folder / f"page-{number}.jpg")
        pages[-1].write_bytes(saved(layout(picture, pictures, rng)))
    generated = [real.path for real in real_images("train")]
    kinds = [photographs, generated, pages]
    chosen = (kinds[kind] for kind in rng.integers(len(kinds), size=count))
    return [files[rng.integers(len(files))] for files in chosen]
