"""A format that can hold images and is not read is named, with a way to get them out."""

import gzip

import pytest

from prcwm.data.images import ImageSource
from prcwm.errors import InputError
from tests.support.files import loaded, parquet, write
from tests.support.pictures import png, tar_of, zip_of

TFRECORD = bytes.fromhex("0000000000000000 29039807 d8ea82a2")  # one empty record
WARC = b"WARC/1.1\r\nWARC-Type: response\r\n\r\n"
SVG = b'<?xml version="1.0"?>\n<!-- a logo -->\n<svg xmlns="http://www.w3.org/2000/svg"/>'
PDF = b"%PDF-1.7\n1 0 obj\n"
MP4 = b"\0\0\0\x20ftypisom\0\0\x02\0isomiso2avc1mp41"
CASES = {  # name: content, the format's name, a word of the way out
    "a.tfrecord": (b"\x01\x02" * 40, "TFRecord", "TFRecordDataset"),
    "train-00000-of-00002": (TFRECORD, "TFRecord", "TFRecordDataset"),
    "a.tfrecord-00000-of-00002": (gzip.compress(TFRECORD), "TFRecord", "TFRecordDataset"),
    "shard.00000.mds.zstd": (b"\x28\xb5\x2f\xfd", "MDS", "LocalDataset"),
    "a.warc.gz": (gzip.compress(WARC), "WARC", "warcio"),
    "crawl": (WARC, "WARC", "warcio"),
    "0a1b.lance": (b"\x01\x02LANC", "Lance", "Parquet"),
    "a.PDF": (PDF, "PDF", "pdfimages"),
    "download": (PDF, "PDF", "pdfimages"),
    "a.svg": (SVG, "SVG", "rsvg-convert"),
    "logo": (SVG, "SVG", "rsvg-convert"),
    "a.svgz": (gzip.compress(SVG), "SVG", "rsvg-convert"),
    "a.mp4": (MP4, "video", "ffmpeg"),
    "upload.bin": (b"\x1a\x45\xdf\xa3webm", "video", "ffmpeg"),
    "a.j2k": (b"\xff\x4f\xff\x51", "JPEG 2000", "opj_decompress"),
    "a.doc": (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "office document", "docx"),
}


@pytest.mark.parametrize("name", CASES)
def test_alone_it_is_refused_and_among_images_remarked_on(tmp_path, name):
    content, format, way_out = CASES[name]
    path = write(tmp_path / "in" / name, content)
    for given in path, path.parent:
        with pytest.raises(InputError, match=f"{format}.* not read.*{way_out}"):
            list(ImageSource(given))

    write(tmp_path / "in/a.png", png())
    members = [(name, content), ("a.png", png())]
    archives = (
        write(tmp_path / "t.tar", tar_of(members)),
        write(tmp_path / "z.zip", zip_of(members)),
    )
    for source in map(ImageSource, (path.parent, *archives)):
        assert [ref.id for ref in source] == ["a.png"]
        ((cause, count),) = source.skipped.items()
        (remark,) = source.remarks
        assert (format in cause, count, way_out in remark) == (True, 1, True)


def test_under_an_images_name_or_in_a_cell_it_is_an_error_row(tmp_path):
    write(tmp_path / "a.jp2", b"\0\0\0\x0cjP  \r\n\x87\n")
    write(tmp_path / "b.jpg", MP4)
    write(tmp_path / "c.parquet", parquet(image=[PDF]))
    errors = [item.error.partition(",")[0] for item in loaded(tmp_path).values()]
    kinds = ["a JPEG 2000 image", "a video", "a PDF file"]
    assert errors == [f"unsupported: this is {kind}" for kind in kinds]


def test_an_image_under_such_a_name_is_scanned_and_sound_is_no_video(tmp_path):
    write(tmp_path / "a.pdf", png())
    write(tmp_path / "b.m4a", b"\0\0\0\x20ftypM4A \0\0\0\0")
    write(tmp_path / "c.bin", bytes(64))
    source = ImageSource(tmp_path)
    assert [ref.id for ref in source] == ["a.pdf"]
    assert source.skipped == {"files that are not images": 2}
    assert list(loaded(tmp_path / "a.pdf")) == ["a.pdf"]


def test_a_job_of_0_2_that_took_a_drawing_for_a_list_keeps_its_rows(tmp_path):
    source = ImageSource(write(tmp_path / "a.svg", SVG))
    source.read_as("0.2.0")
    assert len(list(source)) == 3
