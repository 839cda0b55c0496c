"""Prompt files, as a stream of records."""

import hashlib
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace

from prcwm.data.limits import MAX_PROMPT_CHARS
from prcwm.data.listing import InputFile, as_text, is_system_file, list_files, suffix_of
from prcwm.data.locations import LocationLike
from prcwm.data.notes import Notes
from prcwm.data.source import Source
from prcwm.data.tables.cells import cell_text
from prcwm.data.tables.columns import Columns, Role, Row, id_role
from prcwm.data.tables.rows import TABLE_SUFFIXES, read_rows
from prcwm.errors import InputError

_PROMPT_NAMES = ("prompt", "prompts", "caption", "captions", "text")
_NOT_PROMPTS = {"readme", "license", "licence", "requirements", "dataset_info", "_job"}


@dataclass(frozen=True, slots=True)
class PromptRecord:
    id: str
    prompt: str
    message: bytes | None = None
    error: str | None = None  # "cause: detail" if the row cannot be used; the prompt is then ""

    @property
    def fingerprint(self) -> str:
        fields = ascii((self.id, self.prompt, self.message, self.error is None))
        return hashlib.blake2b(fields.encode(), digest_size=12).hexdigest()


class PromptSource(Source[PromptRecord]):
    """The prompts of a file, folder or glob, local or on S3.

    A row without an id is numbered from 000000, after its file's name if there can be several
    files. With `images_per_prompt` above 1, each prompt comes that often, as ID-0, ID-1 and so on.
    `limit` counts records.
    """

    noun = "prompts"

    def __init__(
        self,
        location: LocationLike,
        *,
        prompt_column: str | None = None,
        id_column: str | None = None,
        message_column: str | None = None,
        images_per_prompt: int = 1,
        encoding: str | None = None,
        limit: int | None = None,
    ) -> None:
        if images_per_prompt < 1:
            raise InputError(f"--images-per-prompt must be at least 1, not {images_per_prompt}.")
        super().__init__(location, limit)
        self.images_per_prompt = images_per_prompt
        self.encoding = encoding
        self._roles = (
            Role("prompt", _PROMPT_NAMES, prompt_column or None),
            id_role(id_column),
            Role("message", ("message",), message_column),
        )

    def _items(self, notes: Notes) -> Iterator[PromptRecord]:
        for file in list_files(self.location):
            if not file.named and not _holds_prompts(file):
                notes.skipped["other files"] += 1
                continue
            columns = Columns(self._roles, as_text(str(file.location)), notes)
            for index, row in enumerate(read_rows(file.location, columns, self.encoding)):
                record = _record(row, file.id_of(f"{index:06}"), file.name)
                if self.images_per_prompt == 1:
                    yield record
                else:
                    for copy in range(self.images_per_prompt):
                        yield replace(record, id=f"{record.id}-{copy}")


def read_prompts(
    location: LocationLike,
    *,
    prompt_column: str | None = None,
    id_column: str | None = None,
    message_column: str | None = None,
    encoding: str | None = None,
) -> list[PromptRecord]:
    """Every prompt of a file, folder or glob. Each has an `id`, a `prompt` and a `message`.

    The columns are found by their usual names, and the encoding is detected, unless they are given.

    Raises:
        InputError: A file or a row cannot be used.
    """
    records = list(
        PromptSource(
            location,
            prompt_column=prompt_column,
            id_column=id_column,
            message_column=message_column,
            encoding=encoding,
        )
    )
    if errors := [record.error for record in records if record.error]:
        more = f" and {len(errors) - 1} more" if len(errors) > 1 else ""
        raise InputError(f"{errors[0]}. Correct or remove that row{more}.")
    return records


def _holds_prompts(file: InputFile) -> bool:
    stem = file.name.rpartition("/")[2].partition(".")[0].lower()
    return (
        suffix_of(file.name) in TABLE_SUFFIXES
        and stem not in ("", *_NOT_PROMPTS)
        and not is_system_file(file.name)
    )


def _record(row: Row, position: str, file: str) -> PromptRecord:
    cells = row.cells
    identifier, prompt = cell_text(cells.get("id")), cell_text(cells.get("prompt"))
    if "id" in cells and not (identifier or "").strip():
        identifier = f"row-{position}"  # a bare number could be another row's id
    identifier = identifier or position
    message = cells.get("message")
    if message is not None and not isinstance(message, bytes):
        text = cell_text(message)
        message = message if text is None else _composed(text).encode()

    if row.error:
        cause, problem = "bad row", row.error
    elif prompt is None or not isinstance(message, bytes | None):
        cause, problem = "bad row", "has a list or an object where text belongs"
    elif len(prompt) > MAX_PROMPT_CHARS:
        cause = "prompt too long"
        problem = f"has {len(prompt):,} characters; the limit is {MAX_PROMPT_CHARS:,}"
    elif not prompt.strip():
        cause, problem = "no prompt", "has an empty prompt"
    else:
        prompt = _composed(prompt).replace("\N{NO-BREAK SPACE}", " ")
        return PromptRecord(identifier, prompt, message or None)
    return PromptRecord(identifier, "", None, f"{cause}: row {row.number} of {file} {problem}")


def _composed(text: str) -> str:
    """One spelling of each accent: macOS stores é as two characters, and others as one."""
    return text if text.isascii() else unicodedata.normalize("NFC", text)
