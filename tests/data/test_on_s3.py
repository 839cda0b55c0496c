"""Sources, exports and reports, through real S3 servers on loopback."""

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
from tests.support.s3 import s3, s3_servers  # noqa: F401


def parquet_of(**columns):
    buffer = io.BytesIO()
    pq.write_table(pa.table(columns), buffer)
    return buffer.getvalue()


def upload(folder, prefix):
    for path in folder.iterdir():
        (prefix / path.name).write_bytes(path.read_bytes())
    return prefix


def test_prompts_from_a_prefix_and_a_glob(s3):  # noqa: F811
    (s3 / "a.csv.gz").write_bytes(gzip.compress(b"id;prompt\n1;a\n"))
    (s3 / "b.parquet").write_bytes(parquet_of(prompt=["b"]))
    (s3 / "c.xlsx").write_bytes(workbook([["prompt"], ["c"]]))
    (s3 / "more/d e+%.json").write_bytes(b'{"prompts": ["d"]}')
    assert texts(str(s3)) == ["a", "b", "c", "d"]
    assert texts(f"{s3}/**/*.json") == ["d"]


def test_images_from_every_kind_of_container(s3, tmp_path):  # noqa: F811
    files = {
        "a #1?.png": png(0),
        "b.tar": tar_of([("x.png", png(1))]),
        "c.tar.gz": tar_of([("x.png", png(2))], "w:gz"),
        "d.zip": zip_of([("x.png", png(3))]),
        "e.parquet": parquet_of(image=[png(4)]),
        "f00d": png(5) + bytes(5000),
        "list.txt": f"f00d\n{s3}/gone.png\n".encode(),
    }
    for name, data in files.items():
        (s3 / name).write_bytes(data)
    items = load_images(ImageSource(str(s3)))
    assert [distance(item.image, picture(n)) for n, item in enumerate(items)] == [0] * 6
    assert causes(s3 / "list.txt") == {"f00d": None, f"{s3}/gone.png": "missing"}

    output = upload(write_output(tmp_path, "scan", flagged_rows(s3)), s3 / "scan")
    assert write_report(output).read_bytes().count(b"<img ") == 6


def test_export_from_s3_to_s3(s3, tmp_path):  # noqa: F811
    rows = [generated("../a", data=png(1))]
    output = upload(write_output(tmp_path, "generate", rows), s3 / "out")
    export(output, s3 / "files")
    index = json.loads((s3 / "files/metadata.jsonl").read_bytes())
    assert (s3 / "files" / index["file_name"]).read_bytes() == png(1)
    export(output, s3 / "shards", format="webdataset")
    assert distance(loaded(s3 / "shards")["../a"].image, picture(1)) == 0
