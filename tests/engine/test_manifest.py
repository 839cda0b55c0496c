import json
from contextlib import closing
from pathlib import Path

import pytest

from prcwm.data.locations import Location
from prcwm.engine.manifest import Manifest
from prcwm.engine.plan import SpooledPlan
from prcwm.engine.run import run_job
from prcwm.errors import InputError
from tests.support.stages import Number, numbers, toy_job

FROZEN = Path(__file__).parents[1] / "frozen" / "job-v1"


def new(settings, count=100):
    with closing(SpooledPlan(numbers(count), 10)) as plan:
        return Manifest.new("toy", settings, "in", plan)


@pytest.fixture
def output(tmp_path):
    return Location.parse(tmp_path)


def test_a_job_of_format_1_is_still_known_as_finished():
    summary = run_job(toy_job(FROZEN, 5, settings={"key_ids": ["00ff"], "fpr": 1e-9}))
    assert (summary.shards_kept, summary.rows, summary.workers) == (2, 5, 0)
    assert (summary.errors, summary.counts) == ({"bad row": 1}, {"even": 3})


def test_the_first_claim_stands(s3):
    first, second = new({"steps": 1}), new({"steps": 2})
    assert first.claim(s3) == second.claim(s3) == first


def test_each_changed_setting_is_named(output):
    manifest = new({"steps": 50, "key_ids": ["a"], "size": (1, 2)})
    manifest.require_settings(output, "toy", {"size": (1, 2), "key_ids": ["a"], "steps": 50})
    with pytest.raises(InputError) as refusal:
        manifest.require_settings(output, "toy", {"steps": 20, "key_ids": ["b"], "size": (1, 2)})
    assert "steps was 50 and is now 20; key_ids was ['a'] and is now ['b']." in str(refusal.value)
    with pytest.raises(InputError, match="holds a toy job, not scan"):
        manifest.require_settings(output, "scan", manifest.settings)


@pytest.mark.parametrize(
    ("items", "words"),
    [
        (numbers(101), "had 100 rows and now has 101"),
        (numbers(90), "had 100 rows and now has 90"),
        ([*numbers(45), Number("x"), *numbers(100)[46:]], "between id '39' and id '49'"),
        (numbers(100)[::-1], "between the start and id '9'"),
    ],
)
def test_a_changed_input_is_located(output, items, words):
    with closing(SpooledPlan(items, 10)) as plan, pytest.raises(InputError, match=words):
        new({}).require_input(output, plan)


def test_a_manifest_stays_small_and_covers_the_last_shard(output):
    manifest = new({}, 10_010)
    assert len(manifest.landmarks) <= 32
    with (
        closing(SpooledPlan([*numbers(10_009), Number("x")], 10)) as plan,
        pytest.raises(InputError),
    ):
        manifest.require_input(output, plan)


@pytest.mark.parametrize(
    "change", [{"shards": "2"}, {"version": None}, {"landmarks": [1]}, {"shard_rows": 0}]
)
def test_a_damaged_manifest_is_refused_by_name(output, change):
    stored = json.loads((FROZEN / "_job.json").read_text())
    for text in (json.dumps(stored | change), "", "[]", '{"version": 1}'):
        (output / "_job.json").write_bytes(text.encode())
        with pytest.raises(InputError, match=r"_job\.json is damaged"):
            Manifest.read(output)


def test_a_newer_format_asks_for_an_upgrade(output):
    (output / "_job.json").write_bytes(b'{"version": 3}')
    with pytest.raises(InputError, match="Upgrade"):
        Manifest.read(output)
