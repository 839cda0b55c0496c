"""Prompts to watermarked images, a batch at a time."""

import hashlib
import re
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from PIL import Image

from prcwm.credentials.claims import Claim, binding_of
from prcwm.data.images import IMAGE_FORMATS, encode_image
from prcwm.data.prompts import PromptRecord
from prcwm.data.row_settings import setting_value
from prcwm.data.schemas import GENERATE_SCHEMA
from prcwm.engine.job import Row
from prcwm.errors import InputError, RowError
from prcwm.pipelines.batches import BatchStage
from prcwm.pipelines.keys import KeyLike, as_key
from prcwm.prc.latents import carried_message, image_id, nonce_of, row_seed
from prcwm.watermark.checks import checked_size
from prcwm.watermark.settings import GENERATION_BATCH, GenerationSettings, ModelLike

if TYPE_CHECKING:
    from prcwm.credentials.signing import Signer

_NONCE_BYTES = 16  # as many as a job's manifest has
_SEED = re.compile(r"-?\d{1,40}(\.0*)?")  # a spreadsheet may write 7 as 7.0
_RANDOM_SEED = -1  # as web UIs write it
_QUOTED_CHARACTERS = 60  # of a bad cell, in its error


class GenerateStage(BatchStage):
    """With `key=None` the images are plain. For Ray Data, rows need an `id` and a `prompt`.

    A row's latent follows from the key, `nonce`, and the row's id, prompt and message. `model`
    and `options` are the fields of `GenerationSettings`, or a whole one as `settings`. With a
    `signer`, from `credentials.options.signer_for`, each image gets Content Credentials.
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
        signer: "Signer | None" = None,
        **options: Any,
    ) -> None:
        if format not in IMAGE_FORMATS:
            raise InputError(f"--format is one of {', '.join(IMAGE_FORMATS)}, not {format!r}.")
        self.settings = GenerationSettings.of(model=model, **options)
        self.key = None if key is None else as_key(key)
        self.format = format
        self.batch_size = batch_size
        self.signer = signer
        self.nonce = secrets.token_bytes(_NONCE_BYTES) if nonce is None else nonce
        self._default_message = self.key.pack_message(message) if self.key else None
        if self.key and self.key.needs_originals and message is None:
            self._default_message = None  # its row has an id of its own, and needs no zeros
        self._gives_ids = message is None and self.key is not None and self.key.gives_ids

    def load(self) -> None:
        from prcwm.watermark.marking.watermarker import Watermarker

        self._watermarker = Watermarker(
            self.key, settings=self.settings, batch_size=self.batch_size
        )

    def read(self, items: Sequence[PromptRecord]) -> Iterator[PromptRecord | RowError]:
        for record in items:
            try:
                yield RowError(record.error) if record.error else self._checked(record)
            except RowError as error:
                yield error

    def process(self, inputs: Sequence[PromptRecord]) -> list[tuple[Image.Image, bool]]:
        """Rows with settings of their own are batched with those that have the same."""
        alike = defaultdict[Any, list[int]](list)
        images: dict[int, Image.Image] = {}
        for index, record in enumerate(inputs):
            alike[tuple(_look(record).items())].append(index)
        for look, indexes in alike.items():
            rows = [inputs[index] for index in indexes]
            prompts = [row.prompt for row in rows]
            seeds = [self._seed(row) for row in rows]
            key = self.key
            messages = [carried_message(key, row.message) for row in rows] if key else None
            made = self._watermarker.generate(prompts, messages, seeds=seeds, **dict(look))
            images |= zip(indexes, made, strict=True)
        truncated = self._watermarker.truncated([record.prompt for record in inputs])
        return [(images[index], is_cut) for index, is_cut in enumerate(truncated)]

    def rows(self, item: PromptRecord, result: tuple[Image.Image, bool]) -> Iterable[Row]:
        image, truncated = result
        data = encode_image(image, self.format)
        record = self._with_message(item)
        row: Row = {
            "prompt": item.prompt,
            "message": record.message,
            "key_id": self.key.id if self.key else None,
            "width": image.width,
            "height": image.height,
            "truncated": truncated,
            "noise_id": self._seed(record) if self.key else None,
        }
        if self.signer:
            model = self.settings.model_ref.name
            claim = Claim(model, datetime.now(UTC), item.prompt, binding_of(row))
            signed = self.signer.sign(data, self.format, claim)
            data = signed.data
            row["manifest_id"] = signed.manifest_id
        row["image"] = {"bytes": data, "path": None}
        row["sha256"] = hashlib.sha256(data).hexdigest()
        yield row | self.kept_fields(item)

    def error_fields(self, item: PromptRecord) -> Row:
        return {"prompt": item.prompt or None, **self.kept_fields(item)}

    def counts(self, row: Row) -> Iterable[str]:
        return ["truncated"] if row["truncated"] else []

    def made_with(self) -> dict[str, str]:
        return {"certificate": self.signer.identity.fingerprint} if self.signer else {}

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

    def _checked(self, record: PromptRecord) -> PromptRecord:
        try:
            self._nonce(record)
            self._check_look(record)
        except InputError as error:
            raise RowError(f"bad setting: {error}") from None
        try:
            return self._with_message(record)
        except InputError as error:
            raise RowError(f"message too long: {error}") from None

    def _check_look(self, record: PromptRecord) -> None:
        """InputError if the row's own settings cannot work. It names their columns."""
        look = _look(record)
        if not look:
            return
        settings = self.settings
        for name, value in look.items():
            try:
                settings = settings.replace(**{name: value})
            except InputError as error:
                problem = str(error).removeprefix(f"{settings.flag_of(name).name} ")
                raise _bad_cell(record, name, problem) from None
        try:
            settings = settings.completed()
            about = settings.model_ref.architecture
            checked_size(settings.width, settings.height, self.key, about.layout, about.family)
        except InputError as error:
            columns = ", ".join(repr(_column(record, name)) for name in look)
            raise InputError(f"{error} This row's own settings are in {columns}.") from None

    def _seed(self, record: PromptRecord) -> bytes:
        return row_seed(self.key, self._nonce(record), record.id, record.prompt, record.message)

    def _nonce(self, record: PromptRecord) -> bytes:
        """A row's own seed stands in for the job's."""
        cell = dict(record.settings).get("seed", str(_RANDOM_SEED))
        seed = setting_value("seed", cell)
        if not _SEED.fullmatch(seed):
            quoted = repr(seed[:_QUOTED_CHARACTERS])
            raise _bad_cell(record, "seed", f"must be a whole number, not {quoted}.")
        number = int(seed.partition(".")[0])
        return self.nonce if number == _RANDOM_SEED else nonce_of(number)

    def _with_message(self, record: PromptRecord) -> PromptRecord:
        """The record with the padded message that its image will carry."""
        if self.key and record.message is not None:
            return replace(record, message=self.key.pack_message(record.message))
        if self.key and self._gives_ids:
            own_id = image_id(self.key, self._nonce(record), record.id, record.prompt)
            return replace(record, message=own_id)
        return replace(record, message=self._default_message)


def _look(record: PromptRecord) -> dict[str, str]:
    return {name: setting_value(name, cell) for name, cell in record.settings if name != "seed"}


def _column(record: PromptRecord, setting: str) -> str:
    return dict(record.setting_columns).get(setting, setting)


def _bad_cell(record: PromptRecord, setting: str, problem: str) -> InputError:
    advice = "Correct the cell, or leave it empty to use the job's setting."
    if "," in dict(record.settings)[setting]:
        advice = "Write it without a thousands separator, and with a point before any decimals."
    return InputError(f"the column {_column(record, setting)!r} {problem} {advice}")
