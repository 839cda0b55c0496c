import os
import re
from pathlib import Path
from typing import Annotated

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

import prcwm
from prcwm.cli.main import main
from prcwm.cli.summary import print_summary
from prcwm.data.images import ImageSource, load_images
from prcwm.data.locations import Location
from prcwm.data.outputs import Output
from prcwm.engine.manifest import Manifest
from prcwm.engine.parts import Receipt, commit
from prcwm.watermark.settings import Flag
from tests.support.files import write
from tests.support.marked import KEY
from tests.support.outputs import scanned, write_output
from tests.support.pictures import png, saved

FROZEN = Path(__file__).parents[1] / "frozen"
LOOK = {"model": "demo", "effort": "fast", "geometry": "off", "workers": 1}


def test_a_later_scan_takes_only_what_is_new_changed_or_failed(local_ray, tmp_path):
    (images := tmp_path / "images").mkdir()
    for name, data in {"same": png(), "changed": png(), "cut": png()[:60]}.items():
        (images / f"{name}.png").write_bytes(data)
    first, second, third = (tmp_path / name for name in "123")
    prcwm.scan(images, first, KEY, **LOOK)
    (images / "new.png").write_bytes(png())
    os.utime(images / "changed.png", (1, 1))
    assert prcwm.scan(images, second, KEY, skip_done=first, **LOOK).skipped == {"done already": 1}
    assert pq.read_table(second)["id"].to_pylist() == ["changed.png", "cut.png", "new.png"]

    (images / "cut.png").unlink()
    for _ in range(2):
        summary = prcwm.scan(images, third, KEY, skip_done=[first, second], **LOOK)
        assert (summary.rows, summary.finished, summary.skipped) == (0, True, {"done already": 3})
    assert main(["status", str(third)]) == 0
    assert not prcwm.scan(
        images, tmp_path / "4", KEY, skip_done=[first, second, third], **LOOK
    ).rows

    with pytest.raises(prcwm.InputError, match="did not look for key"):
        prcwm.scan(images, tmp_path / "5", [KEY, prcwm.Key.generate()], skip_done=first, **LOOK)
    with pytest.raises(prcwm.InputError, match="OUTPUT of another scan"):
        prcwm.scan(images, tmp_path / "5", KEY, skip_done=images, **LOOK)


def done_before(images, output, old_versions=False, image_column=None, **settings):
    """The output of a scan that found nothing, made without Ray."""
    look = LOOK | settings | {"image_column": image_column}
    manifest = prcwm.scan(images, output, KEY, dry_run=True, **look).manifest
    rows = [
        scanned(
            item.ref.id,
            source=item.ref.source,
            sha256=item.sha256,
            version=item.ref.version_without_size if old_versions else item.ref.version,
        )
        for item in load_images(ImageSource(images, image_column=image_column))
    ]
    write_output(output, "scan", rows)
    manifest.claim(Location.parse(output))
    return output


def planned(images, earlier, **settings):
    output = earlier.with_name("later")
    return prcwm.scan(images, output, KEY, skip_done=earlier, dry_run=True, **LOOK | settings)


def dated(path, data):
    os.utime(write(path, data), (1e9, 1e9))
    return path.parent


def bmp(colour):
    return saved(Image.new("RGB", (64, 64), colour), "BMP")


@pytest.mark.parametrize("old_versions", [False, True])
def test_another_file_of_the_same_name_and_time_is_not_done(tmp_path, old_versions):
    first = dated(tmp_path / "week1/1.bmp", bmp("red"))
    earlier = done_before(first, tmp_path / "out", old_versions)
    assert planned(first, earlier).skipped == {"done already": 1}
    assert planned(dated(tmp_path / "moved/1.bmp", bmp("red")), earlier).inputs == 0
    assert planned(dated(tmp_path / "same-size/1.bmp", bmp("blue")), earlier).inputs == 1
    assert planned(dated(tmp_path / "week1/1.bmp", png()), earlier).inputs == 1


def test_a_scan_that_0_2_began_leaves_out_what_it_left_out_then(tmp_path):
    earlier = done_before(dated(tmp_path / "week1/1.png", png(1)), tmp_path / "out", True)
    source = ImageSource(dated(tmp_path / "week2/1.png", png(2)), skip_done=[Output.open(earlier)])
    assert len(list(source)) == 1
    source.read_as("0.2.0")
    assert list(source) == []


@pytest.mark.parametrize("s3", ["moto"], indirect=True)
@pytest.mark.parametrize("is_local", [True, False])
def test_another_column_of_the_same_table_is_not_done(tmp_path, s3, is_local):
    pq.write_table(pa.table({"before": [png(1)], "after": [png(2)]}), tmp_path / "t.parquet")
    (s3 / "t.parquet").write_file(tmp_path / "t.parquet")
    table = (tmp_path if is_local else s3) / "t.parquet"
    earlier = done_before(table, tmp_path / "out", image_column="before")
    assert planned(table, earlier, image_column="before").inputs == 0
    assert planned(table, earlier, image_column="after").inputs == 1


@pytest.mark.parametrize(
    ("then", "flags"),
    [
        ({"sizes": "1024x256"}, "--size"),
        ({"reader": FROZEN / "reader-v1.safetensors"}, "--reader"),
        ({"quantize": "fp8"}, "--quantize"),
        ({"geometry": "basic", "fpr": 0.01}, "--geometry and another --fpr"),
        ({"offload": "model", "model": ["sd2.1", "demo"]}, None),
    ],
    ids=range(5),
)
def test_each_setting_that_can_change_a_verdict_is_compared(tmp_path, caplog, then, flags):
    images = dated(tmp_path / "in/a.png", png())
    summary = planned(images, done_before(images, tmp_path / "out", **then))
    warned = re.findall("had another (.*); its images are skipped", caplog.text)
    assert warned == ([flags] if flags else [])
    assert len(summary.remarks) == len(warned)


def test_a_future_setting_is_compared_too():
    class Later(prcwm.DetectionSettings):
        angles: Annotated[int, Flag("a later setting")] = 4

    older = prcwm.DetectionSettings(model="demo").record()
    assert Later(model="demo").differences_from(older) == []
    assert Later(model="demo", angles=9).differences_from(older) == ["--angles"]


def test_a_shipped_reader_that_was_retrained_since_is_named(tmp_path):
    images = dated(tmp_path / "in/a.png", png())
    earlier = done_before(images, tmp_path / "out")
    table, location = pq.read_table(earlier), Location.parse(earlier)
    (earlier / "part-00000.parquet").unlink()
    job = Manifest.read(location).identity
    commit(location, table, Receipt(job, 0, 1, 1, {}, {}, 0, 1, {"reader": "0" * 16}))
    assert "had another shipped reader" in planned(images, earlier).remarks[0]


def test_a_summary_says_that_only_some_sizes_were_tried(tmp_path, capsys):
    images = dated(tmp_path / "in/a.png", png())
    print_summary(prcwm.scan(images, tmp_path / "out", KEY, sizes="1024x256", dry_run=True, **LOOK))
    assert "--model demo, at --size 1024x256 only" in capsys.readouterr().out
