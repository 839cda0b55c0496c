"""A flag whose payload did not open is set apart wherever flags are shown."""

import csv
from collections import Counter

import pyarrow as pa
import pytest

from prcwm.cli.main import main
from prcwm.cli.verdicts import verdict_words
from prcwm.compat.columns import schema_as_of
from prcwm.data.locations import Location
from prcwm.data.outputs import Output
from prcwm.data.schemas import SCAN_SCHEMA
from prcwm.engine.manifest import Manifest
from prcwm.engine.parts import Receipt, commit
from prcwm.pipelines.scan import ScanStage
from prcwm.report import survey
from prcwm.report.page import render
from tests.support.marked import KEY
from tests.support.outputs import scanned, write_output

SUSPECT = "possibly forged or altered"


def flagged(identifier, authenticated, **fields):
    no_message = {"message": None, "message_text": None, "authenticated": authenticated}
    return dict.fromkeys(SCAN_SCHEMA.names) | scanned(identifier, "") | no_message | fields


ROWS = [flagged("zero-bit", True), flagged("paper", None), flagged("forged", False)]


def write_scan(folder, rows, schema=SCAN_SCHEMA):
    location = Location.parse(folder)
    landmarks = [{"shard": 0, "last_id": "", "digest": "0"}]
    manifest = Manifest("scan", {}, "in", len(rows), 1, 99, landmarks, "00", "today")
    manifest.claim(location)
    counts = Counter(name for row in rows for name in ScanStage(KEY).counts(row))
    receipt = Receipt(manifest.identity, 0, len(rows), len(rows), {}, dict(counts), 0.0, 1.0)
    commit(location, pa.Table.from_pylist(rows, schema), receipt)
    return folder


def test_the_words_of_detect():
    zero_bit, paper, forged = map(verdict_words, ROWS)
    assert zero_bit == "WATERMARKED, p ≤ 1e-500, key k1"
    assert paper == "WATERMARKED, p ≤ 1e-500, key k1, message not readable"
    assert forged.startswith(f"WATERMARKED BUT SUSPECT (not authenticated, so {SUSPECT}), p ≤")
    assert verdict_words(ROWS[1], zero_bit_keys=["k1"]) == zero_bit


@pytest.mark.parametrize("suspects", [0, 1])
def test_status_and_export_count_them(tmp_path, capsys, suspects):
    output = write_scan(tmp_path / "scan", ROWS[: 2 + suspects])
    assert main(["status", str(output)]) == 0
    assert capsys.readouterr().out.count("1 of the flagged images: not authenticated") == suspects
    assert main(["export", str(output), str(tmp_path / "a.csv"), "--flagged"]) == 0
    assert capsys.readouterr().out.count(f"{SUSPECT}: 1.") == suspects
    rows = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert [row["authenticated"] for row in rows] == ["true", "", "false"][: 2 + suspects]


def test_the_report_of_a_scan(tmp_path):
    page = render(Output.open(write_scan(tmp_path / "scan", ROWS)))
    assert f"3 of 3 images carry the watermark, 1 of them {SUSPECT}" in page
    cards = page.split("<figcaption>")[1:]
    assert [SUSPECT in card for card in cards] == [True, False, False]
    assert ["no message decoded" in card for card in cards] == [True, False, True]


def test_the_report_of_a_trace(tmp_path):
    rows = [row | {"match": "unknown", "reason": "no message"} for row in ROWS]
    page = render(Output.open(write_output(tmp_path / "trace", "trace", rows)))
    head, *cards = page.split("<figcaption>")
    assert "Not authenticated" in head
    assert [SUSPECT in card for card in cards] == [True, False, False]


@pytest.mark.parametrize(("suspects", "shown"), [(1, 1), (100, survey.MAX_SHOWN // 2)])
def test_a_report_shows_both_kinds_however_rare_one_is(tmp_path, suspects, shown):
    rows = [flagged(str(n), n < 500) for n in range(500 + suspects)]
    found = survey.survey(Output.open(write_output(tmp_path, "scan", rows, shard_size=200)))
    kinds = Counter(pick.row["authenticated"] for pick in found.shown)
    assert kinds == {False: shown, True: survey.MAX_SHOWN - shown}


def test_an_older_output_has_nothing_to_set_apart(tmp_path):
    output = write_scan(tmp_path, ROWS[1:2], schema_as_of("0.2.0", SCAN_SCHEMA))
    assert SUSPECT not in render(Output.open(output))
