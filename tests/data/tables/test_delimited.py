import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prcwm.data.prompts import PromptSource
from prcwm.errors import InputError
from tests.support.files import texts, triples, write

HEADER = ["id", "prompt", "message"]
ROWS = [
    ["007", 'a café, with "neon" signs', "ann"],
    ["1e5", "two lines\nof text; really", ""],
    ["NA", "text", "bob"],
]
EXPECTED = [(i, prompt, message.encode() or None) for i, prompt, message in ROWS]


def table(rows=(HEADER, *ROWS), **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return buffer.getvalue()


VARIANTS = {
    "clean": table(),
    "semicolons": table(delimiter=";"),
    "tabs": table(delimiter="\t"),
    "pipes": table(delimiter="|"),
    "quote-all": table(quoting=csv.QUOTE_ALL),
    "crlf": table().replace("\n", "\r\n"),
    "doubled-line-ends": table(lineterminator="\r\r\n"),
    "bom-before-a-quote": table(quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "excel-unicode-text": table(delimiter="\t").encode("utf-16"),
    "cp1252-semicolons": table(delimiter=";").encode("cp1252"),
    "no-break-spaces": table().replace(" ", "\xa0"),
    "header-case": table([["ID", "Prompt ", "MESSAGE"], *ROWS]),
    "other-names": table([["uid", "Caption", "message"], *ROWS]),
    "title": "Spring campaign, draft 2\n\n" + table(delimiter=";"),
    "title-like-a-header": "Prompts\n" + table(),
    "padded-title": "Prompts,,\n,,\n" + table(),
    "export-details": "Exported by,ann\nText,final\n" + table(),
    "group-names": table([["Row", "Content", ""], HEADER, *ROWS]),
    "sep-line": "sep=;\n" + table(delimiter=";"),
    "blank-rows": table([HEADER, [], ROWS[0], ["", "", ""], ["  "], *ROWS[1:], [], []]),
    "column-order": table([row[::-1] for row in (HEADER, *ROWS)]),
    "trailing-separator": table([[*row, ""] for row in (HEADER, *ROWS)]),
    "pandas-index": table([["", *HEADER], *([str(n), *row] for n, row in enumerate(ROWS))]),
    "short-row": table([HEADER, ROWS[0], ROWS[1][:2], ROWS[2]]),
    "padded-cells": table([HEADER, *([f" {cell} " for cell in row] for row in ROWS)]),
    "space-after-separator": table(delimiter="\a", quoting=csv.QUOTE_ALL).replace("\a", ", "),
    "two-files-joined": table([HEADER, ROWS[0], HEADER, *ROWS[1:]]),
    "code-fence": f"```csv\n{table()}```\n",
}


@pytest.mark.parametrize("name", ["p.csv", "p.TSV"])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.filterwarnings("ignore:.*was read as cp1252")
@pytest.mark.filterwarnings("ignore:.*row 3 is short")
def test_a_variant_gives_what_the_clean_file_gives(tmp_path, variant, name):
    assert triples(write(tmp_path / name, VARIANTS[variant])) == EXPECTED


@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(
    prompts=st.lists(st.text('a,;"\n| ', max_size=8).map("x{}".format), min_size=1, max_size=4),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    numbered=st.booleans(),
)
def test_whatever_the_csv_module_writes_comes_back(
    tmp_path_factory, prompts, delimiter, quoting, numbered
):
    rows = [["id", "prompt"], *enumerate(prompts)] if numbered else [["prompt"], *zip(prompts)]
    content = table(rows, delimiter=delimiter, quoting=quoting)
    assert texts(write(tmp_path_factory.getbasetemp() / "written.csv", content)) == prompts


def test_quotes_that_do_not_enclose_a_cell_are_text(tmp_path):
    prompts = ['"OPEN" on a sign', '"never closed', "a dog", 'a nail of 5"', 'say "hi"']
    content = "Prompt\tKind\n" + "".join(f"{prompt}\tx\n" for prompt in prompts)
    assert texts(write(tmp_path / "p.tsv", content)) == prompts


def test_a_quoted_tab_stays_in_its_cell(tmp_path):
    assert texts(write(tmp_path / "p.tsv", 'id\tprompt\n1\t"a\tb"\n')) == ["a\tb"]


def test_one_column_keeps_its_unquoted_commas(tmp_path):
    content = 'Prompts\n\nprompt\na cat, oil; 4k\ntext\n"a dog, ink"\n'
    assert texts(write(tmp_path / "p.csv", content)) == ["a cat, oil; 4k", "text", "a dog, ink"]


@pytest.mark.parametrize("header", ["id,prompt", "id,prompt,"])
def test_a_row_with_too_many_cells_is_an_error_row_and_not_a_cut_prompt(tmp_path, header):
    path = write(tmp_path / "p.csv", f"{header}\n1,a dog\n2,a cat, in oil\n3,a fox\n")
    records = list(PromptSource(path))
    assert [record.prompt for record in records] == ["a dog", "", "a fox"]
    assert records[1].error.startswith("bad row: row 3 of p.csv has 3 cells under 2 columns")


def test_a_data_row_is_not_taken_for_the_header(tmp_path):
    path = write(tmp_path / "p.csv", "idea,kind\na sign,text\na dog,animal\n")
    with pytest.raises(InputError, match=r"'idea', 'kind'.*--prompt-column"):
        texts(path)
    assert texts(path, prompt_column="IDEA") == ["a sign", "a dog"]


def test_rival_columns_are_listed(tmp_path):
    path = write(tmp_path / "p.csv", "n,Prompt,caption\n1,a,b\n")
    with pytest.raises(InputError, match=r"could be 'Prompt' or 'caption'. Columns found: 'n'"):
        texts(path)
    assert triples(path, prompt_column="caption", id_column="n") == [("1", "b", None)]


def test_a_chosen_column_must_exist(tmp_path):
    with pytest.raises(InputError, match=r"no column is called 'owner'.*--message-column"):
        texts(write(tmp_path / "p.csv", table()), message_column="owner")


@pytest.mark.filterwarnings("ignore:.*each whole line is a prompt")
def test_a_txt_file_is_a_table_only_under_a_tabbed_header(tmp_path):
    assert triples(write(tmp_path / "a.txt", VARIANTS["excel-unicode-text"])) == EXPECTED
    assert texts(write(tmp_path / "b.txt", "text, in neon\na\tb\n")) == ["text, in neon", "a\tb"]
