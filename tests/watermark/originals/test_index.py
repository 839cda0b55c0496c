"""The index in storage, and each machine's copy of it."""

import pickle
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from prcwm import InputError, Originals, StorageError
from prcwm.watermark.originals import pieces, shared_index
from prcwm.watermark.originals.entries import ENTRY
from tests.support.originals import (
    INDEXED,
    blotched_parts,
    blotches,
    row_of,
    write_originals,
    write_part,
)
from tests.support.outputs import failed
from tests.support.stores import CLOUDS, on


@pytest.fixture
def output(tmp_path):
    return write_originals(tmp_path / "images", blotched_parts(3))


@pytest.fixture
def indexed(monkeypatch):
    """The names of the parts that were indexed, a piece for each."""
    names, index_part = [], pieces.index_part

    def counting(part):
        names.append(part.location.name)
        return index_part(part)

    monkeypatch.setattr(pieces, "index_part", counting)
    monkeypatch.setattr(pieces, "PARTS_A_PIECE", 1)
    return names


def entries(*outputs):
    (catalogue,) = Originals.open(outputs).catalogues
    return catalogue.index.entries


def pieces_of(output):
    return sorted(output.glob("__index/*/part-*.parquet"))


def test_it_is_built_once_and_stays_good_in_a_copy_of_the_output(output, indexed, tmp_path):
    first = entries(output)
    assert (len(first), len(indexed)) == (9, 3)
    copy = shutil.copytree(output, tmp_path / "copy", copy_function=shutil.copyfile)
    assert entries(output).tobytes() == entries(copy).tobytes() == first.tobytes()
    assert len(indexed) == 3


def test_it_grows_with_new_parts_and_new_outputs(output, indexed, tmp_path):
    entries(output)
    write_part(output, 3, [row_of("late", blotches(50))])
    write_originals(tmp_path / "more", blotched_parts(1))
    assert len(entries(tmp_path / "*")) == 9 + 1 + 3
    assert indexed[3:] == ["part-00003.parquet", "part-00000.parquet"]


def test_a_build_that_was_killed_goes_on_where_it_stopped(output, indexed, monkeypatch):
    store_piece = pieces.store_piece

    def killed_at_the_last(location, rows):
        if len(indexed) == 3:
            raise KeyboardInterrupt
        store_piece(location, rows)

    monkeypatch.setattr(pieces, "store_piece", killed_at_the_last)
    with pytest.raises(KeyboardInterrupt):
        entries(output)
    assert len(entries(output)) == 9
    assert indexed[3:] == ["part-00002.parquet"]


def test_a_part_that_was_replaced_is_indexed_again(output, indexed):
    before = entries(output)
    write_part(output, 1, [row_of(str(n), blotches(100 + n)) for n in range(3, 6)])
    is_changed = (entries(output)["whole"] != before["whole"]).any(axis=1)
    assert is_changed.tolist() == [False] * 3 + [True] * 3 + [False] * 3
    assert indexed[3:] == ["part-00001.parquet"]


def test_rows_that_are_added_to_a_part_during_a_scan_move_no_other_row(output):
    (catalogue,) = Originals.open(output).catalogues
    assert len(catalogue.index.entries) == 9
    write_part(output, 0, [*blotched_parts(1)[0], row_of("late", blotches(50))])
    assert [each.id for each in catalogue.originals([INDEXED])] == list("012345678")
    write_part(output, 0, blotched_parts(1)[0][:1])
    with pytest.raises(InputError, match="has lost rows"):
        list(catalogue.originals([INDEXED]))


def with_other_entries(piece):
    table = pq.read_table(piece)
    zeros = pa.array([bytes(3 * ENTRY.itemsize)])
    pq.write_table(table.set_column(5, table.field("entries"), zeros), piece)


@pytest.mark.parametrize(
    "damage",
    [
        lambda piece: piece.write_bytes(piece.read_bytes()[:-20]),
        lambda piece: piece.write_bytes(b""),
        lambda piece: pq.write_table(pa.table({"other": [1]}), piece),
        with_other_entries,
    ],
    ids=["cut short", "empty", "another table", "other entries"],
)
def test_a_damaged_piece_is_made_again(output, indexed, damage, caplog):
    before = entries(output)
    damage(pieces_of(output)[0])
    assert entries(output).tobytes() == before.tobytes()
    assert len(indexed) == 4
    assert "is damaged" in caplog.text


def test_a_piece_of_a_later_format_is_refused_and_kept(output):
    entries(output)
    (piece,) = pieces_of(output)
    later = {"prcwm": '{"job": "index", "version": 2}'}
    pq.write_table(pq.read_table(piece).replace_schema_metadata(later), piece)
    with pytest.raises(InputError, match="Upgrade prcwm"):
        entries(output)
    assert piece.exists()


def test_a_read_only_outputs_index_is_kept_on_this_machine(output, indexed, caplog):
    (output / "__index").write_text("root can write to any folder, but not below a file")
    assert len(entries(output)) == len(entries(output)) == 9
    assert len(indexed) == 3
    assert "cannot be kept in" in caplog.text


def test_failed_rows_and_lost_images_keep_their_places(tmp_path):
    lost = row_of("lost", blotches(1)) | {"image": None}
    garbled = row_of("garbled", blotches(2)) | {"image": {"bytes": b"no image", "path": None}}
    rows = [failed("a"), lost, garbled, row_of("whole", blotches(3))]
    (catalogue,) = Originals.open(write_originals(tmp_path, [rows])).catalogues
    assert catalogue.index.entries["has_look"].tolist() == [False, False, False, True]
    found = [catalogue.original(number, [INDEXED]) for number in range(4)]
    assert [each and each.id for each in found] == [None, "lost", "garbled", "whole"]
    assert list(catalogue.originals([INDEXED])) == found


def test_it_does_not_depend_on_the_key_or_on_any_noise(tmp_path):
    rows = [[row_of("a", blotches(0), noise_id=noise_id)] for noise_id in (b"one", b"other")]
    rows[1][0]["key_id"] = "another key"
    first, second = entries(write_originals(tmp_path, rows))
    assert first == second


@on(*CLOUDS)
def test_it_lives_in_a_bucket_too(store, indexed):
    output = write_originals(store / "images", blotched_parts(2))
    assert len(entries(output)) == len(entries(output)) == 6
    assert len(indexed) == 2


class TestOnEachMachine:
    @pytest.fixture(autouse=True)
    def cache(self, tmp_path, monkeypatch):
        monkeypatch.setattr(shared_index, "_FEWEST_SHARED", 1)
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        return tmp_path / "cache"

    def test_workers_map_one_copy_and_read_no_piece(self, output, indexed):
        originals = Originals.open(output)
        assert len(originals) == 9
        shutil.rmtree(output / "__index")
        sent = pickle.dumps(originals)
        (catalogue,) = pickle.loads(sent).catalogues
        assert isinstance(catalogue.index.tables["whole"].codes.base, np.memmap)
        assert len(indexed) == 3
        assert catalogue.index.entries["whole"][0].tobytes() not in sent

    def test_a_copy_that_is_damaged_or_stale_is_replaced(self, output, cache):
        before = entries(output).copy()
        for file in sorted(cache.glob("prcwm/originals/*/*")):
            data = file.read_bytes()
            file.write_bytes(damaged := data[:-1] + bytes([data[-1] ^ 1]))
            assert entries(output).tobytes() == before.tobytes()
            assert file.read_bytes() == data != damaged
        write_part(output, 3, [row_of("late", blotches(50))])
        assert len(entries(output)) == 10
        assert len(list(cache.rglob("entries.npy"))) == 1

    def test_a_cache_that_cannot_be_written_is_named(self, output, cache):
        cache.write_text("a file")
        with pytest.raises(StorageError, match="XDG_CACHE_HOME"):
            entries(output)
