import os

import pyarrow.parquet as pq
import pytest

import prcwm
from prcwm.cli.main import main
from tests.support.marked import KEY
from tests.support.pictures import png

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
