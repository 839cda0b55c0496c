"""Signing and reading, through the jobs and the commands."""

import hashlib
import json
import sys
from base64 import b64decode
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import prcwm
from prcwm.cli.main import main
from prcwm.credentials.declarations import DeclarationReader
from prcwm.data.images import ImageSource, decode_image
from prcwm.errors import InputError
from prcwm.pipelines.report import write_report
from prcwm.pipelines.scan import ScanStage
from tests.credentials.test_signing import manifest_in
from tests.report.test_page import MARKUP, Page
from tests.support.credentials import issued_files, signed_picture, trial_files
from tests.support.outputs import failed, generated, scanned, write_output
from tests.support.pictures import distance, png, saved

FROZEN = Path(__file__).parents[1] / "frozen"
KEY = FROZEN / "key-v2.key"
RUN = {"workers": 1, "cpus_per_worker": 1}
LOOK = {"model": "demo", "steps": 8, "width": 256, "height": 256}
FAST = ["--key", str(KEY), "--model", "demo", "--effort", "fast"]

read = DeclarationReader().read


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("prompts.txt").write_text("a green pine forest\n")
    return trial_files(tmp_path)


def copy_of(name):
    """Since a signed export writes into its output."""
    for file in (FROZEN / name).glob("[_p]*.*"):
        Path(name).mkdir(exist_ok=True)
        Path(name, file.name).write_bytes(file.read_bytes())
    return name


def test_from_a_signed_job_to_the_scan_of_its_copies(local_ray, files):
    summary = prcwm.generate("prompts.txt", "images", KEY, **files, **LOOK, **RUN)
    assert "stop validating" in summary.remarks[-1]
    (row,) = pq.read_table("images").to_pylist()
    data = row["image"]["bytes"]
    assert hashlib.sha256(data).hexdigest() == row["sha256"]
    (block,) = manifest_in(data)["c2pa.soft-binding"]["blocks"]
    assert b64decode(block["value"]) == row["noise_id"][:16]
    assert b"pine" not in data
    secret = files["sign_key"].read_bytes().splitlines()[1]
    assert not any(secret in file.read_bytes() for file in Path("images").iterdir())
    with pytest.raises(InputError, match="signer was 'Acme'"):
        prcwm.generate("prompts.txt", "images", KEY, **LOOK, **RUN)

    Path("uploads").mkdir()
    Path("uploads/both.png").write_bytes(data)
    Path("uploads/declared.png").write_bytes(signed_picture(files).data)
    Path("uploads/neither.png").write_bytes(png())
    Path("uploads/stripped.png").write_bytes(saved(decode_image(data)))
    options = {"originals": "images", "effort": "fast", "trust": files["sign"], **RUN}
    counts = prcwm.scan("uploads", "verdicts", KEY, **options).counts
    assert (counts["declared"], counts["declared_and_watermarked"]) == (2, 1)
    found = pq.read_table("verdicts").to_pydict()
    assert found["watermarked"] == [True, False, False, True]
    assert found["c2pa"] == ["trusted", "trusted", None, None]
    assert found["c2pa_manifest_id"][0] == row["manifest_id"]


def test_a_certificate_that_cannot_work_is_refused_before_anything_is_written(files, tmp_path):
    expired = issued_files(tmp_path / "old", days=(-9, -1))
    with pytest.raises(InputError, match="expired"):
        prcwm.generate("prompts.txt", "images", KEY, **expired, **LOOK)
    with pytest.raises(InputError, match="expired"):
        prcwm.export(copy_of("generated-0.2"), "images", **expired)
    assert not Path("images").exists()


@pytest.mark.parametrize("name", ["generated-0.1", "generated-0.2", "generated-indexed"])
def test_an_export_signs_an_output_of_any_version(files, name, capsys):
    before = pq.read_table(copy_of(name))
    assert main(["export", name, "signed", "--sign", "chain.pem", "--sign-key", "key.pem"]) == 0
    assert "Signed as Acme" in capsys.readouterr().out
    samples = map(json.loads, Path("signed/metadata.jsonl").read_text().splitlines())
    for sample, cell in zip(samples, before["image"].to_pylist(), strict=True):
        data = Path("signed", sample["file_name"]).read_bytes()
        assert (read(data).c2pa, read(data).c2pa_manifest_id) == ("valid", sample["manifest_id"])
        assert hashlib.sha256(data).hexdigest() == sample["sha256"]
        assert distance(decode_image(data), decode_image(cell["bytes"])) == 0
    assert pq.read_table(name) == before
    assert len(list(ImageSource(name))) == len(before)


def test_stored_signatures_and_declarations_still_read(tmp_path):
    reader = DeclarationReader(FROZEN / "generated-signed.pem")
    rows = pq.read_table(FROZEN / "generated-signed").to_pylist()
    prcwm.export(FROZEN / "scanned-signed", tmp_path / "rows.jsonl")
    stored = map(json.loads, (tmp_path / "rows.jsonl").read_text().splitlines())
    for row, verdict in zip(rows, stored, strict=True):
        cells = reader.cells(row["image"]["bytes"])
        assert (cells["c2pa"], cells["c2pa_manifest_id"]) == ("trusted", row["manifest_id"])
        assert cells.items() <= verdict.items()


def test_an_export_signs_only_images_as_they_were_generated(files):
    write_output(Path("images"), "generate", [failed("a"), generated("b", sha256="00" * 32)])
    with pytest.raises(InputError, match="csv has none"):
        prcwm.export("images", "rows.csv", **files)
    with pytest.raises(InputError, match="not the one that was generated"):
        prcwm.export("images", "signed", **files)


def test_detect_says_what_a_file_declares(files, capsys):
    Path("a.png").write_bytes(signed_picture(files).data)
    assert main(["detect", "a.png", *FAST]) == 0
    words = "no watermark found; declared as AI-generated; Content Credentials valid, signed by"
    assert f"{words} 'Acme'" in capsys.readouterr().out


def test_without_the_extra_signing_names_it_and_a_scan_goes_on(files, monkeypatch, capsys):
    data = signed_picture(files).data
    monkeypatch.setitem(sys.modules, "c2pa", None)
    signing = ["--sign", "chain.pem", "--sign-key", "key.pem"]
    for command in (
        ["certificate", "a.pem", "b.pem"],
        ["generate", "prompts.txt", "images", "--key", str(KEY), "--model", "demo", *signing],
        ["export", copy_of("generated-0.2"), "signed", *signing],
    ):
        assert main(command) == 2
        assert "prcwm[c2pa]" in capsys.readouterr().err
    (row,) = ScanStage(KEY, "demo", effort="fast")({"bytes": [data]}).to_pylist()
    assert (row["watermarked"], row["c2pa"], row["declared_ai"]) == (False, "unchecked", True)


def test_the_report_sets_the_mark_beside_the_declarations(tmp_path):
    declared = {"declared_ai": True, "c2pa": "valid", "c2pa_signer": MARKUP[:60]}
    rows = [scanned("both", "ann", **declared), failed("bad")]
    rows += [scanned(f"stripped {n}", "ann", declared_ai=False) for n in range(2)]
    rows += [scanned(f"declared {n}", **declared) for n in range(3)]
    rows += [scanned(f"plain {n}", declared_ai=False) for n in range(4)]
    output = write_output(tmp_path / "verdicts", "scan", rows)
    page = Page(write_report(output).read_bytes().decode())
    for words in ("1 marked and declared", "2 marked, with the", "3 declared only", "4 neither"):
        assert words in page.text
    assert MARKUP[:60] in page.text
    assert "script" not in page.tags


def test_the_report_of_an_older_scan_claims_nothing_about_declarations(tmp_path):
    report = write_report(FROZEN / "scanned-0.2", tmp_path / "report.html")
    assert "declare" not in Page(report.read_bytes().decode()).text
