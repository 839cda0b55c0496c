"""What the commands say about an input, and that their advice works when it is followed."""

import re
import shlex
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import prcwm
from prcwm.cli.main import main
from prcwm.pipelines.generate import GenerateStage
from prcwm.pipelines.generate_stage import nonce_of
from tests.support.files import parquet, write
from tests.support.pictures import picture, png, saved, zip_of

KEY = prcwm.Key.generate(code="robust")
FAST = "--key key --model demo --effort fast --geometry off"
GENERATE = "out --key key --model demo"


@pytest.fixture
def run(local_ray, tmp_path, monkeypatch, capsys):
    """Gives all that a command printed, on one line."""
    monkeypatch.chdir(tmp_path)
    KEY.save("key")

    def command(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr()
        return " ".join("".join(capsys.readouterr()).split())

    return command


def test_a_dry_run_reports_the_rows_that_would_fail(run):
    write(Path("p.csv"), "prompt,message,width\na,m,512\nb,far too long,\n,m,\nd,,100\n")
    said = run(f"generate p.csv {GENERATE} --dry-run --row-settings")
    assert "would fail 3 (message too long: 1, no prompt: 1, bad setting: 1) of the 4 rows" in said
    assert "such as 000003: bad setting: the model does not generate at 100 x 512" in said
    write(Path("a.png"), png())
    write(Path("l.txt"), "a.png\n" + "".join(f"lost-{n}.png\n" for n in range(200)))
    said = run(f"scan l.txt out {FAST} --dry-run --shard-size 50")
    assert "would fail 56 (missing: 56) of the 57 rows" in said


def test_the_advice_on_a_table_without_a_header_works(run):
    write(Path("p.tsv"), "a bridge\tu/1\na robot\tu/2\n")
    refusal = run(f"generate p.tsv {GENERATE} --dry-run", 2)
    assert ".txt" not in refusal
    advice = re.search(r"as in (--\S+ \d)", refusal)[1]
    assert "rows 2 " in run(f"generate p.tsv {GENERATE} --dry-run {advice}")


def test_the_advice_on_ids_and_columns_works_in_scan_and_detect(run):
    write(Path("a.png"), png())
    write(Path("l.csv"), "id,path,file\n1,a.png,x\n1,a.png,y\n")
    assert "with --image-column" in run(f"detect l.csv {FAST}", 2)
    assert run(f"detect l.csv {FAST} --image-column path").count("no watermark found") == 2
    scan = f"scan l.csv out {FAST} --dry-run --image-column path"
    advice = re.search(r"\((--id-column '')", run(scan, 2))[1]
    assert "skipped 1 (repeated entries: 1)" in run(f"{scan} {advice}")


def test_detect_names_what_it_skipped_and_shows_no_raw_warning(run, recwarn):
    write(Path("in/a.jpg"), saved(picture(), "JPEG", exif=b"Exif\0\0II*\0\x08\0\0\0\xff\xff"))
    write(Path("in/b.7z"), "x")
    assert "in: skipped: 1 (7z and rar archives: 1)" in run(f"detect in {FAST}")
    assert not [warning for warning in recwarn if "PIL" in warning.filename]


def test_row_settings_and_kept_columns_reach_the_output(run):
    rows = ["id,prompt,width,steps,seed,owner", "a,hills,192,2,7,=ann", "b,hills,,,,bob"]
    write(Path("p.csv"), "\n".join(rows))
    command = f"generate p.csv {GENERATE} --width 128 --height 128 --steps 3 --workers 1"
    said = run(f"{command} --dry-run")
    assert "columns width, steps, seed, owner. --row-settings honours width, steps, seed" in said
    assert "not used" not in run(f"{command} --row-settings --keep-columns owner,width")
    first, second = pq.read_table("out").to_pylist()
    assert [(r["width"], r["input_width"], r["owner"]) for r in (first, second)] == [
        (192, "192", "=ann"),
        (128, "", "bob"),
    ]
    seeded = GenerateStage(KEY, "demo", width=192, height=128, steps=2, nonce=nonce_of(7))
    (same,) = seeded({"id": ["a"], "prompt": ["hills"]}).to_pylist()
    assert same["message"] == first["message"]
    assert "row_settings was True" in run(f"{command} --keep-columns owner,width", 2)
    run("export out p2.csv")
    assert ",'=ann,192," in Path("p2.csv").read_text()

    write(Path("t.parquet"), parquet(image=[png()], likes=[3]))
    run(f"scan t.parquet scan {FAST} --workers 1 --keep-columns likes")
    assert pq.read_table("scan")["likes"].to_pylist() == ["3"]


def test_detect_names_each_format_that_it_does_not_read_and_goes_on(run):
    write(Path("a.png"), png())
    write(Path("a.pdf"), "%PDF-1.7\n")
    write(Path("a.svg"), "<svg>\n<image href='a.png'/>\n</svg>")
    write(Path("a.mds"), bytes(range(99)))
    write(Path("a.zip"), zip_of([("a.mp4", b"x")]))
    said = run(f"detect a.pdf a.svg a.mds a.zip a.png {FAST}")
    assert "a.pdf: error: unsupported: this is a PDF file" in said
    assert "a.svg: error: unsupported: this is an SVG drawing" in said
    assert "a.mds: error: unsupported: this is a shard of a Mosaic MDS dataset" in said
    assert "a.zip: error: empty: it holds no images" in said
    assert "a.zip: note: videos are not read. Extract frames with" in said
    assert "a.png: no watermark found" in said
