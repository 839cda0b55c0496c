"""Prompts to watermarked images, a batch at a time."""

import hashlib
import secrets
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from PIL import Image

from prcwm.data.images import IMAGE_FORMATS, encode_image
from prcwm.data.prompts import PromptRecord
from prcwm.data.schemas import GENERATE_SCHEMA
from prcwm.engine.job import Row
from prcwm.errors import InputError, RowError
from prcwm.pipelines.batches import BatchStage
from prcwm.pipelines.keys import KeyLike, as_key
from prcwm.prc.latents import image_id, row_seed
from prcwm.watermark.settings import GENERATION_BATCH, GenerationSettings, ModelLike


class GenerateStage(BatchStage):
    """With `key=None` the images are plain. For Ray Data, rows need an `id` and a `prompt`.

    A row's latent follows from the key, `nonce`, and the row's id, prompt and message. `model`
    and `options` are the fields of `GenerationSettings`, or a whole one as `settings`.
    """

    schema = GENERATE_SCHEMA

    def __init__(
        self,
        key: KeyLike | None,
        model: ModelLike | None = None,
        *,
        message: bytes | str | None = None,  # for rows without one of their own
        format: str = IMAGE_FORMATS[0],
        batch_size: int = GENERATION_BATCH,
        nonce: bytes | None = None,
        **options: Any,
    ) -> None:
        if format not in IMAGE_FORMATS:
            raise InputError(f"--format is one of {', '.join(IMAGE_FORMATS)}, not {format!r}.")
        self.settings = GenerationSettings.of(model=model, **options)
        self.key = None if key is None else as_key(key)
        self.format, self.batch_size = format, batch_size
        self.nonce = secrets.token_bytes(16) if nonce is None else nonce
        self._default_message = self.key.pack_message(message) if self.key else None
        self._gives_ids = message is None and self.key is not None and self.key.gives_ids

    def load(self) -> None:
        from prcwm.watermark.watermarker import Watermarker

        self._watermarker = Watermarker(
            self.key, settings=self.settings, batch_size=self.batch_size
        )

    def read(self, items: Sequence[PromptRecord]) -> Iterator[PromptRecord | RowError]:
        for record in items:
            try:
                yield RowError(record.error) if record.error else self._with_message(record)
            except InputError as error:
                yield RowError(f"message too long: {error}")

    def process(self, inputs: Sequence[PromptRecord]) -> list[tuple[Image.Image, bool]]:
        prompts = [record.prompt for record in inputs]
        images = self._watermarker.generate(
            prompts,
            [record.message for record in inputs] if self.key else None,
            seeds=[row_seed(self.key, self.nonce, r.id, r.prompt, r.message) for r in inputs],
        )
        return list(zip(images, self._watermarker.truncated(prompts), strict=True))

    def rows(self, item: PromptRecord, result: tuple[Image.Image, bool]) -> Iterable[Row]:
        image, truncated = result
        data = encode_image(image, self.format)
        yield {
            "prompt": item.prompt,
            "image": {"bytes": data, "path": None},
            "message": self._with_message(item).message,
            "key_id": self.key.id if self.key else None,
            "width": image.width,
            "height": image.height,
            "sha256": hashlib.sha256(data).hexdigest(),
            "truncated": truncated,
        }

    def error_fields(self, item: PromptRecord) -> Row:
        return {"prompt": item.prompt or None}

    def counts(self, row: Row) -> Iterable[str]:
        return ["truncated"] if row["truncated"] else []

    def harmless_input(self) -> PromptRecord:
        return PromptRecord("", "a meadow", self._default_message)

    def item_of(self, row: Row) -> PromptRecord:
        if not {"id", "prompt"} <= row.keys():
            raise InputError(f"rows need an `id` and a `prompt`; these have {', '.join(row)}.")
        if not isinstance(row["prompt"], str) or not row["prompt"].strip():
            return PromptRecord(str(row["id"]), "", None, "no prompt: the prompt is empty")
        message = row.get("message") or None
        message = message.encode() if isinstance(message, str) else message
        return PromptRecord(str(row["id"]), str(row["prompt"]), message)

    def _with_message(self, record: PromptRecord) -> PromptRecord:
        """The record with the padded message that its image will carry."""
        if self.key and record.message is not None:
            return replace(record, message=self.key.pack_message(record.message))
        if self.key and self._gives_ids:
            return replace(record, message=image_id(self.key, self.nonce, record.id, record.prompt))
        return replace(record, message=self._default_message)
