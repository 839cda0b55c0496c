"""The calibrate job: generate images from known noise, then train a reader on them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from prcwm.data.images import decode_image
from prcwm.data.locations import Location, LocationLike
from prcwm.data.outputs import open_part
from prcwm.data.prompts import PromptSource
from prcwm.engine.job import Job, Needs
from prcwm.engine.manifest import Manifest
from prcwm.engine.options import RunOptions
from prcwm.engine.parts import list_parts
from prcwm.engine.run import run_job
from prcwm.engine.status import Summary
from prcwm.errors import InputError, JobError
from prcwm.models.reader.file import NAME_IN_OUTPUT, read_reader
from prcwm.models.registry import ModelRef
from prcwm.pipelines.calibrate_stage import CalibrateStage
from prcwm.watermark.settings import GENERATION_BATCH, SAMPLING, GenerationSettings

if TYPE_CHECKING:
    from prcwm.models.reader.training import Pair

DEFAULT_PROMPTS = 256
DEFAULT_TRAIN_STEPS = 3000
_MOST_PAIRS = 2048  # they are held in the driver's memory
_HOLD_OUT_EVERY = 8
_NEEDS = Needs(gpu=True, cpus=8, batch_size=GENERATION_BATCH, shard_rows=64)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Calibration:
    summary: Summary
    rho: float | None  # between reading and true noise on held-out images; None in a dry run


def calibrate(
    prompts: LocationLike,
    output: LocationLike,
    *,
    train_steps: int = DEFAULT_TRAIN_STEPS,
    seed: int | None = None,
    prompt_column: str | None = None,
    id_column: str | None = None,
    encoding: str | None = None,
    limit: int | None = None,
    **options: Any,
) -> Calibration:
    """Make a reader for `model`; no key is involved. Calling it again resumes.

    Args:
        prompts: As for `generate`, with `prompt_column`, `id_column`, `encoding` and `limit`.
        output: A new folder or S3 prefix. `scan` and `Detector` then take it as their `reader`.
        train_steps: Of the reader's training.
        seed: Makes the same images in another job.
        options: `model`, `steps` and `guidance`, as you generate; and the fields of `RunOptions`.

    Raises:
        InputError: A setting or input cannot work, or differs from what `output` was begun with.
        JobError: The job stopped. Its finished shards are kept.
        StorageError: The storage failed, after retries.
    """
    settings = GenerationSettings(**{name: options.pop(name, None) for name in SAMPLING})
    run_options = RunOptions(**options)
    if train_steps < 1:
        raise InputError(f"--train-steps must be at least 1, not {train_steps}.")
    limit = DEFAULT_PROMPTS if limit is None else limit
    if limit > _MOST_PAIRS:
        raise InputError(f"a reader is trained on {_MOST_PAIRS} images at most. Lower --limit.")
    source = PromptSource(
        prompts, prompt_column=prompt_column, id_column=id_column, encoding=encoding, limit=limit
    )
    if len(list(islice(source, 2))) < 2:
        raise InputError("calibration needs at least 2 prompts, and does best with 100 or more.")
    settings = settings.pinned()
    batch_size = run_options.batch_size or _NEEDS.batch_size

    def stage_for(manifest: Manifest) -> CalibrateStage:
        nonce = manifest.nonce if seed is None else f"seed {seed}"
        return CalibrateStage(settings, batch_size, nonce)

    record = settings.record() | {"train_steps": train_steps, "seed": seed, "limit": limit}
    location, finish = Location.parse(output), partial(_train, settings.model_ref, train_steps)
    job = Job("calibrate", source, location, stage_for, record, _NEEDS, finish, settings.upgraded)
    summary = run_job(job, run_options)
    rho = None if summary.dry_run else read_reader(location).description.held_out_rho
    return Calibration(summary, rho)


def _train(model: ModelRef, steps: int, output: Location) -> None:
    from prcwm.models.reader.training import correlations, fit_confidence, save_reader, train_reader

    pairs = list(_stored_pairs(output))
    if len(pairs) < 2:
        raise JobError(f"too few images to train on. `prcwm status {output}` shows the errors.")
    held_out = pairs[::_HOLD_OUT_EVERY]
    del pairs[::_HOLD_OUT_EVERY]
    _log.info("training a reader on %d images, with %d held out", len(pairs), len(held_out))
    network = train_reader(pairs, steps)
    fit_confidence(network, held_out)
    rho = float(np.mean(correlations(network, held_out)))
    save_reader(output / NAME_IN_OUTPUT, network, model, pairs[0].layout, rho)


def _stored_pairs(output: Location) -> Iterator["Pair"]:
    from prcwm.models.reader.training import Pair

    for part in list_parts(output).values():
        with open_part(part) as parquet:
            rows = parquet.read().to_pylist()
        for row in rows:
            if row["status"] == "ok":
                latent = np.frombuffer(row["latent"], "<f2").reshape(row["latent_shape"])
                yield Pair(decode_image(row["image"]["bytes"]), latent)
