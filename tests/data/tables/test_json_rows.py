import json

import pandas as pd
import pytest

from prcwm.data.prompts import PromptSource
from prcwm.errors import InputError
from tests.support.files import texts, triples, write

RECORDS = [{"id": "007", "prompt": "a café 🦊", "message": "ann"}, {"id": "8", "prompt": "a\nfox"}]
EXPECTED = [("007", "a café 🦊", b"ann"), ("8", "a\nfox", None)]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
FRAME = pd.DataFrame(RECORDS)

VARIANTS = {
    "lines": LINES,
    "escapes": "\n".join(map(json.dumps, RECORDS)),
    "bom-crlf": LINES.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "utf16": LINES.encode("utf-16"),
    "key-case": LINES.replace('"prompt"', '"Prompt"').replace('"id"', '"ID"'),
    "commas": LINES.replace("\n", ",\n"),
    "indented-records": "".join(json.dumps(record, indent=2) + "\n" for record in RECORDS),
    "array": json.dumps(RECORDS),
    "indented-array": json.dumps(RECORDS, indent=2),
    "trailing-comma": json.dumps(RECORDS)[:-1] + ",]",
    "wrapped": json.dumps({"version": 2, "tags": ["x"], "data": RECORDS}, indent=1),
    "wrapped-as-prompts": json.dumps({"prompts": RECORDS}, indent=1),
    "by-id": json.dumps({r["id"]: {k: r[k] for k in r if k != "id"} for r in RECORDS}, indent=1),
    "pandas-columns": FRAME.to_json(indent=1),
    "pandas-lists": json.dumps(FRAME.to_dict("list"), indent=1),
}


@pytest.mark.parametrize("name", ["p.json", "p.jsonl", "p"])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.filterwarnings("ignore:.*each key was read as an id")
def test_a_layout_gives_the_same_records_under_any_extension(tmp_path, variant, name):
    assert triples(write(tmp_path / name, VARIANTS[variant])) == EXPECTED


@pytest.mark.parametrize(
    "content", ['["a", "b"]', '{"prompts": ["a", "b"]}', '{"x": "a", "y": "b"}', '"a"\n"b"\n']
)
@pytest.mark.filterwarnings("ignore:.*each key was read as an id")
def test_bare_strings_are_prompts(tmp_path, content):
    assert texts(write(tmp_path / "p.json", content)) == ["a", "b"]


def test_a_single_record_is_one_prompt(tmp_path):
    content = '{"id": 1, "prompt": "a dog", "tags": ["x", "y"]}'
    assert triples(write(tmp_path / "p.json", content)) == [("1", "a dog", None)]


def test_numbers_keep_their_spelling(tmp_path):
    content = '{"id": 1.10, "text": 42}\n{"id": 12345678901234567890, "text": "b"}\n'
    expected = [("1.10", "42", None), ("12345678901234567890", "b", None)]
    assert triples(write(tmp_path / "p.jsonl", content)) == expected


def test_a_key_that_first_appears_late_is_found(tmp_path):
    content = '{"prompt": "a"}\n' * 2000 + '{"prompt": "b", "message": "late"}\n'
    assert triples(write(tmp_path / "p.jsonl", content))[-1] == ("002000", "b", b"late")


def test_values_may_straddle_blocks(tmp_path):
    records = [{"id": 10**12 + n, "prompt": f'\\"{n}" ' * 30 + "é"} for n in range(4000)]
    expected = [(str(r["id"]), r["prompt"], None) for r in records]
    assert triples(write(tmp_path / "p.json", json.dumps(records))) == expected


def test_bad_lines_are_error_rows(tmp_path):
    lines = ['{"prompt": "a"}', '{"prompt": "cut', '{"prompt": ["x"]}', '{"n": 1}', "[" * 9999]
    records = list(PromptSource(write(tmp_path / "p.jsonl", "\n".join([*lines, '"b"']))))
    assert [record.prompt for record in records] == ["a", "", "", "", "", "b"]
    assert records[1].error.startswith("bad row: row 2 of p.jsonl is not valid JSON")
    assert records[3].error.startswith("no prompt: row 4")


def test_half_a_surrogate_pair_can_be_stored(tmp_path):
    assert texts(write(tmp_path / "p.jsonl", '{"prompt": "a \\ud83e"}')) == ["a \\ud83e"]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ('[\n"a",\n"b"\n"c"]', "line 4 cannot be read as JSON"),
        ('[{"prompt": "a"},\n{"prompt": ', "line 2 cannot be read as JSON"),
        ('["a", "b"', "ends early"),
        ("[" * 9999, "nested too deeply"),
        ('[{"idea": "a", "n": 1}]', "Columns found: 'idea', 'n'"),
        ('{"train": [{"text": "a"}], "test": [{"text": "b"}]}', "several lists.*'train', 'test'"),
        ('{"train": ["a"], "test": ["b"]}', "several lists.*'train', 'test'"),
    ],
    ids=range(7),
)
def test_an_unusable_document_is_refused_with_its_cause(tmp_path, content, complaint):
    with pytest.raises(InputError, match=complaint):
        texts(write(tmp_path / "p.json", content))


def test_a_comma_before_the_closing_brace_is_passed_over(tmp_path):
    lines = '{"prompt": "a,",}\n{"prompt": "b, }" , },\n{"prompt": "c,}"}\n'
    assert texts(write(tmp_path / "p.jsonl", lines)) == ["a,", "b, }", "c,}"]
