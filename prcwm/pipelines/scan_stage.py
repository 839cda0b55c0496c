"""Images to verdicts, a batch at a time."""

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, ClassVar, Self

import numpy as np
from PIL import Image

from prcwm.data.images import ImageRef, LoadedImage, load_images
from prcwm.data.locations import Location
from prcwm.data.schemas import SCAN_SCHEMA
from prcwm.engine.job import Row
from prcwm.engine.threads import ordered_map
from prcwm.errors import InputError, RowError
from prcwm.models.reader.file import reader_note
from prcwm.pipelines.batches import BatchStage
from prcwm.pipelines.keys import KeyLike, as_keys
from prcwm.prc.verdict import Verdict
from prcwm.watermark.settings import DETECTION_BATCH, DetectionSettings, ModelLike

_PARALLEL_DOWNLOADS = 8
_VERDICT = ("watermarked", "log10_p", "key_id", "message", "message_text", "stage", "transform")


class ScanStage(BatchStage):
    """For Ray Data, rows need the image in `bytes` or `image`, or its location in `path`.

    `model` and `options` are the fields of `DetectionSettings`, or a whole one as `settings`.
    """

    schema: ClassVar = SCAN_SCHEMA

    def __init__(
        self,
        keys: KeyLike | Iterable[KeyLike],
        model: ModelLike | None = None,
        *,
        batch_size: int = DETECTION_BATCH,
        **options: Any,
    ) -> None:
        self.settings = DetectionSettings.of(model=model, **options)
        self.keys, self.batch_size = as_keys(keys), batch_size

    def load(self) -> None:
        from prcwm.watermark.detector import Detector

        self._detector = Detector(self.keys, settings=self.settings)
        self._detector.load()

    def read(self, items: Sequence[ImageRef]) -> Iterator[LoadedImage | RowError]:
        for apart, run in groupby(items, key=_is_own_object):
            refs = list(run)
            # One small object at a time would leave the worker waiting on round trips.
            images = ordered_map(_load, refs, _PARALLEL_DOWNLOADS) if apart else load_images(refs)
            for loaded in images:
                yield RowError(loaded.error) if loaded.error else loaded

    def process(self, inputs: Sequence[LoadedImage]) -> list[Row]:
        images = [loaded.image for loaded in inputs if loaded.image]
        verdicts = zip(inputs, self._detector.detect(images), strict=True)
        return [verdict_fields(loaded, verdict) for loaded, verdict in verdicts]

    def rows(self, item: ImageRef, result: Row) -> Iterable[Row]:
        return [{"source": item.source, **result}]

    def error_fields(self, item: ImageRef) -> Row:
        return {"source": item.source}

    def counts(self, row: Row) -> Iterable[str]:
        found = {"watermarked": row["watermarked"], "decoded": row["message"] is not None}
        return [name for name, holds in found.items() if holds]

    def made_with(self) -> dict[str, str]:
        return reader_note(self._detector.reader_file)

    def harmless_input(self) -> LoadedImage:
        noise = np.random.default_rng(0).integers(0, 256, (512, 512, 3), dtype=np.uint8)
        return _load(_InlineImage.holding("", "", noise))

    def item_of(self, row: Row) -> ImageRef:
        path = str(row.get("path") or "")
        identifier = path if row.get("id") is None else str(row["id"])
        if column := next((name for name in ("bytes", "image") if name in row), None):
            return _InlineImage.holding(identifier, path, row[column])
        if not path:
            raise InputError(f"rows need `bytes`, `image` or `path`; these have {', '.join(row)}.")
        return ImageRef(id=identifier, source=path, location=Location.parse(path), size=0)


def verdict_fields(loaded: LoadedImage, verdict: Verdict) -> Row:
    """The columns of a good row, besides `id`, `status` and `source`."""
    assert loaded.image
    width, height = loaded.image.size
    found = {name: getattr(verdict, name) for name in _VERDICT}
    return {**found, "width": width, "height": height, "sha256": loaded.sha256}


@dataclass(frozen=True, slots=True, kw_only=True)
class _InlineImage(ImageRef):
    data: bytes

    @classmethod
    def holding(cls, identifier: str, source: str, cell: Any) -> Self:
        if isinstance(cell, np.ndarray):
            buffer = io.BytesIO()
            Image.fromarray(cell).save(buffer, "TIFF")  # uncompressed, so it costs a copy
            cell = buffer.getvalue()
        data = bytes((cell["bytes"] if isinstance(cell, dict) else cell) or b"")
        nowhere = Location.parse("/")
        return cls(id=identifier, source=source, location=nowhere, size=len(data), data=data)

    @classmethod
    def fetch(cls, refs: Sequence[Self]) -> Iterator[bytes]:
        return (ref.data for ref in refs)


def _is_own_object(ref: ImageRef) -> bool:
    return type(ref) is ImageRef and not ref.location.is_local


def _load(ref: ImageRef) -> LoadedImage:
    return next(load_images([ref]))
