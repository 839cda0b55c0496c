"""The pictures in office documents, which are zip files."""

from collections.abc import Iterator

from prcwm.data.containers.refs import ImageRef
from prcwm.data.containers.zip import zip_refs
from prcwm.data.listing import InputFile, suffix_of
from prcwm.data.notes import Notes
from prcwm.data.other_formats import START_BYTES, count_skipped, other_format
from prcwm.data.tables.columns import NoMainColumn

_MARKUP_SUFFIXES = ("xml", "rels", "rdf", "vml")
_PREVIEW_FOLDERS = ("docProps/", "Thumbnails/")


def document_refs(file: InputFile, notes: Notes) -> Iterator[ImageRef]:
    # A document with a password is no zip.
    if format := other_format(file.location.read_bytes(0, START_BYTES)):
        count_skipped(format.several, notes)
    elif pictures := list(zip_refs(file, notes, ignores=_is_markup)):
        yield from pictures
    else:
        notes.skipped["documents without pictures"] += 1


def workbook_refs(file: InputFile, listed: Iterator[ImageRef], notes: Notes) -> Iterator[ImageRef]:
    """A workbook that the user named can hold pictures, and be a list too: `listed`."""
    members = zip_refs(file, notes, ignores=_is_markup_or_preview)
    pictures = [ref for ref in members if not ref.error]  # the list's reader explains any damage
    if not pictures:
        yield from listed
        return
    yield from pictures
    try:
        for ref in listed:
            if ref.error and ref.error.endswith("names no image"):  # a picture lies over its cell
                notes.skipped["rows that name no file"] += 1
            else:
                yield ref
    except NoMainColumn:
        notes.remark(
            f"{file.name}: only its own pictures were read. If a column lists image files, "
            "name it with --image-column"
        )


def _is_markup(name: str) -> bool:
    return suffix_of(name) in _MARKUP_SUFFIXES or name in ("mimetype", "_rels/.rels")


def _is_markup_or_preview(name: str) -> bool:
    return _is_markup(name) or name.startswith(_PREVIEW_FOLDERS)
