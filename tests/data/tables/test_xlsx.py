import datetime
import io
import re
import zipfile

import pytest

from prcwm.data.prompts import PromptSource
from prcwm.data.tables import xlsx
from prcwm.errors import InputError
from tests.support.files import texts, triples, workbook, write
from tests.support.pictures import zip_of

TABLE = [["ID", "Prompt ", "Message"], ["007", "a café\nat dusk", "ann"], [8, "a fox", None]]
EXPECTED = [("007", "a café\nat dusk", b"ann"), ("8", "a fox", None)]


def with_wrong_dimensions(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [(name, archive.read(name)) for name in archive.namelist()]
    return zip_of(
        (n, re.sub(rb'dimension ref="[^"]*"', b'dimension ref="A1"', d)) for n, d in members
    )


VARIANTS = {
    "clean": lambda: workbook(TABLE),
    "title": lambda: workbook([["Prompts"], [], *TABLE]),
    "offset": lambda: workbook([[], *([None, *row] for row in TABLE)]),
    "blank-rows": lambda: workbook([*TABLE[:2], [], [None, " "], TABLE[2]]),
    "notes-before": lambda: workbook([["Notes"], ["ask Ann"]], TABLE),
    "notes-after": lambda: workbook(TABLE, [["Notes"], ["ask Ann"]]),
    "note-in-the-margin": lambda: workbook([*TABLE[:2], [*TABLE[2], None, "check this"]]),
    "two-sheets": lambda: workbook(TABLE[:2], [TABLE[0], TABLE[2]]),
    "hidden-copy": lambda: workbook(
        TABLE, TABLE, edit=lambda book: setattr(book.worksheets[1], "sheet_state", "hidden")
    ),
    "wrong-dimensions": lambda: with_wrong_dimensions(workbook(TABLE)),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.filterwarnings("ignore:.*read the sheets")
def test_a_variant_gives_what_the_clean_file_gives(tmp_path, variant):
    assert triples(write(tmp_path / "p.xlsx", VARIANTS[variant]())) == EXPECTED


def test_cells_read_as_excel_shows_them(tmp_path):
    rows = [["id", "prompt"], [7, "a_x000D_\nb"], [2.5, 1984], [datetime.date(2024, 3, 1), True]]
    data = workbook(rows, edit=lambda book: setattr(book.active["A2"], "number_format", "000"))
    expected = [("007", "a\nb", None), ("2.5", "1984", None), ("2024-03-01", "TRUE", None)]
    assert triples(write(tmp_path / "p.xlsx", data)) == expected


def test_an_error_value_or_an_uncalculated_formula_is_no_prompt(tmp_path):
    data = workbook([["id", "prompt"], [1, "#N/A"], [2, "=A2&A3"], [3, "a fox"]])
    records = PromptSource(write(tmp_path / "p.xlsx", data))
    assert [(record.error or "")[:9] for record in records] == ["no prompt", "no prompt", ""]


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: workbook(TABLE)[:2000], "cannot be read as an xlsx workbook"),
        (lambda: zip_of([("a.txt", "a")]), "cannot be read as an xlsx workbook"),
        (lambda: b"\xd0\xcf\x11\xe0" + bytes(600), "Save it as xlsx or CSV"),
        (lambda: workbook([["n", "idea"], [1, "a"]]), "Columns found: 'n', 'idea'"),
    ],
)
def test_an_unusable_workbook_is_refused_with_its_cause(tmp_path, make, complaint):
    with pytest.raises(InputError, match=complaint):
        texts(write(tmp_path / "p.xlsx", make()))


def test_too_much_text_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(xlsx, "MAX_WORKBOOK_TEXT_BYTES", 2**20)
    data = zip_of([("xl/sharedStrings.xml", bytes(2**21))])
    with pytest.raises(InputError, match="holds 2 MiB of text"):
        texts(write(tmp_path / "p.xlsx", data))
