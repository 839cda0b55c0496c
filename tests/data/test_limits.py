"""Past a limit, input is refused before it is held: each case runs under a memory cap."""

import gzip
import io
import lzma
import os
import struct
import subprocess
import sys
import tarfile
import zipfile
import zlib

import pyarrow as pa
import pytest

from tests.support.files import COMPRESSORS, arrow, workbook, write
from tests.support.pictures import picture, png, saved, tar_of, zip_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_DATA as on Linux")

# Every input below would take more than the cap.
CAPPED = """
import resource, sys
from prcwm.data.images import ImageSource, load_images
from prcwm.data.prompts import read_prompts
from prcwm.errors import InputError

resource.setrlimit(resource.RLIMIT_DATA, (500 * 2**20, 500 * 2**20))
kind, *paths = sys.argv[1:]
for path in paths:
    try:
        if kind == "prompts":
            print(len(read_prompts(path)))
        else:
            print(*(item.error for item in load_images(ImageSource(path))), sep="\\n")
    except InputError as error:
        print(error)
"""


def capped(kind, paths):
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", CAPPED, kind, *paths]
    result = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines()


def test_huge_images_are_error_rows(tmp_path):
    header = b"IHDR" + struct.pack(">II", 30_000, 30_000) + png()[24:29]
    write(tmp_path / "a.png", png()[:12] + header + zlib.crc32(header).to_bytes(4) + png()[33:])
    jpeg = saved(picture(), "JPEG")
    size = jpeg.index(b"\xff\xc0") + 5
    write(tmp_path / "b.jpg", jpeg[:size] + struct.pack(">HH", 30_000, 30_000) + jpeg[size + 4 :])
    gif = saved(picture(), "GIF")
    write(tmp_path / "c.gif", gif[:6] + struct.pack("<HH", 60_000, 60_000) + gif[10:])
    os.truncate(write(tmp_path / "d.png", png()), 2**31)  # sparse: it takes no room
    archive = bytearray(zip_of([("e.png", png())]))
    struct.pack_into("<I", archive, archive.index(b"PK\x01\x02") + 24, 2**31)
    write(tmp_path / "e.zip", bytes(archive))
    bmp = saved(picture(), "BMP")
    write(tmp_path / "f.bmp", bmp[:18] + struct.pack("<II", 30_000, 30_000) + bmp[26:])
    tiff = bytearray(saved(picture(), "TIFF"))
    for tag in (256, 257):  # width and height
        struct.pack_into("<I", tiff, tiff.index(struct.pack("<HHI", tag, 4, 1)) + 8, 30_000)
    write(tmp_path / "g.tiff", bytes(tiff))
    webp = saved(picture(), "WEBP")
    write(tmp_path / "h.webp", webp[:26] + struct.pack("<HH", 16_383, 16_383) + webp[30:])
    for name, format in (("i.avif", "AVIF"), ("j.heic", "HEIF")):
        boxes = bytearray(saved(picture(size=(64, 64)), format))
        struct.pack_into(">II", boxes, boxes.index(b"ispe") + 8, 30_000, 30_000)
        write(tmp_path / name, bytes(boxes))
    member = tarfile.TarInfo("k.png")
    member.size = 2**31
    os.truncate(write(tmp_path / "k.tar", member.tobuf()), 2**31 + 1536)
    errors = capped("images", [tmp_path, write(tmp_path / "list.txt", "d.png")])
    assert [error.partition(":")[0] for error in errors] == ["too large"] * 12, errors


def test_an_endless_line_is_refused(tmp_path):
    gibibyte = gzip.compress(b"a" * 2**20) * 1024
    starts = {"txt": b"", "csv": b'id,prompt\n1,"', "jsonl": b'{"prompt": "', "json": b'["'}
    paths = [
        write(tmp_path / f"p.{suffix}.gz", gzip.compress(start) + gibibyte)
        for suffix, start in starts.items()
    ]
    assert ["too long" in line for line in capped("prompts", paths)] == [True] * 4


def test_an_endless_cell_in_a_workbook_is_refused(tmp_path):
    path, sheet = tmp_path / "p.xlsx", "xl/worksheets/sheet1.xml"
    with (
        zipfile.ZipFile(io.BytesIO(workbook([["prompt"]]))) as plain,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as huge,
    ):
        for name in set(plain.namelist()) - {sheet}:
            huge.writestr(name, plain.read(name))
        with huge.open(sheet, "w") as xml:
            xml.write(plain.read(sheet).partition(b"</sheetData>")[0])
            xml.write(b'<row r="2"><c r="A2" t="inlineStr"><is><t>')
            xml.writelines([b"a" * 2**20] * 512)
    (line,) = capped("prompts", [path])
    assert "a cell is too long" in line


def test_the_other_compressors_and_zips_are_held_to_the_same_limits(tmp_path):
    mebibyte, member = b"a" * 2**20, tarfile.TarInfo("a.png")
    member.size, texts, tars = 600 * 2**20, [], []
    for end in ("xz", "zst", "bz2"):
        squeeze = COMPRESSORS[end]
        texts.append(write(tmp_path / f"p.txt.{end}", squeeze(mebibyte) * 1024))
        body = squeeze(member.tobuf()) + squeeze(mebibyte) * 600 + squeeze(bytes(1024))
        tars += [write(tmp_path / f"t.tar.{end}", body)] * (end != "bz2")  # that one is slow
    with zipfile.ZipFile(tmp_path / "p.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("p.txt", mebibyte * 64)
    texts += [tmp_path / "p.zip", write(tmp_path / "b.tsv", b"prompt\tx\n/9j/" + mebibyte * 32)]
    assert ["too long" in line for line in capped("prompts", texts)] == [True] * 5

    greedy = bytearray(lzma.compress(tar_of([("a.png", png())]), preset=0))
    greedy[16] = 38  # its dictionary: 2 GiB
    greedy[20:24] = zlib.crc32(greedy[12:20]).to_bytes(4, "little")
    stream = bytearray(arrow(image=[png()]))
    body = len(stream) - 8 - pa.ipc.open_stream(stream).read_next_batch().serialize().size
    length = pa.ipc.read_message(pa.py_buffer(stream[body:])).body.size.to_bytes(8, "little")
    stream[body:] = stream[body:].replace(length, (2**31).to_bytes(8, "little"), 1)
    side = (0 | 3 << 1 | 29_999 << 3 | 1 << 33).to_bytes(10, "little")  # 30,000 px, square
    others = {"g.tar.xz": greedy, "a.arrow": stream, "j.jxl": b"\xff\x0a" + side}
    errors = capped("images", tars + [write(tmp_path / n, bytes(d)) for n, d in others.items()])
    words = ["too large", "too large", "Memory usage limit", "over the limit", "too large: 30000"]
    assert all(word in error for word, error in zip(words, errors, strict=True)), errors
