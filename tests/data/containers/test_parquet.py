import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from prcwm.data.images import ImageSource, load_images
from prcwm.data.schemas import GENERATE_SCHEMA
from prcwm.errors import InputError
from tests.support.files import causes, loaded, texts, write
from tests.support.pictures import distance, picture, png


def table(path, **columns):
    pq.write_table(pa.table(columns), path, row_group_size=20)
    return path


@pytest.mark.parametrize("wrap", [bytes, lambda data: {"bytes": data, "path": "same.png"}])
def test_any_selection_of_rows_gets_its_own_images(tmp_path, wrap):
    path = table(tmp_path / "t.parquet", photo=[wrap(png(seed)) for seed in range(50)])
    refs = list(ImageSource(path))
    assert [ref.id for ref in refs[:2]] == ["000000", "000001"]
    assert [ref.group == refs[20].group for ref in refs] == [20 <= n < 40 for n in range(50)]
    rows = [3, 18, 19, 20, 37, 25, 25, 49]
    for row, item in zip(rows, load_images(refs[row] for row in rows), strict=True):
        assert distance(item.image, picture(row)) == 0


def test_ids_empty_cells_and_unembedded_files(tmp_path):
    write(tmp_path / "a.png", png())
    cells = [{"bytes": png()}, None, {"path": "a.png"}, {"path": "gone.png"}, {"bytes": b"junk"}]
    path = table(tmp_path / "t.parquet", ID=[7, 8, 9, 10, None], image=cells)
    expected = {"7": None, "8": "empty", "9": None, "10": "missing", "000004": "not an image"}
    assert causes(path) == expected


def test_columns_of_unusual_names_are_all_scanned(tmp_path):
    path = table(tmp_path / "t.parquet", before=[png(1)], after=[png(2)])
    assert list(loaded(path)) == ["000000", "000000/after"]
    assert distance(loaded(path, image_column="after")["000000"].image, picture(2)) == 0


def test_a_generate_output_keeps_its_ids_and_its_errors(tmp_path):
    rows = [
        {"id": "007", "status": "ok", "image": {"bytes": png()}, "message": b"m"},
        {"id": "008", "status": "error", "error": "no prompt: row 3 is empty"},
    ]
    pq.write_table(pa.Table.from_pylist(rows, GENERATE_SCHEMA), tmp_path / "part-00000.parquet")
    write(tmp_path / "_job.json", "{}")
    items = loaded(tmp_path)
    assert {key: item.error for key, item in items.items()} == {
        "007": None,
        "008": rows[1]["error"],
    }


def test_a_damaged_row_group_spares_the_others(tmp_path):
    path = table(tmp_path / "t.parquet", image=[png(seed) for seed in range(40)])
    start = pq.read_metadata(path).row_group(1).column(0).dictionary_page_offset
    data = path.read_bytes()
    write(path, data[:start] + b"\xff" * 40 + data[start + 40 :])
    assert list(causes(path).values()) == [None] * 20 + ["damaged archive"] * 20


def test_cells_past_the_limit_are_refused_from_the_footer(tmp_path, monkeypatch):
    monkeypatch.setattr("prcwm.data.pixels.codec.MAX_IMAGE_BYTES", 2**20)
    monkeypatch.setattr("prcwm.data.tables.columnar.MAX_RECORD_CHARS", 2**20)
    images = [{"bytes": data, "path": None} for data in (bytes(2**21), png())]
    table = pa.table({"image": images, "prompt": ["a fox", "a" * 2**21]})
    pq.write_table(table, path := tmp_path / "a.parquet", row_group_size=1)
    huge, good = loaded(path).values()
    assert (huge.error.partition(":")[0], huge.sha256) == ("too large", None)  # it was never read
    assert good.error is None
    with pytest.raises(InputError, match="'prompt' are too long"):
        texts(path)
