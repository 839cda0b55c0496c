"""A row's own settings are used as they were meant, or the row fails and names their column."""

import math

import pytest

from prcwm.data.prompts import PromptSource
from prcwm.data.row_settings import setting_value
from prcwm.errors import RowError
from prcwm.pipelines.generate_stage import GenerateStage
from tests.support.files import parquet, workbook, write


def checked(path):
    """For each row, its error or None."""
    records = list(PromptSource(path, row_settings=True))
    results = GenerateStage(None, "demo").read(records)
    return [str(result) if isinstance(result, RowError) else None for result in results]


@pytest.mark.parametrize(
    ("setting", "cell", "value"),
    [
        ("guidance", " 7,5", "7.5"),
        ("guidance", "7,2500", "7.2500"),
        ("steps", "20,0", "20.0"),
        ("width", "1,024", "1,024"),
        ("negative_prompt", "7,5", "7,5"),
    ],
)
def test_a_comma_is_a_decimal_one_where_it_can_be_nothing_else(setting, cell, value):
    assert setting_value(setting, cell) == value


def test_decimal_commas_work(tmp_path):
    path = write(tmp_path / "p.csv", "prompt;guidance;steps;seed\na desert;7,5;20,0;3,0\n")
    assert checked(path) == [None]


@pytest.mark.parametrize(
    ("column", "cell", "words"),
    [
        ("CFG scale", "high", "the column 'CFG scale' must be a valid number, not 'high'"),
        ("num_inference_steps", "0", "the column 'num_inference_steps' must be greater"),
        ("Width", "1,024", "without a thousands separator"),
        ("Width", "100", "100 x 512"),
        ("Seed", "x", "the column 'Seed' must be a whole number"),
    ],
)
def test_a_bad_setting_names_its_column_and_no_flag(tmp_path, column, cell, words):
    (error,) = checked(write(tmp_path / "p.csv", f"prompt;{column}\na desert;{cell}\n"))
    assert error.startswith("bad setting: ")
    assert words in error
    assert repr(column) in error
    assert "--" not in error


NOT_NUMBERS = {
    "a.parquet": parquet(prompt=["a", "b"], cfg=[math.nan, None]),
    "a.jsonl": '{"prompt": "a", "cfg": NaN}\n{"prompt": "b", "cfg": null}\n',
    "a.json": '[{"prompt": "a", "cfg": Infinity}, {"prompt": "b"}]',
    "a.xlsx": workbook([["prompt", "cfg"], ["a", "#DIV/0!"], ["b", None]]),
}


@pytest.mark.parametrize("name", NOT_NUMBERS)
def test_nan_is_no_blank_setting(tmp_path, name):
    path = write(tmp_path / name, NOT_NUMBERS[name])
    failed, blank = checked(path)
    assert failed.startswith("bad setting: the column 'cfg' must be a")
    assert blank is None

    begun_earlier = PromptSource(path, row_settings=True)
    begun_earlier.read_as("0.2.0")
    assert [record.settings for record in begun_earlier] == [(), ()]


def test_nan_where_text_belongs_is_blank_as_pandas_means_it(tmp_path):
    path = write(tmp_path / "p.jsonl", '{"prompt": "a", "negative": NaN, "owner": NaN}\n')
    source = PromptSource(path, row_settings=True, keep_columns=["owner"])
    assert [(record.settings, record.kept) for record in source] == [((), (None,))]
    assert source.remarks == ["NaN in the column 'negative' was read as blank"]
