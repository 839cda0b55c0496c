"""Images in the tables and archives of real datasets."""

import base64
import json
import os
import tarfile
from io import BytesIO

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from prcwm.data.compression import open_unzipped
from prcwm.data.containers.stored import dump_refs, load_refs
from prcwm.data.images import ImageSource, decode_image, fetch_images
from prcwm.data.locations import Location
from prcwm.errors import ImageError, InputError
from tests.support.files import COMPRESSORS, arrow, causes, parquet, write
from tests.support.pictures import png, saved, tar_of

A, B, C = png(0), png(1), png(2)
seeded = settings(derandomize=True, deadline=None, max_examples=25)


def cell(data, path=None):
    return {"bytes": data, "path": path or "x.png"}


def text(data):
    return base64.b64encode(data).decode()


def contents(path, **options):
    """id -> bytes, or the cause of the error. The refs go through a stored plan's JSON."""
    refs = load_refs(json.loads(json.dumps(dump_refs(list(ImageSource(path, **options))))))
    return {
        ref.id: data if isinstance(data, bytes) else str(data).partition(":")[0]
        for ref, data in fetch_images(refs)
    }


@pytest.mark.parametrize("table", [parquet, arrow])
def test_every_image_column_is_scanned_and_the_first_keeps_its_ids(tmp_path, table):
    columns = {
        "id": ["a"],
        "md5": [bytes(16)],
        "edited": [cell(B)],
        "audio": [cell(b"RIFF....WAVE", "x.wav")],
        "image": [cell(A)],
        "views": [[C, A]],
        "thumbnail": [f"data:image/png;base64,{text(C)}"],
        "caption": ["word " * 99],
    }
    source = ImageSource(path := write(tmp_path / "t", table(**columns)))
    views = {"a/views/0": C, "a/views/1": A}
    assert contents(path) == {"a": A, "a/edited": B, "a/thumbnail": C, **views}
    assert list(source) and source.unused_columns == ["md5", "caption", "audio.bytes", "audio.path"]
    assert contents(path, image_column=["edited", "image"]) == {"a": B, "a/image": A}
    with pytest.raises(InputError, match="no column is called 'nope'"):
        contents(path, image_column=["edited", "nope"])


@seeded
@given(
    rows=st.lists(st.none() | st.lists(st.sampled_from([A, B, C]), max_size=3), max_size=6),
    kind=st.sampled_from(["parquet", "stream", "file"]),
)
def test_lists_of_images_come_back_whole(tmp_path_factory, rows, kind):
    rows = [[A], *rows]
    images = [row and [cell(data) for data in row] for row in rows]
    new = {"stream": pa.ipc.new_stream, "file": pa.ipc.new_file}.get(kind)
    data = arrow(new, compression="zstd", images=images) if new else parquet(images=images)
    expected = {}
    for number, row in enumerate(rows):
        own = {f"{number:06}/{place}": each for place, each in enumerate(row or ())}
        expected |= own or {f"{number:06}": "empty"}
    assert contents(write(tmp_path_factory.mktemp("t") / "t.arrow", data)) == expected


def test_a_table_with_a_binary_hash_is_metadata(tmp_path):
    write(tmp_path / "0.parquet", parquet(key=["a"], md5=[bytes(16)]))
    write(tmp_path / "0.tar", tar_of([("a.png", A)]))
    source = ImageSource(tmp_path)
    assert [ref.id for ref in source] == ["0.tar/a.png"]
    assert source.skipped == {"tables without images": 1}


def test_base64_in_text_tables(tmp_path):
    tsv = f"index\timage\n0\t{text(A)}\n1\t{base64.urlsafe_b64encode(B).decode().rstrip('=')}\n"
    assert contents(write(tmp_path / "t.tsv", tsv)) == {"000000": A, "000001": B}
    write(tmp_path / "c.png", C)
    record = json.dumps({"id": "x", "images": [text(B), "c.png", text(A)]})
    assert contents(write(tmp_path / "t.jsonl", record)) == {"x/0": B, "x/1": C, "x/2": A}


@pytest.mark.parametrize("end", COMPRESSORS)
def test_a_compressed_tar_is_read_and_its_damage_reported(tmp_path, end):
    tar, squeeze = tar_of([("a.png", A), ("b.png", B)]), COMPRESSORS[end]
    name = f"t.tar.{end}"
    write(tmp_path / name, squeeze(tar[:700]) + squeeze(tar[700:]))  # as parallel tools write
    assert contents(tmp_path) == {f"{name}/a.png": A, f"{name}/b.png": B}
    write(tmp_path / name, squeeze(tar)[:900])
    assert causes(tmp_path)[name] == "damaged archive"


@seeded
@given(
    end=st.sampled_from(list(COMPRESSORS)),
    reads=st.lists(st.tuples(st.integers(0, 700_000), st.integers(0, 300_000)), max_size=4),
)
def test_a_compressed_file_seeks_as_a_plain_one(tmp_path_factory, end, reads):
    data = np.random.default_rng(0).bytes(6007) * 100
    path = write(tmp_path_factory.mktemp("c") / "f", COMPRESSORS[end](data))
    with open_unzipped(Location.parse(path)) as file:
        for start, length in reads:
            file.seek(start)
            assert file.read(length) == data[start : start + length]


def test_a_tar_that_is_cut_anywhere_says_so(tmp_path):
    tar = tar_of([("a.png", A), ("b.png", B)])
    members = len(tar.rstrip(b"\0")) // 512 + 1
    for length in range(512, 512 * members + 1, 256):
        assert causes(write(tmp_path / "t.tar", tar[:length]))["t.tar"] == "damaged archive"
    assert not any(causes(write(tmp_path / "t.tar", tar[: 512 * members + 512])).values())


def test_a_failed_tasks_tables_are_skipped_and_pictures_are_not(tmp_path):
    for name in ("dt=1/p.parquet", "_temporary/0/p.parquet"):
        write(tmp_path / name, parquet(content=[A]))
    write(tmp_path / "_drafts/b.png", B)
    assert contents(tmp_path) == {"_drafts/b.png": B, "dt=1/p.parquet/000000": A}
    assert [ref.kept for ref in ImageSource(tmp_path, keep_columns=["dt"])] == [(), ("1",)]


def test_a_list_scans_a_repeated_path_once_and_notices_a_change(tmp_path):
    image = write(tmp_path / "a.png", A)
    source = ImageSource(write(tmp_path / "captions.txt", "image,caption\na.png,x\na.png,y\n"))
    (before,) = source
    assert source.skipped == {"repeated entries": 1}
    os.utime(image, (1, 1))
    (after,) = source
    assert (before.id, before.fingerprint == after.fingerprint) == ("a.png", False)


def test_cocos_image_list_in_cocos_layout(tmp_path):
    write(tmp_path / "val2017/1.png", A)
    coco = {"licenses": [{"url": "x"}], "images": [{"id": 9, "file_name": "1.png"}]}
    path = write(tmp_path / "annotations/instances_val2017.json", json.dumps(coco))
    assert contents(path) == {"9": A}


def test_splits_of_tars_share_their_keys(tmp_path):
    for split, data in (("train", A), ("val", B)):
        sample = [("0.png", data), ("0.json", b'{"key": "0", "url": "u"}')]
        write(tmp_path / split / "0.tar", tar_of(sample))
    assert contents(tmp_path) == {"0": A, "val/0.tar/0": B}
    assert [ref.kept for ref in ImageSource(tmp_path, keep_columns=["url"])] == [("u",)] * 2


@seeded
@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([1, 3, 4]), st.integers(2, 99))
def test_jpeg_xl_is_exact_and_fails_only_by_an_image_error(width, height, channels, percent):
    imagecodecs = pytest.importorskip("imagecodecs")
    pixels = np.random.default_rng(0).integers(0, 256, (height, width, channels), np.uint8)
    pixels = pixels[..., 0] if channels == 1 else pixels
    data = bytes(imagecodecs.jpegxl_encode(pixels, lossless=True, effort=1))
    plain = Image.open(BytesIO(saved(Image.fromarray(pixels)))).convert("RGB")
    assert decode_image(data).tobytes() == plain.tobytes()
    with pytest.raises(ImageError):
        decode_image(data[: len(data) * percent // 100])


@pytest.mark.parametrize("size", [2**40, 2**80])
def test_an_extended_header_of_absurd_size_is_damage(tmp_path, size):
    header = tarfile.TarInfo("pax")
    header.type, header.size = tarfile.XHDTYPE, size
    tar = header.tobuf(tarfile.GNU_FORMAT) + tar_of([("a.png", A)])
    assert causes(write(tmp_path / "t.tar", tar))["t.tar"] == "damaged archive"
