import gzip
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from prcwm.data.images import ImageSource
from prcwm.errors import InputError

TAG = "0123456789abcdef" * 2
ROWS = [
    ("a b+é.jpg", True, False),
    ("a b+é.jpg", False, False),
    ("gone.png", True, True),
    ("folder/", True, False),
    ("folder/notes.txt", True, False),
    ("folder/b.png", True, False),
]
CSV = "".join(
    f'"photos","{key}","v1","{latest}","{gone}","5000","2026-01-01T00:00:00.000Z","{TAG}"\n'
    for key, latest, gone in ROWS
)
CSV = CSV.replace("a b+é", "a+b%2B%C3%A9").replace("True", "true").replace("False", "false")
SCHEMA = "Bucket, Key, VersionId, IsLatest, IsDeleteMarker, Size, LastModifiedDate, ETag"


def inventory(folder, kind):
    (folder / "data").mkdir()
    (folder / "2026-01-01T01-00Z").mkdir()
    data = folder / "data" / ("1.csv.gz" if kind == "CSV" else "1.parquet")
    if kind == "CSV":
        data.write_bytes(gzip.compress(CSV.encode()))
    else:
        names = ("bucket", "key", "is_latest", "is_delete_marker", "size", "e_tag")
        rows = [dict(zip(names, ("photos", *row, 5000, TAG), strict=True)) for row in ROWS]
        pq.write_table(pa.Table.from_pylist(rows), data)
    fields = {"sourceBucket": "photos", "destinationBucket": "arn:aws:s3:::inventories"}
    fields |= {"fileFormat": kind, "fileSchema": SCHEMA, "files": [{"key": f"x/{data.name}"}]}
    (manifest := folder / "2026-01-01T01-00Z" / "manifest.json").write_text(json.dumps(fields))
    return manifest, data


@pytest.mark.parametrize("kind", ["CSV", "Parquet"])
def test_the_manifest_and_its_files_give_the_current_images(tmp_path, kind):
    for given in inventory(tmp_path, kind):
        source = ImageSource(given)
        assert [(ref.id, ref.source, ref.size, ref.version) for ref in source] == [
            (key, f"s3://photos/{key}", 5000, TAG) for key in ("a b+é.jpg", "folder/b.png")
        ]
        assert source.skipped == {"older versions": 1, "deleted objects": 1, "sidecar files": 1}


def test_a_damaged_inventory_and_one_in_orc_are_refused(tmp_path):
    manifest, data = inventory(tmp_path, "CSV")
    data.write_bytes(data.read_bytes()[:-20])
    with pytest.raises(InputError, match="missing or damaged"):
        list(ImageSource(manifest))
    manifest.write_text(manifest.read_text().replace("CSV", "ORC"))
    with pytest.raises(InputError, match="inventory in ORC"):
        list(ImageSource(manifest))


def test_a_quoted_list_is_no_inventory(tmp_path):
    (tmp_path / "list.csv").write_text('"path","label"\n"cat.png","cat"\n')
    assert [ref.id for ref in ImageSource(tmp_path / "list.csv")] == ["cat.png"]
