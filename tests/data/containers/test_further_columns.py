"""A list's other columns are scanned too, where they hold images."""

import json

import pytest

from prcwm.data.images import ImageSource
from prcwm.data.refetch import refetch
from tests.data.containers.test_tables import A, B, C, contents, text
from tests.support.files import parquet, workbook, write

HEADER = ["id", "image", "caption", "edited"]
ROWS = [["1", "a.png", "see b.png", ""], ["2", "a.png", "", "b.png"], ["3", "c.png", "", "x.png"]]
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
COLUMNS = {name: [record[name] for record in RECORDS] for name in HEADER}
TABLES = {
    "t.csv": "\n".join(map(",".join, [HEADER, *ROWS])),
    "t.jsonl": "\n".join(map(json.dumps, RECORDS)),
    "records.json": json.dumps(RECORDS),
    "columns.json": json.dumps(COLUMNS),
    "t.xlsx": workbook([HEADER, *ROWS]),
    "t.parquet": parquet(**COLUMNS),
}


@pytest.fixture
def folder(tmp_path):
    for name, data in ("a.png", A), ("b.png", B), ("c.png", C), ("0f3a", B):
        write(tmp_path / name, data)
    return tmp_path


@pytest.mark.parametrize("name", TABLES)
def test_a_second_column_of_paths(folder, name):
    source = ImageSource(path := write(folder / name, TABLES[name]))
    usual = {"1": A, "2": A, "3": C}
    assert contents(path) == usual | {"2/edited": B, "3/edited": "missing"}
    assert list(source) and source.unused_columns == ["caption"]
    assert source.columns["image 2"] == "edited"
    assert contents(path, image_column="image") == usual
    source.read_as("0.2.0")
    assert [ref.id for ref in source] == list(usual)


def test_base64_that_few_records_have_at_any_depth(folder):
    records = [{"image": "a.png"}] * 60
    records += [{"image": text(A), "edit": {"result": text(B)}, "views": [text(C), text(B)]}]
    records += [{"image": "c.png", "turns": [{"words": "hi"}, {"image": text(C)}]}]
    path = write(folder / "t.jsonl", "\n".join(map(json.dumps, records)))
    expected = {
        "a.png": A,
        "000060": A,
        "000060/views/0": C,
        "000060/views/1": B,
        "000060/edit.result": B,
        "c.png": C,
        "000061/turns.1.image": C,
    }
    assert contents(path) == expected
    refs = list(source := ImageSource(path))
    assert list(refetch(ref.source for ref in refs)) == [expected[ref.id] for ref in refs]
    assert source.unused_columns == []


def test_a_path_without_a_suffix_and_a_column_without_a_name(folder):
    path = write(folder / "t.csv", "image,,edited_image,words\na.png,c.png,0f3a,0f3a\n")
    assert contents(path) == {"a.png": A, "c.png": C, "0f3a": B}


def test_names_of_files_that_are_not_there_get_a_remark_and_no_rows(folder):
    rows = "id,path,copy,was,page\n1,a.png,a.png,IMG_1.jpg,http://127.0.0.1/a.png\n"
    source = ImageSource(write(folder / "t.csv", rows))
    assert [ref.id for ref in source] == ["1"]
    (remark,) = source.remarks
    assert "'was'" in remark
    assert "--image-column" in remark


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl"])
@pytest.mark.parametrize(
    "image", ["a.png", text(B), f"data:image/png;base64,{text(B)}"], ids=range(3)
)
def test_a_list_in_a_folder_is_named_if_it_holds_images_itself(folder, name, image):
    rows = json.dumps({"image": image}) if name == "t.jsonl" else f'id,image\n1,"{image}"'
    write(folder / name, rows)
    source = ImageSource(folder)
    assert len(list(source)) == 4
    assert [remark.partition(":")[0] for remark in source.remarks] == [name] * (image != "a.png")


@pytest.mark.parametrize(
    "cell", ["['b.png', 'c.png']", "['b.png'\n 'c.png']", json.dumps(["b.png", "c.png"])]
)
def test_a_list_that_was_saved_as_text(folder, cell):
    quoted = '"{}"'.format(cell.replace('"', '""'))
    path = write(folder / "t.csv", f"id,image,edits,tags\n1,a.png,{quoted},[draft\n")
    assert contents(path) == {"1": A, "1/edits/0": B, "1/edits/1": C}
    assert contents(path, image_column="edits") == {"1/0": B, "1/1": C}
    source = ImageSource(path, image_column="edits")
    source.read_as("0.2.0")
    assert [ref.id for ref in source] == ["1"]


def test_base64_within_json_that_was_saved_as_text(folder):
    reply, views = json.dumps({"data": [{"b64_json": text(B)}]}), json.dumps([text(A), text(C)])
    path = write(folder / "t.jsonl", json.dumps({"id": "1", "images": views, "reply": reply}))
    assert contents(path) == {"1/0": A, "1/1": C, "1/reply.data.0.b64_json": B}


@pytest.mark.parametrize("cell", ["b.png", "['x.png', 'b.png']"])
def test_paths_beside_embedded_images_get_advice_that_works(folder, cell):
    others = {"was": ["IMG_1.jpg"], "url": ["http://127.0.0.1/a.png"], "words": ["{a"]}
    path = write(folder / "t.parquet", parquet(image=[A], edit=[cell], **others))
    source = ImageSource(path)
    assert len(list(source)) == 1
    (remark,) = source.remarks
    assert remark.startswith("the column 'edit' names image files")
    assert B in contents(path, image_column="edit").values()


def test_base64_within_json_beside_embedded_images_is_named(folder):
    reply = json.dumps({"b64_json": text(B)})
    source = ImageSource(write(folder / "t.parquet", parquet(image=[A], reply=[reply])))
    assert len(list(source)) == 1
    assert source.remarks[0].startswith("the column 'reply' holds base64 images within JSON")


def test_half_a_surrogate_pair_in_any_column_can_be_stored(folder):
    reply = json.dumps({"\ud800": text(B), "image": "\ud800.png"})
    record = {"id": "1", "images": json.dumps(["a.png", "\ud800.png"]), "reply": reply}
    record["edit"] = "\ud800.png"
    refs = list(ImageSource(write(folder / "t.jsonl", json.dumps(record))))
    assert len(refs) == 3
    assert parquet(id=[ref.id for ref in refs], source=[ref.source for ref in refs])
