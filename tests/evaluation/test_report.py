import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from prcwm.errors import InputError
from prcwm.evaluation import plots
from prcwm.evaluation.measures.summary import grouped, summarize
from prcwm.evaluation.report import EvaluationReport
from prcwm.evaluation.results import EVALUATE_SCHEMA, stored_rows
from prcwm.pipelines.report import write_report

FROZEN = Path(__file__).parents[1] / "frozen" / "evaluate-output-v1"


@pytest.fixture
def output(tmp_path):
    return Path(shutil.copytree(FROZEN, tmp_path / "out"))


def page(output):
    return write_report(output).read_bytes().decode()


def edit_summary(output, **changes):
    entries = json.loads((output / "_summary.json").read_text())
    (output / "_summary.json").write_text(json.dumps([entries[0] | changes]))


def test_the_frozen_rows_still_give_the_frozen_summary():
    report = EvaluationReport.open(FROZEN)
    assert pq.read_table(FROZEN).schema == EVALUATE_SCHEMA
    again = summarize(grouped(stored_rows(report.location)), 0.01)
    assert again == [pytest.approx(entry) for entry in report.entries]


def test_the_page_has_every_plot_and_no_figure_that_was_not_measured(output):
    html = page(output)
    assert html.count('<img class="plot"') == 5 and "demo model" in html
    quality = html[html.index("Quality and variety") : html.index("<h2>Settings")]
    assert quality.count(">not measured<") == 4 * len(EvaluationReport.open(output).quality)
    assert "stegastamp" in html and "<script" not in html
    assert pq.read_table(output).num_rows == pq.read_table(FROZEN).num_rows


def test_an_unfinished_job_is_reported_as_far_as_it_goes(output):
    for file in (*output.glob("_[sqd]*.json"), output / "part-00001.parquet"):
        file.unlink()
    assert "1 of 2 shards" in page(output)
    (output / "part-00000.parquet").unlink()
    with pytest.raises(InputError, match="no results yet"):
        page(output)


def test_a_schemes_name_stays_text(output):
    edit_summary(output, scheme=r"<script>$\bad{$", setting="<b>")
    html = page(output)
    assert "<script" not in html and "<b>" not in html and "&lt;script&gt;" in html


def test_a_newer_or_damaged_summary_is_refused(output):
    edit_summary(output, version=2)
    with pytest.raises(InputError, match="Upgrade"):
        page(output)
    (output / "_summary.json").write_text("[{")
    with pytest.raises(InputError, match="damaged"):
        page(output)


def test_the_frontier_is_the_worst_rate_at_each_quality_or_better():
    base = {"scheme": "a", "marked": True, "ssim": 0.9, "fid": None, "decoded": None}
    entries = [base | {"psnr": psnr, "tpr": tpr} for psnr, tpr in ((20, 0.9), (40, 1), (30, 0.4))]
    _, frontier = plots.against_quality(entries).axes[0].get_lines()
    assert frontier.get_xydata().tolist() == [[40, 1], [30, 0.4], [20, 0.4]]


def test_a_sweep_joins_only_schemes_that_differ_in_one_parameter():
    def entry(scheme, bits, decoded):
        rates = dict.fromkeys(("decoded", "decoded_low", "decoded_high"), decoded)
        return rates | {
            "scheme": scheme,
            "message_bits": bits,
            "sparsity": 3,
            "attack": "none",
            "marked": True,
        }

    entries = [
        entry("prc", 512, 0.5),
        entry("prc-paper:bits=8", 8, 0.1),
        entry("prc:bits=64", 64, 1),
    ]
    (axes,) = plots.by_length(entries).axes
    assert axes.get_lines()[0].get_ydata().tolist() == [1, 0.5]
    assert plots.by_length(entries[:2]) is None


@pytest.mark.parametrize(
    ("flagged", "plain", "words"),
    [(3, 30, "does not hold: 2.1% or more"), (1, 30, "not refuted: up to 17%"), (0, 500, "holds")],
)
def test_the_page_says_whether_a_threshold_held(output, flagged, plain, words):
    edit_summary(output, false_positives=flagged, negatives=plain)
    assert f">{words}<" in page(output)


def test_a_stand_in_is_named_as_one(output):
    assert "stand-in" not in page(output)
    edit_summary(output, scheme="ssl", setting="stand-in: small networks")
    assert "<bdi>ssl (stand-in)</bdi>" in page(output) and "<bdi>ssl</bdi>" not in page(output)
