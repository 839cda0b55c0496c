import hashlib
import io
from itertools import combinations

import pandas as pd
import pyarrow as pa
import pytest
from PIL import Image

from prcwm.cli.verdicts import verdict_words
from prcwm.data.messages import message_text
from prcwm.errors import InputError
from prcwm.pipelines.generate import GenerateStage
from prcwm.pipelines.scan import ScanStage
from prcwm.prc.key import Key
from prcwm.prc.latents import image_id
from tests.support.marked import KEY
from tests.support.pictures import is_same_picture

SHORT_KEY = Key.generate(message_bits=64)
ONE = {"id": ["a"], "prompt": ["a red sunset"]}


def stage(key=SHORT_KEY, **options):
    usual = {"steps": 2, "width": 256, "height": 256, "nonce": b"n"}
    return GenerateStage(key, "demo", **usual | options)


def picture_in(table):
    (cell,) = table["image"].to_pylist()
    return Image.open(io.BytesIO(cell["bytes"]))


@pytest.fixture(scope="module")
def usual():
    return stage()


def test_a_retry_repeats_its_image_and_nothing_else_does(usual):
    first = usual(ONE)
    assert is_same_picture(picture_in(stage()(ONE)), picture_in(first))
    others = [
        usual(ONE | {"id": ["b"]}),
        usual(ONE | {"message": ["m"]}),
        stage(nonce=b"other")(ONE),
        stage(KEY)(ONE),
        stage(negative_prompt="red")(ONE),
    ]
    for one, another in combinations(map(picture_in, [first, *others]), 2):
        assert not is_same_picture(one, another)


def test_each_row_has_its_own_message_or_else_the_default():
    batch = {
        "id": "abcd",
        "prompt": ["sea", "sea", "sea", " "],
        "message": ["own", None, "x" * 9, ""],
    }
    rows = stage(message="default")(batch).to_pylist()
    assert [row["message"] for row in rows[:2]] == [b"own\0\0\0\0\0", b"default\0"]
    assert [row["error"].partition(":")[0] for row in rows[2:]] == ["message too long", "no prompt"]
    assert [row["image"] is None for row in rows] == [False, False, True, True]


@pytest.mark.parametrize("format", ["png", "jpeg", "webp"])
def test_formats(format):
    (row,) = stage(None, format=format, height=128)(ONE).to_pylist()
    image = Image.open(io.BytesIO(row["image"]["bytes"]))
    assert (image.format, image.size) == (format.upper(), (256, 128))
    assert row["sha256"] == hashlib.sha256(row["image"]["bytes"]).hexdigest()
    assert (row["width"], row["height"], row["key_id"], row["message"]) == (256, 128, None, None)


def test_every_batch_format_of_ray_data_gives_the_same(usual):
    batch = ONE | {"message": [None]}
    expected, encoded = usual(batch), ["image", "sha256"]
    for table in (usual(pa.table(batch)), usual(pd.DataFrame(batch))):
        assert table.drop_columns(encoded) == expected.drop_columns(encoded)
        assert is_same_picture(picture_in(table), picture_in(expected))
    with pytest.raises(InputError, match="these have text"):
        usual({"text": ["sea"]})


def test_a_robust_key_gives_each_image_an_id_unless_it_has_a_message():
    key = Key.generate(code="robust")
    batch = {"id": "abc", "prompt": ["sea"] * 3, "message": [None, None, "own"]}
    first, second, own = stage(key, steps=8)(batch).to_pylist()
    assert own["message"] == b"own\0\0\0\0\0"
    assert stage(key)(batch)["message"].to_pylist()[:2] == [first["message"], second["message"]]
    assert (
        len(
            {
                first["message"],
                second["message"],
                stage(key, nonce=b"m")(batch)["message"][0].as_py(),
            }
        )
        == 3
    )
    assert stage(key, message="all")(ONE)["message"].to_pylist() == [b"all\0\0\0\0\0"]
    (row,) = ScanStage(key, "demo")({"image": [first["image"]]}).to_pylist()
    assert f"message 0x{first['message'].hex()}" in verdict_words(row)


def test_an_id_is_never_taken_for_text():
    key = Key.generate(8, code="robust")
    ids = {image_id(key, b"", str(row), "") for row in range(300)}
    assert len(ids) > 90
    assert {message_text(each) for each in ids} == {None}
