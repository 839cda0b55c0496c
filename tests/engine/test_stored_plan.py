"""Jobs that work while their input is being listed."""

import json
import shutil
import threading
from dataclasses import astuple, dataclass, field
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import prcwm
from prcwm.compat.sources import as_job_source
from prcwm.data.images import ImageSource, load_images
from prcwm.data.locations import Location
from prcwm.engine import planner, stored_plan
from prcwm.engine.manifest import Manifest
from prcwm.engine.options import RunOptions
from prcwm.engine.parts import list_parts
from prcwm.engine.run import run_job
from prcwm.engine.status import read_status
from prcwm.engine.stored_plan import StoredPlan
from prcwm.errors import InputError, JobError
from tests.support.files import write
from tests.support.marked import KEY
from tests.support.pictures import png
from tests.support.stages import Number, assert_whole, numbers, toy_job

FROZEN = Path(__file__).parents[1] / "frozen" / "job-v2"


@dataclass
class Slow:
    """Stalls after `stall` items, until `go` is set. It is a source as version 0.2 took them."""

    items: list
    stall: int = -1
    go: threading.Event = field(default_factory=threading.Event)
    dump_items = staticmethod(lambda items: [astuple(item) for item in items])
    load_items = staticmethod(lambda rows: [Number(*row) for row in rows])

    def __iter__(self):
        for count, item in enumerate(self.items):
            assert count != self.stall or self.go.wait(120)
            yield item


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(planner, "LISTING_PATIENCE", 0)
    monkeypatch.setattr(planner, "_FEWEST_STORED", 2)
    monkeypatch.setattr(stored_plan, "_SEGMENT_ROWS", 8)


def once(parts, output, action):
    def progress(*_):
        if len(list_parts(Location.parse(output))) >= parts:
            action()

    return RunOptions(workers=1, shard_size=4, progress=progress)


def interrupt():
    raise KeyboardInterrupt


def test_work_starts_before_the_listing_ends_and_a_rerun_before_it_begins(local_ray, tmp_path):
    first = Slow(numbers(42), stall=20)
    with pytest.raises(KeyboardInterrupt):
        run_job(toy_job(tmp_path, first), once(4, tmp_path, lambda: first.go.set() or interrupt()))
    for later in sorted(tmp_path.glob("_plan/*"))[2:]:  # as if the driver had been killed
        later.unlink()
    (tmp_path / "part-00002.parquet").unlink()
    status = read_status(tmp_path)
    assert (status.shards_done, status.shards, status.listed) == (3, 4, False)

    again = Slow(numbers(42), stall=0)
    summary = run_job(toy_job(tmp_path, again), once(4, tmp_path, again.go.set))
    assert (summary.shards_kept, summary.shards, summary.inputs) == (3, 11, 42)
    assert_whole(tmp_path, 42)
    assert read_status(tmp_path).finished and (tmp_path / "_SUCCESS").exists()
    assert run_job(toy_job(tmp_path, Slow(numbers(42)))).workers == 0
    with pytest.raises(InputError, match="has changed"):
        run_job(toy_job(tmp_path, Slow(numbers(43))))


def plan_of(output, items):
    manifest = Manifest("toy", {}, "in", 0, 0, 4, [], "00", "today", has_stored_plan=True)
    return StoredPlan(Location.parse(output), manifest, as_job_source(Slow(items)).codec, items)


@pytest.mark.parametrize(
    ("items", "words"),
    [
        (numbers(41), "between id '39' and the end"),
        (numbers(39), "between id '31' and id '39'"),
        (numbers(32), "between id '31' and the end"),
        ([*numbers(10), Number("x"), *numbers(40)[11:]], "between id '7' and id '15'"),
    ],
    ids=range(4),
)
def test_a_changed_input_is_located(tmp_path, items, words):
    plan_of(tmp_path, numbers(40)).wait()
    with pytest.raises(InputError, match=words):
        plan_of(tmp_path, items).wait()


def test_two_drivers_share_a_plan_only_if_they_list_the_same(tmp_path):
    lists = numbers(40), [Number("x"), *numbers(39)]
    same, other = (Slow(items, stall=0) for items in lists)
    late = [plan_of(tmp_path, source) for source in (same, other)]
    plan_of(tmp_path, numbers(40)).wait()
    same.go.set(), other.go.set()
    late[0].wait()
    assert list(late[0].items(9)) == numbers(40)[36:]
    with pytest.raises(InputError, match="has changed"):
        late[1].wait()


def test_a_damaged_segment_is_named(tmp_path):
    (plan := plan_of(tmp_path, numbers(40))).wait()
    (tmp_path / "_plan/00000002.jsonl.gz").write_bytes(b"\x1f\x8b")
    with pytest.raises(JobError, match=r"00000002\.jsonl\.gz is missing or damaged"):
        list(plan.items(3))


def test_a_model_that_does_not_load_leaves_no_plan_behind(local_ray, tmp_path):
    with pytest.raises(InputError, match="no such model"):
        run_job(toy_job(tmp_path, Slow(numbers(40)), {"load": "no model"}), RunOptions(workers=1))
    assert not list(tmp_path.iterdir())


def test_the_frozen_plan_gives_refs_of_every_kind_that_load(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FROZEN, tmp_path / "job"))
    output = Location.parse("output")
    assert json.loads(Path("output/_job.json").read_text())["version"] == 2
    assert (read_status(output).inputs, read_status(output).listed) == (4, True)
    plan = StoredPlan(output, Manifest.read(output), ImageSource.codec, [])
    refs = list(plan.items(0))
    assert [type(ref).__name__ for ref in refs] == ["ParquetRef", "ImageRef", "TarRef", "ZipRef"]
    assert [loaded.image.size for loaded in load_images(refs)] == [(48, 32)] * 4


def scan_of(folder, ids):
    for number in range(len(ids)):
        write(folder / f"{number}.png", png(number))
    rows = "".join(f"{identifier},{number}.png\n" for number, identifier in enumerate(ids))
    look = {"model": "demo", "effort": "fast", "geometry": "off", "workers": 1, "shard_size": 4}
    return prcwm.scan(write(folder / "list.csv", f"id,path\n{rows}"), folder / "out", KEY, **look)


def test_an_id_that_is_repeated_before_any_work_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"duplicate id 'a'.*--id-column"):
        scan_of(tmp_path, "aabc")
    assert not (tmp_path / "out").exists()


def test_an_id_that_is_repeated_later_loses_no_work(local_ray, tmp_path):
    ids = "abcdefghia"
    summary = scan_of(tmp_path, ids)
    assert summary.finished and (tmp_path / "out/_SUCCESS").exists()
    assert "duplicate id 'a'" in summary.remarks[0]
    rows = pq.read_table(tmp_path / "out").to_pydict()
    assert (rows["id"], len(set(rows["source"]))) == (list(ids), len(ids))

    for name in ("_SUCCESS", "_plan/end.json", "_plan/00000002.jsonl.gz", "part-00002.parquet"):
        (tmp_path / "out" / name).unlink()  # as 0.2 left it, when it refused the id
    look = {"model": "demo", "effort": "fast", "geometry": "off", "workers": 1}
    resumed = prcwm.scan(tmp_path / "list.csv", tmp_path / "out", KEY, **look)
    assert (resumed.shards_kept, resumed.rows, resumed.finished) == (2, len(ids), True)
