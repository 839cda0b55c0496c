"""A ref's version tells two files apart that have one name and one time."""

import base64
import io
import os
import tarfile

import pytest

from prcwm.data.digests import digest_of
from prcwm.data.images import ImageSource
from tests.support.files import parquet, write
from tests.support.pictures import png

TIME = 10**18


def tar_of(image):
    stored = io.BytesIO()
    with tarfile.open(fileobj=stored, mode="w") as archive:
        member = tarfile.TarInfo("a.png")
        member.size = len(image)
        archive.addfile(member, io.BytesIO(image))
    return stored.getvalue()


FILES = {
    "a.png": lambda image: image,
    "a.tar": tar_of,
    "a.parquet": lambda image: parquet(image=[image]),
    "a.csv": lambda image: b"image\n" + base64.b64encode(image),
    "a.txt": lambda image: b"listed.png",
}


def only_ref(folder, name, image):
    for path in write(folder / "listed.png", image), write(folder / name, FILES[name](image)):
        os.utime(path, ns=(TIME, TIME))
    (ref,) = ImageSource(folder / name)
    return ref


@pytest.mark.parametrize("name", FILES)
def test_a_local_version_is_a_time_and_a_size(tmp_path, name):
    first = only_ref(tmp_path / "week1", name, png())
    second = only_ref(tmp_path / "week2", name, png() + b"longer")
    assert first.id == second.id
    assert first.version != second.version
    assert first.version_without_size == second.version_without_size == str(TIME)
    assert first.fingerprint == digest_of(first.id, first.size, str(TIME)).hex()  # as under 0.2


def test_a_missing_file_whose_name_looks_like_a_version_keeps_its_fingerprint(tmp_path):
    (ref,) = ImageSource(write(tmp_path / "list.txt", "2024-01\n"))
    assert ref.fingerprint == digest_of("2024-01", 0, "2024-01").hex()
