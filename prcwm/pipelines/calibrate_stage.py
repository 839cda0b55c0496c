"""Prompts to plain images, each stored with the noise that it came from."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from PIL import Image

from prcwm.data.images import encode_image
from prcwm.data.prompts import PromptRecord
from prcwm.data.schemas import FORMAT_VERSION
from prcwm.engine.job import Row, Stage
from prcwm.errors import RowError
from prcwm.prc.latents import plain_latent
from prcwm.watermark.settings import GenerationSettings

CALIBRATE_SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in ("id", "status", "error", "prompt")),
        ("image", pa.struct([("bytes", pa.binary()), ("path", pa.string())])),
        ("latent", pa.binary()),  # little-endian float16
        ("latent_shape", pa.list_(pa.int32())),
    ],
    metadata={"prcwm": json.dumps({"job": "calibrate", "version": FORMAT_VERSION})},
)


@dataclass
class CalibrateStage(Stage):
    settings: GenerationSettings
    batch_size: int
    nonce: str
    schema = CALIBRATE_SCHEMA

    def load(self) -> None:
        from prcwm.watermark.watermarker import Watermarker

        self._generator = Watermarker(None, settings=self.settings, batch_size=self.batch_size)

    def read(self, items: Sequence[PromptRecord]) -> Iterator[PromptRecord | RowError]:
        return (RowError(record.error) if record.error else record for record in items)

    def process(self, inputs: Sequence[PromptRecord]) -> list[Image.Image]:
        prompts = [record.prompt for record in inputs]
        return self._generator.generate(prompts, seeds=[*map(self._seed, inputs)])

    def rows(self, item: PromptRecord, result: Image.Image) -> Iterable[Row]:
        latent = plain_latent(self._generator.latent_shape, seed=self._seed(item))
        yield {
            "prompt": item.prompt,
            "image": {"bytes": encode_image(result), "path": None},
            "latent": latent.astype(np.dtype("<f2")).tobytes(),
            "latent_shape": latent.shape,
        }

    def error_fields(self, item: PromptRecord) -> Row:
        return {"prompt": item.prompt or None}

    def harmless_input(self) -> PromptRecord:
        return PromptRecord("", "a meadow", None)

    def _seed(self, record: PromptRecord) -> bytes:
        return hashlib.sha256(json.dumps([self.nonce, record.id]).encode()).digest()
