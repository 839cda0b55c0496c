"""The pictures in office documents are scanned, wherever the document lies."""

import io

import pytest
from openpyxl.drawing.image import Image as Drawing

from prcwm.data.images import ImageSource, fetch_images
from prcwm.data.refetch import refetch
from prcwm.errors import InputError
from tests.support.files import causes, workbook, write
from tests.support.pictures import png, zip_of

PICTURE = png(1)
OFFICE = [("[Content_Types].xml", b"<Types/>"), ("_rels/.rels", b"<Relationships/>")]
OPEN_DOCUMENT = [("mimetype", b"application/vnd.oasis.opendocument"), ("content.xml", b"<a/>")]


def with_picture(*rows):
    return workbook(rows, edit=lambda book: book.active.add_image(Drawing(io.BytesIO(PICTURE))))


DOCUMENTS = {
    "a.docx": zip_of([*OFFICE, ("word/media/image1.png", PICTURE)]),
    "_a.PPTX": zip_of([*OFFICE, ("ppt/media/image1.png", PICTURE)]),
    "a.xlsx": with_picture(["name", "image"], ["a chair", None]),
    "b.xlsx": with_picture(["name", "price"], ["a chair", 3]),
    "a.xlsm": with_picture(),
    **{f"a.od{k}": zip_of([*OPEN_DOCUMENT, ("Pictures/1.png", PICTURE)]) for k in "tps"},
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_alone_in_a_folder_or_in_a_list(tmp_path, name):
    path = write(tmp_path / "in" / name, DOCUMENTS[name])
    listed = write(tmp_path / "list.txt", f"in/{name}")
    for given in path, path.parent, listed:
        source = ImageSource(given)
        ((ref, data),) = fetch_images(source)
        assert [data] == list(refetch([ref.source])) == [PICTURE]
        assert source.skipped.keys() <= {"rows that name no file", "other sheets"}


def test_a_workbook_is_a_list_too_when_it_is_named(tmp_path):
    write(tmp_path / "a.png", png())
    path = write(tmp_path / "a.xlsx", with_picture(["path"], ["a.png"], ["gone.png"]))
    assert causes(path) == {"xl/media/image1.png": None, "a.png": None, "gone.png": "missing"}
    with pytest.raises(InputError, match="no column is called 'photo'"):
        causes(path, image_column="photo")
    with pytest.raises(InputError, match="--image-column"):
        causes(write(tmp_path / "b.xlsx", workbook([["photo"], ["a.png"]])))


def test_a_document_that_gives_no_picture_is_counted_by_its_cause(tmp_path):
    write(tmp_path / "plain.docx", zip_of(OFFICE))
    write(tmp_path / "~$plain.docx", b"a lock")
    write(tmp_path / "locked.docx", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1")
    write(tmp_path / "cut.docx", DOCUMENTS["a.docx"][:99])
    write(tmp_path / "mail.zip", zip_of([("a.docx", DOCUMENTS["a.docx"])]))
    source = ImageSource(tmp_path)
    (cut,) = source
    assert (cut.id, cut.error.partition(":")[0]) == ("cut.docx", "damaged archive")
    assert source.skipped == {
        "documents without pictures": 1,
        "system files": 1,
        "old, flat or password-protected office documents": 1,
        "documents inside archives": 1,
    }


def test_a_job_of_0_2_keeps_its_rows(tmp_path):
    for name in "a.docx", "a.odt", "a.xlsx":
        write(tmp_path / name, DOCUMENTS[name])
    source = ImageSource(tmp_path)
    source.read_as("0.2.0")
    assert [ref.id for ref in source] == ["a.odt/Pictures/1.png"]
