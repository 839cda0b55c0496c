"""The scan job: images to Parquet shards of verdicts."""

from collections.abc import Iterable
from typing import Any

from prcwm.data.images import ImageSource
from prcwm.data.locations import Location, LocationLike
from prcwm.data.schemas import schema_as_of
from prcwm.engine.job import Job, Needs
from prcwm.engine.manifest import Manifest, begun_with
from prcwm.engine.options import RunOptions
from prcwm.engine.run import run_job
from prcwm.engine.status import Summary
from prcwm.pipelines.keys import KeyLike, as_keys
from prcwm.pipelines.scan_stage import ScanStage
from prcwm.watermark.checks import check_before_scan, check_detection
from prcwm.watermark.settings import DETECTION_BATCH, DetectionSettings

__all__ = ["ScanStage", "scan"]

# A shard is minutes of work: little to lose, and few files.
_READER_NEEDS = Needs(gpu=False, cpus=1, batch_size=DETECTION_BATCH, shard_rows=8192)
_INVERSION_NEEDS = Needs(gpu=True, cpus=8, batch_size=DETECTION_BATCH, shard_rows=1024)
_DECODER_INVERSION_NEEDS = Needs(gpu=True, cpus=8, batch_size=2, shard_rows=64, deadline=1800)
_NEEDS = {"fast": _READER_NEEDS, "standard": _INVERSION_NEEDS}


def scan(
    images: LocationLike,
    output: LocationLike,
    keys: KeyLike | Iterable[KeyLike],
    *,
    image_column: str | None = None,
    id_column: str | None = None,
    encoding: str | None = None,
    limit: int | None = None,
    **options: Any,
) -> Summary:
    """Give a verdict on each image. Calling it again resumes.

    Args:
        images: A folder, glob, archive, Parquet file, list of locations or `generate` output.
        output: A new folder or S3 prefix, or this job's own.
        keys: Keys, or the locations of their files.
        image_column: Of a table. By default it is found by its usual names, as is `id_column`.
        encoding: Of a list. By default it is detected.
        limit: Take only the first inputs.
        options: The fields of `DetectionSettings`, or a whole one as `settings`; and the fields of
            `RunOptions`, such as `workers` and `address`.

    Raises:
        InputError: A setting or input cannot work, or differs from what `output` was begun with.
        JobError: The job stopped. Its finished shards are kept.
        StorageError: The storage failed, after retries.
    """
    settings = DetectionSettings.take(options)
    run_options = RunOptions(**options)
    loaded_keys = as_keys(keys)
    check_detection(settings, loaded_keys)
    source = ImageSource(
        images, image_column=image_column, id_column=id_column, encoding=encoding, limit=limit
    )
    location, fpr = Location.parse(output), settings.fpr or min(key.fpr for key in loaded_keys)
    settings = settings.replace(fpr=fpr).pinned(begun_with(location))
    check_before_scan(settings, loaded_keys)

    def stage_for(manifest: Manifest) -> ScanStage:
        stage = ScanStage(loaded_keys, settings=settings)
        stage.schema = schema_as_of(manifest.prcwm, stage.schema)
        return stage

    record = settings.record() | {
        "key_ids": [key.id for key in loaded_keys],
        "image_column": image_column,
        "limit": limit,
    }
    needs = _NEEDS.get(settings.effort, _DECODER_INVERSION_NEEDS)
    job = Job("scan", source, location, stage_for, record, needs, upgrade=settings.upgraded)
    return run_job(job, run_options)
