"""Outputs open as they are in other tools, and old ones keep opening in ours."""

import json
import re
from pathlib import Path

import datasets
import duckdb
import pandas as pd
import pyarrow.parquet as pq
import pytest

from prcwm.cli.main import main
from prcwm.data.images import decode_image
from prcwm.data.outputs import Output
from prcwm.data.schemas import GENERATE_SCHEMA, SCAN_SCHEMA
from prcwm.errors import InputError
from prcwm.pipelines.calibrate_stage import CALIBRATE_SCHEMA
from prcwm.pipelines.export import export
from prcwm.pipelines.report import write_report
from tests.support.files import causes
from tests.support.outputs import failed, generated, scanned, write_output
from tests.support.pictures import distance, picture, png

FROZEN = Path(__file__).parents[1] / "frozen"
DOCS = Path(__file__).parents[2] / "docs/outputs.md"


@pytest.fixture
def outputs(tmp_path):
    # The first shard has only errors, so that no tool can infer a column's type from it.
    errors = [failed("a"), failed("b")]
    images = write_output(tmp_path / "images", "generate", [*errors, generated("007", data=png(7))])
    verdicts = write_output(
        tmp_path / "scan", "scan", [*errors, scanned("007", "ann"), scanned("8")]
    )
    for output in (images, verdicts):
        write_report(output)
    return images, verdicts


def test_duckdb(outputs):
    query = """
        SELECT id, prompt, message_text, image.bytes
        FROM read_parquet(?) AS images JOIN read_parquet(?) AS verdicts USING (id) WHERE watermarked
    """
    rows = duckdb.execute(query, [f"{output}/*.parquet" for output in outputs]).fetchall()
    assert rows == [("007", "a fox", "ann", png(7))]


def test_pandas(outputs):
    images, verdicts = map(pd.read_parquet, outputs)
    assert images.image[2]["bytes"] == png(7)
    assert verdicts[verdicts.watermarked.eq(True)].id.tolist() == ["007"]
    assert verdicts.watermarked.isna().tolist() == [True, True, False, False]


def test_hugging_face_datasets(outputs, tmp_path):
    def load(kind, **where):
        return datasets.load_dataset(
            kind, **where, split="train", cache_dir=str(tmp_path / "cache")
        )

    images, verdicts = (load("parquet", data_files=f"{output}/*.parquet") for output in outputs)
    assert images[0]["image"] is None
    assert distance(images[2]["image"], picture(7)) == 0
    assert list(verdicts["watermarked"]) == [None, None, True, False]

    export(outputs[0], tmp_path / "files")
    (row,) = load("imagefolder", data_dir=str(tmp_path / "files"))
    assert (row["prompt"], distance(row["image"], picture(7))) == ("a fox", 0)


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch, capsys):
    write_output(tmp_path / "images", "generate", [generated("007", data=png(7))])
    write_output(tmp_path / "verdicts", "scan", [failed("a"), scanned("007", "ann"), scanned("8")])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    with_duckdb, with_pandas, with_datasets = re.findall(
        "```python\n(.*?)```", DOCS.read_text("utf-8"), re.DOTALL
    )
    for example in (with_duckdb, with_pandas):
        exec(example, {})
        assert re.search("007.*ann", capsys.readouterr().out)
    exec(with_datasets, {})
    assert distance(decode_image((tmp_path / "first.png").read_bytes()), picture(7)) == 0


@pytest.mark.parametrize(("job", "schema"), [("generate", GENERATE_SCHEMA), ("scan", SCAN_SCHEMA)])
def test_a_version_1_output_still_reads(job, schema, tmp_path):
    folder = FROZEN / f"{job}-output-v1"
    assert set(pq.read_schema(folder / "part-00000.parquet")) <= set(schema)
    assert Output.open(folder).job == job
    export(folder, tmp_path / "rows.jsonl")
    first = json.loads((tmp_path / "rows.jsonl").read_text().splitlines()[0])
    assert (first["id"], first["message_text"]) == ("007", "ann")
    assert "007" in write_report(folder, tmp_path / "report.html").read_bytes().decode()


def test_a_calibration_has_no_report_or_export_and_says_what_it_is_for(tmp_path, capsys):
    (output := tmp_path / "calibration").mkdir()
    pq.write_table(CALIBRATE_SCHEMA.empty_table(), output / "part-00000.parquet")
    for command in (["report", str(output)], ["export", str(output), str(tmp_path / "a.csv")]):
        assert main(command) == 2
        assert re.search("is a calibration.*--reader", capsys.readouterr().err)


def test_a_newer_output_is_refused(tmp_path):
    table = pq.read_table(FROZEN / "generate-output-v1")
    newer = table.replace_schema_metadata({"prcwm": '{"job": "generate", "version": 2}'})
    pq.write_table(newer, tmp_path / "part-00000.parquet")
    for read in (Output.open, causes):
        with pytest.raises(InputError, match=r"output format 2.*Upgrade prcwm"):
            read(tmp_path)
