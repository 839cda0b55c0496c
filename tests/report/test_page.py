import base64
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from prcwm.cli.main import main
from prcwm.data.images import decode_image
from prcwm.data.outputs import Output
from prcwm.errors import InputError
from prcwm.pipelines.report import write_report
from prcwm.report import survey
from prcwm.report.page import render
from tests.support.files import write
from tests.support.outputs import (
    failed,
    flagged_rows,
    generated,
    scanned,
    write_output,
    write_unfinished_scan,
)
from tests.support.pictures import distance, picture, png, tar_of, zip_of

MARKUP = '"><script>document.title="ran"</script><img src=x onerror=alert(1)>{{ 7*7 }}'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.pictures, self.words = set(), [], []
        self.feed(html)
        self.text = " ".join(" ".join(self.words).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            prefix, _, data = dict(attributes)["src"].partition(",")
            assert prefix == "data:image/jpeg;base64"
            self.pictures.append(decode_image(base64.b64decode(data)))

    def handle_data(self, data):
        self.words.append(data)


def page_of(output):
    return Page(render(Output.open(output)))


def hostile_scan(tmp_path):
    write(tmp_path / "in/a.png", png())
    (row,) = flagged_rows(tmp_path / "in")
    marked = scanned(MARKUP, MARKUP + "\x1b\u202e", source=MARKUP, stage=MARKUP, transform=MARKUP)
    return write_output(
        tmp_path / "<b>", "scan", [row, marked, failed(MARKUP, f"{MARKUP}: {MARKUP}")]
    )


def test_a_scan_shows_counts_messages_and_errors_by_cause(tmp_path):
    rows = [scanned("a", "owner=ann"), scanned("b"), scanned("c"), failed("d"), failed("e")]
    text = page_of(write_output(tmp_path, "scan", [*rows, failed("f", "empty: no bytes")])).text
    assert "1 of 3 images carries the watermark" in text
    assert "a owner=ann p ≤ 10⁻⁵⁰⁰" in text
    assert "truncated 2 d it ends early e it ends early empty 1 f no bytes" in text


def test_the_manifest_gives_progress_speed_and_the_false_positives_to_expect(tmp_path):
    text = page_of(write_unfinished_scan(tmp_path)).text
    assert "not finished: 2 of 3 shards" in text
    assert "False positives to expect ≤ 10⁻⁴ at a rate of 10⁻⁶" in text
    assert "Throughput 12.5 / s images, over 8 s" in text
    assert "effort fast" in text


def test_thumbnails_come_from_every_kind_of_source(tmp_path):
    folder = tmp_path / "in #1"
    write(folder / "a#b.png", png(0))
    write(folder / "b.tar", tar_of([("x/#1.png", png(1))]))
    write(folder / "c.zip", zip_of([("x/7", png(2))]))
    pq.write_table(pa.table({"photo": [png(3), png(4)]}), folder / "d.parquet")
    page = page_of(write_output(tmp_path / "out", "scan", flagged_rows(folder)))
    assert [distance(shown, picture(n)) < 4 for n, shown in enumerate(page.pictures)] == [True] * 5


def test_an_image_that_changed_since_the_scan_is_not_shown(tmp_path):
    path = write(tmp_path / "a.png", png(1))
    output = write_output(tmp_path / "out", "scan", flagged_rows(path))
    write(path, png(2))
    page = page_of(output)
    assert not page.pictures
    assert "has changed" in page.text


def test_a_generate_output_is_a_gallery(tmp_path):
    rows = [failed("x"), *(generated(f"i{n}", f"prompt {n}", png(n)) for n in range(3))]
    rows.append(generated("i3", MARKUP, png(3), truncated=True, message=b"\xff\x01"))
    page = page_of(write_output(tmp_path, "generate", rows))
    assert [distance(shown, picture(n)) < 4 for n, shown in enumerate(page.pictures)] == [True] * 4
    for words in ("4 watermarked images", "prompt 2 ann i2", "cut short 1", f"{MARKUP} 0xff01"):
        assert words in page.text


def test_names_and_messages_stay_text(tmp_path):
    page = page_of(hostile_scan(tmp_path))
    assert not page.tags & {"script", "b", "link", "a"}
    assert len(page.pictures) == 1
    assert f"{MARKUP}\\x1b\\u202e" in page.text


def test_a_large_output_is_sampled_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "MAX_PARTS", 4)
    output = write_output(tmp_path, "scan", [scanned(f"i{n}", "m") for n in range(1000)], 100)
    text = page_of(output).text
    assert "random sample: 4 of 10 shards" in text
    assert f"A random {survey.MAX_SHOWN} of 400" in text
    assert len({int(n) // 100 for n in re.findall(r" i(\d+) m ", text)}) == 4


def test_totals_stay_exact_when_the_details_are_sampled(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "MAX_PARTS", 1)
    text = page_of(write_unfinished_scan(tmp_path)).text
    assert "2 of 100 images carry" in text
    assert "totals are exact. The details are those of a random sample: 1 of 2 shards" in text
    assert "False positives to expect ≤ 10⁻⁴" in text
    assert "A random 1 of 2" in text


def test_only_an_edit_that_was_undone_is_named_and_small_images_are_counted(tmp_path):
    rows = [scanned("a", "m"), scanned("b", "m", transform="mirror"), scanned("c", stage="size")]
    text = page_of(write_output(tmp_path, "scan", rows)).text
    assert "b m p ≤ 10⁻⁵⁰⁰ · mirror" in text
    assert "· none" not in text
    assert "too small to hold a watermark × 1" in text


def test_an_output_of_errors_alone_has_a_report(tmp_path):
    for job in ("scan", "generate"):
        assert "truncated 1 a" in page_of(write_output(tmp_path / job, job, [failed("a")])).text


def test_the_command_leaves_the_output_readable(tmp_path, capsys):
    output = write_output(tmp_path, "scan", [scanned("a")])
    assert main(["report", str(output)]) == 0
    assert capsys.readouterr().out == f"{output / '_report.html'}\n"
    assert pq.read_table(output).num_rows == 1
    for name in ("report.html", "part-00000.parquet"):
        with pytest.raises(InputError, match=name):
            write_report(output, output / name)


def test_chromium_builds_the_same_page_and_runs_nothing(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("chromium is not on PATH")
    report = write_report(hostile_scan(tmp_path), tmp_path / "report.html")
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update", "--dump-dom"),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--enable-logging=stderr",
        f"--user-data-dir={tmp_path / 'profile'}",
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    command = [browser, *flags, report.path.as_uri()]
    result = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    page = Page(result.stdout)
    assert page.text == Page(report.path.read_text("utf-8")).text
    assert len(page.pictures) == 1
    assert "CONSOLE" not in result.stderr  # where a blocked script or request would be logged
