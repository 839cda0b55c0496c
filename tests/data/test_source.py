import tracemalloc

import pytest

from prcwm.data import source
from prcwm.data.prompts import PromptSource
from prcwm.errors import InputError
from tests.support.files import triples, write


def numbered(path, ids):
    return write(path, "id,prompt\n" + "".join(f"{identifier},a dog\n" for identifier in ids))


def test_duplicate_ids_are_refused_with_a_way_out(tmp_path):
    path = numbered(tmp_path / "p.csv", ["7", "007", "8", "007"])
    with pytest.raises(InputError, match=r"duplicate id '007'.*inputs 2 and 4.*--id-column"):
        triples(path)
    assert [row[0] for row in triples(path, id_column="")] == [f"00000{n}" for n in range(4)]


def test_a_limit_checks_just_the_rows_within_it(tmp_path):
    path = numbered(tmp_path / "p.csv", "abbc")
    assert [record.id for record in PromptSource(path, limit=2)] == ["a", "b"]
    with pytest.raises(InputError, match="duplicate id 'b'"):
        list(PromptSource(path, limit=3))


@pytest.mark.parametrize(("first", "second"), [(0, 1), (3, 700), (64, 1000), (999, 1000)])
def test_a_duplicate_is_found_across_spilled_runs(tmp_path, monkeypatch, first, second):
    monkeypatch.setattr(source, "_RUN_LENGTH", 64)
    ids = list(range(1001))
    assert len(triples(numbered(tmp_path / "p.csv", ids))) == 1001
    ids[second] = first
    with pytest.raises(InputError, match=f"inputs {first + 1} and {second + 1} "):
        triples(numbered(tmp_path / "p.csv", ids))


def test_equal_hashes_of_different_ids_are_no_duplicates(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "hash", len, raising=False)
    assert len(triples(numbered(tmp_path / "p.csv", "abc"))) == 3


def test_a_second_pass_gives_the_same_items_and_counts(tmp_path):
    prompts = PromptSource(write(tmp_path / "p.csv", "Title\nid,prompt\n1,a\n"))
    assert list(prompts) == list(prompts)
    assert prompts.skipped == {"rows above the header": 1}


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_RUN_LENGTH", 512)
    monkeypatch.setattr("prcwm.data.tables.text._BLOCK_BYTES", 4096)

    def peak(rows):
        prompts = PromptSource(numbered(tmp_path / "p.csv", range(rows)))
        tracemalloc.start()
        try:
            assert sum(1 for _ in prompts) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(3_000) * 1.5 > peak(30_000)


@pytest.mark.parametrize(("version", "rows"), [("0.1.0", 2), ("0.2.0", 1), ("0.10.0", 1)])
def test_an_input_is_read_as_an_earlier_version_read_it(tmp_path, version, rows):
    prompts = PromptSource(write(tmp_path / "p.txt", "id,prompt\n1,a dog\n"))
    prompts.read_as(version)
    assert len(list(prompts)) == rows
