"""An entry of a list finds its file however it is spelled, or its error names the cause."""

import os
import subprocess
import sys

import pytest

from prcwm.data.images import ImageSource
from tests.data.containers.test_tables import A, B, contents
from tests.support.files import loaded, parquet, write
from tests.support.pictures import tar_of

COMPOSED, DECOMPOSED = "caf\u00e9.png", "cafe\u0301.png"


@pytest.mark.parametrize(
    ("entry", "file", "remark"),
    [
        ("a.png 0", "a.png", "label"),
        ("my set/a b.png\tgolden retriever", "my set/a b.png", "label"),
        ("a.png,3,0.5", "a.png", "label"),
        ('"a b.png" 1', "a b.png", "label"),
        ("0f3a 1 0", "0f3a", "label"),
        ("7 a.png", "a.png", "label"),
        (f"{'0f' * 16}  a.png", "a.png", "label"),
        (".\\a.png", "a.png", "\\ as /"),
        ("set\\\\a.png 2", "set/a.png", "\\ as /"),
        ('"a.png"', "a.png", "quotes"),
        ("'set\\a.png'", "set/a.png", "quotes"),
        (DECOMPOSED, COMPOSED, "accents"),
        (f"{COMPOSED} 1", DECOMPOSED, "label"),
    ],
)
def test_an_untidy_entry_finds_its_file(tmp_path, entry, file, remark):
    write(tmp_path / file, A)
    source = ImageSource(path := write(tmp_path / "list.txt", entry))
    assert contents(path) == {entry: A}
    assert list(source) and any(remark in each for each in source.remarks)


def test_a_file_that_has_the_very_name_comes_first(tmp_path):
    write(tmp_path / "a.png", A)
    write(tmp_path / "7 a.png", B)
    assert contents(write(tmp_path / "list.txt", "7 a.png\nmy a.png")) == {
        "7 a.png": B,
        "my a.png": "missing",
    }


def test_archives_and_a_datasets_paths_are_found_so_too(tmp_path):
    write(tmp_path / "set/a.tar", tar_of([("a.png", A)]))
    assert contents(write(tmp_path / "list.txt", '"set\\a.tar"')) == {"set/a.tar/a.png": A}
    write(tmp_path / "set/b.png", B)
    cells = [{"bytes": A, "path": None}, {"bytes": None, "path": "set\\b.png"}]
    assert list(contents(write(tmp_path / "t.parquet", parquet(image=cells))).values()) == [A, B]


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("a.png a.png", "several paths"),
        ("C:\\Users\\ann\\a.png", "Windows drive"),
        ('"http://127.0.0.1/a.png"', "web address"),
        ("gone.png 1", "there is no file"),
    ],
)
def test_an_entry_that_finds_no_file_names_the_likely_cause(tmp_path, entry, cause):
    write(tmp_path / "a.png", A)
    assert cause in loaded(write(tmp_path / "list.txt", entry))[entry].error


def test_a_job_of_0_2_keeps_its_rows(tmp_path):
    write(tmp_path / "a.png", A)
    source = ImageSource(write(tmp_path / "list.txt", "a.png 0"))
    source.read_as("0.2.0")
    assert [(ref.size, ref.version) for ref in source] == [(0, "a.png 0")]


def test_an_input_or_a_column_may_be_named_with_either_kind_of_accent(tmp_path):
    write(tmp_path / COMPOSED, A)
    assert list(contents(tmp_path / DECOMPOSED).values()) == [A]
    path = write(tmp_path / "t.csv", f"n,clich\u00e9\n1,{COMPOSED}")
    assert contents(path, image_column="cliche\u0301") == {COMPOSED: A}


def test_accents_in_an_ascii_locale(tmp_path):
    write(tmp_path / COMPOSED, A)
    path = write(tmp_path / "list.txt", f"{COMPOSED}\n{DECOMPOSED}\n{tmp_path / COMPOSED}\n\u72d0")
    program = (
        "import sys; from prcwm.data.images import ImageSource, load_images\n"
        "print([item.error is None for item in load_images(ImageSource(sys.argv[1]))])"
    )
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-c", program, str(path)]
    printed = subprocess.check_output(command, env=os.environ | locale, text=True)
    assert printed == "[True, True, True, False]\n"
