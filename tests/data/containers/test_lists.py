import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.files import causes, write
from tests.support.pictures import png, tar_of


@pytest.fixture
def folder(tmp_path):
    write(tmp_path / "set/a, b.png", png())
    write(tmp_path / "elsewhere/c d.png", png())
    write(tmp_path / "set/shard.tar", tar_of([("e.png", png())]))
    return tmp_path


def test_each_entry_gets_a_row(folder, monkeypatch):
    monkeypatch.chdir(folder)
    other = folder / "elsewhere/c d.png"
    expected = {
        "a, b.png": None,
        "elsewhere/c d.png": None,
        "../elsewhere/c d.png": None,
        str(other): None,
        other.as_uri(): None,
        "gone.png": "missing",
        "../elsewhere": "missing",
        "a, b.png/below.png": "missing",
        "http://127.0.0.1/a.png": "web address",
        "nul\0.png": "bad row",
        "x" * 300: "bad row",
    }
    path = write(folder / "set/list.txt", "\r\n".join([*expected, "", "shard.tar"]))
    assert causes(path) == {**expected, "shard.tar/e.png": None}


def test_a_table_gives_the_ids(folder):
    path = write(folder / "set/list.csv", "ID;File name\n007;a, b.png\n008;\n")
    assert causes(path) == {"007": None, "008": "bad row"}
    pq.write_table(pa.table({"n": [7], "where": ["a, b.png"]}), folder / "set/list.parquet")
    assert causes(folder / "set/list.parquet", image_column="where", id_column="n") == {"7": None}


def test_a_table_with_old_mac_line_ends(folder):
    path = write(folder / "set/list.csv", 'id,path\r1,"a, b.png"\r')
    assert causes(path) == {"1": None}
