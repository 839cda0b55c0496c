"""Sources, exports and reports, on each cloud's emulator."""

import gzip
import io
import json

import pyarrow as pa
import pyarrow.parquet as pq

from prcwm.data.images import ImageSource, load_images
from prcwm.pipelines.export import export
from prcwm.pipelines.report import write_report
from tests.support.files import causes, loaded, texts, workbook
from tests.support.outputs import flagged_rows, generated, write_output
from tests.support.pictures import distance, picture, png, tar_of, zip_of
from tests.support.stores import CLOUDS, on


def parquet_of(**columns):
    buffer = io.BytesIO()
    pq.write_table(pa.table(columns), buffer)
    return buffer.getvalue()


def upload(folder, prefix):
    for path in folder.iterdir():
        (prefix / path.name).write_bytes(path.read_bytes())
    return prefix


@on(*CLOUDS)
def test_prompts_from_a_prefix_and_a_glob(store):
    (store / "a.csv.gz").write_bytes(gzip.compress(b"id;prompt\n1;a\n"))
    (store / "b.parquet").write_bytes(parquet_of(prompt=["b"]))
    (store / "c.xlsx").write_bytes(workbook([["prompt"], ["c"]]))
    (store / "more/d e+%.json").write_bytes(b'{"prompts": ["d"]}')
    assert texts(str(store)) == ["a", "b", "c", "d"]
    assert texts(f"{store}/**/*.json") == ["d"]


@on(*CLOUDS)
def test_images_from_every_kind_of_container(store, tmp_path):
    files = {
        "a #1?.png": png(0),
        "b.tar": tar_of([("x.png", png(1))]),
        "c.tar.gz": tar_of([("x.png", png(2))], "w:gz"),
        "d.zip": zip_of([("x.png", png(3))]),
        "e.parquet": parquet_of(image=[png(4)]),
        "f00d": png(5) + bytes(5000),
        "list.txt": f"f00d\n{store}/gone.png\n".encode(),
    }
    for name, data in files.items():
        (store / name).write_bytes(data)
    items = load_images(ImageSource(str(store)))
    assert [distance(item.image, picture(n)) for n, item in enumerate(items)] == [0] * 6
    assert causes(store / "list.txt") == {"f00d": None, f"{store}/gone.png": "missing"}

    output = upload(write_output(tmp_path, "scan", flagged_rows(store)), store / "scan")
    assert write_report(output).read_bytes().count(b"<img ") == 6


@on(*CLOUDS)
def test_export_from_bucket_to_bucket(store, tmp_path):
    rows = [generated("../a", data=png(1))]
    output = upload(write_output(tmp_path, "generate", rows), store / "out")
    export(output, store / "files")
    index = json.loads((store / "files/metadata.jsonl").read_bytes())
    assert (store / "files" / index["file_name"]).read_bytes() == png(1)
    export(output, store / "shards", format="webdataset")
    assert distance(loaded(store / "shards")["../a"].image, picture(1)) == 0
