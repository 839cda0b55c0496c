import pytest

from prcwm.data.listing import list_files
from prcwm.data.locations import Location
from prcwm.errors import InputError
from tests.support.files import write

FILES = ["a.png", "b.jpg", "day 1/c.png", "day 2/deep/d.png", "e[1].png"]


@pytest.fixture
def folder(tmp_path):
    for name in FILES:
        write(tmp_path / "trials [2024]" / name, "x")
    return tmp_path / "trials [2024]"


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("", FILES),
        ("*.png", ["a.png", "e[1].png"]),
        ("**/*.png", ["a.png", "day 1/c.png", "day 2/deep/d.png", "e[1].png"]),
        ("day ?/*.png", ["day 1/c.png"]),
        ("day*", ["day 1/c.png", "day 2/deep/d.png"]),
        ("[ab].*", ["a.png", "b.jpg"]),
        ("e[1].png", ["e[1].png"]),
    ],
)
def test_globs_match_as_in_a_shell_and_real_names_stay_literal(folder, pattern, names):
    assert [file.name for file in list_files(Location.parse(folder / pattern))] == names


@pytest.mark.parametrize(
    ("pattern", "complaint"),
    [("*.gif", "no file matches"), ("gone/*", "no file matches"), ("../gone", "does not exist")],
)
def test_nothing_there_is_refused(folder, pattern, complaint):
    with pytest.raises(InputError, match=complaint):
        list(list_files(Location.parse(folder / pattern)))
