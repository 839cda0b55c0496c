"""What every location promises: on a disk, on each cloud's emulator, and on odd S3 stores."""

import hashlib
import pickle
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from threading import Barrier

import pytest

from prcwm.data.locations import Location, S3Location, azure, gcs, objects, paging
from prcwm.errors import InputError, StorageError
from tests.support.s3 import AWKWARD_NAMES
from tests.support.s3_variants import OneAtATime
from tests.support.stores import CLOUDS, STORES, on, relayed

WRITERS = 16
# These refuse a second writer themselves. The others leave a race, which docs/storage.md describes.
GUARDED = (*STORES, "directory bucket")
everywhere = on(*STORES, "rclone")
on_odd_stores_too = on(*GUARDED, "rclone", "no conditions")


@pytest.fixture
def large(tmp_path, monkeypatch):
    """Makes files that go up in parts on every cloud."""
    monkeypatch.setattr(objects, "PART_BYTES", 5 * 2**20)  # the least that S3 takes
    monkeypatch.setattr(azure, "_BLOCK_BYTES", 5 * 2**20)
    monkeypatch.setattr(gcs, "_CHUNK_BYTES", 5 * 2**20)

    def file(seed):
        path = tmp_path / f"large-{seed}"
        path.write_bytes(random.Random(seed).randbytes(9 * 2**20))
        return path

    return file


@pytest.fixture
def atomic(store, monkeypatch):
    """moto tests a write's condition and stores it in two steps, where S3 takes one."""
    is_moto = isinstance(store, S3Location)
    with relayed(store, monkeypatch, OneAtATime) if is_moto else nullcontext():
        yield


def race(write, writers):
    """Calls `write(number)` in many threads at once. Gives the numbers that were not refused."""

    def wins(number):
        try:
            write(number)
        except FileExistsError:
            return False
        return True

    with ThreadPoolExecutor(writers) as threads:
        return [number for number, won in enumerate(threads.map(wins, range(writers))) if won]


def let_all_look_first(file, writers, monkeypatch):
    """Every writer finds the name free, so that only the store can refuse them."""
    together, stat = Barrier(writers), type(file).stat

    def stat_and_wait(location):
        entry = stat(location)
        together.wait(60)
        return entry

    monkeypatch.setattr(type(file), "stat", stat_and_wait)


@on_odd_stores_too
def test_a_file_reads_back_whole_and_in_ranges(store):
    file = store / "a/b.bin"
    file.write_bytes(b"0123456789")
    assert pickle.loads(pickle.dumps(file)).read_bytes() == b"0123456789"
    assert file.read_bytes(3, 4) == b"3456" and file.read_bytes(0, 1) == b"0"
    assert file.read_bytes(8, 100) == file.read_bytes(8) == b"89"
    assert file.read_bytes(10, 5) == file.read_bytes(2, 0) == file.read_bytes(99) == b""
    assert (file.name, file.parent, file.stat().size) == ("b.bin", store / "a", 10)
    assert file.parent.is_dir() and not file.is_dir() and file.parent.stat() is None


@everywhere
def test_an_empty_file_is_a_file_until_it_is_deleted(store):
    file = store / "_SUCCESS"
    file.write_bytes(b"")
    with file.open() as opened:
        assert file.read_bytes() == file.read_bytes(0, 1) == opened.read() == b""
    assert [(entry.relative, entry.size) for entry in store.walk()] == [("_SUCCESS", 0)]
    file.delete()
    assert file.stat() is None


@everywhere
def test_an_open_file_seeks_like_bytes(store):
    rng = random.Random(0)
    data = rng.randbytes(400_000)
    (store / "f").write_bytes(data)
    with (store / "f").open() as file:
        for _ in range(20):
            start, length = rng.randrange(len(data)), rng.choice([1, 999, 150_000])
            file.seek(start)
            assert file.read(length) == data[start : start + length]
        file.seek(-5, 2)
        assert file.read() == data[-5:]


@everywhere
def test_what_is_not_there(store):
    assert (store / "no").stat() is None
    assert list(store.walk()) == [] and not store.is_dir()
    (store / "no").delete()
    for read in ((store / "no").read_bytes, (store / "no").open):
        with pytest.raises(FileNotFoundError):
            read()


@on_odd_stores_too
def test_a_write_that_may_not_replace_keeps_the_first(store):
    (store / "f").write_bytes(b"first", overwrite=False)
    with pytest.raises(FileExistsError):
        (store / "f").write_bytes(b"second", overwrite=False)
    assert (store / "f").read_bytes() == b"first"
    assert [entry.relative for entry in store.walk()] == ["f"]


@pytest.mark.usefixtures("atomic")
@on(*GUARDED)
def test_of_sixteen_racing_writers_exactly_one_wins(store, monkeypatch):
    contents = [bytes([number]) * 10_000 for number in range(WRITERS)]
    file = store / "part"
    let_all_look_first(file, WRITERS, monkeypatch)
    winners = race(lambda n: file.write_bytes(contents[n], overwrite=False), WRITERS)
    assert [contents[number] for number in winners] == [file.read_bytes()]
    assert [entry.relative for entry in store.walk()] == ["part"]


@on("no conditions", "rclone")
def test_where_racing_writers_are_not_refused_one_of_them_stands_whole(store, monkeypatch):
    contents = [bytes([number]) * 10_000 for number in range(WRITERS)]
    file = store / "part"
    let_all_look_first(file, WRITERS, monkeypatch)
    winners = race(lambda n: file.write_bytes(contents[n], overwrite=False), WRITERS)
    assert file.read_bytes() in [contents[number] for number in winners]


@pytest.mark.slow
@pytest.mark.faults
@on_odd_stores_too
def test_a_large_file_goes_up_whole_and_is_not_replaced(store, large):
    (store / "f").write_file(first := large(1), overwrite=False)
    with pytest.raises(FileExistsError):
        (store / "f").write_file(large(2), overwrite=False)
    assert (store / "f").read_bytes() == first.read_bytes()


@pytest.mark.slow
@pytest.mark.faults
@pytest.mark.usefixtures("atomic")
@on("disk", "moto", "azurite")  # fake-gcs-server ignores the condition of a large upload
def test_racing_writers_of_large_files_do_not_mix_their_parts(store, large, monkeypatch):
    sources = [large(number) for number in range(3)]
    file = store / "f"
    let_all_look_first(file, len(sources), monkeypatch)
    (winner,) = race(lambda n: file.write_file(sources[n], overwrite=False), len(sources))
    assert file.read_bytes() == sources[winner].read_bytes()


@on_odd_stores_too
def test_a_listing_and_a_look_give_one_version(store):
    (store / "f").write_bytes(b"first")
    (listed,) = store.walk()
    assert listed.version and listed.version == (store / "f").stat().version


@on(*CLOUDS)
def test_a_version_follows_the_content_and_is_the_same_on_every_cloud(store):
    for content in (b"first", b"other", b"first"):
        (store / "f").write_bytes(content)
        assert (store / "f").stat().version == hashlib.md5(content).hexdigest()


@on(*CLOUDS)
def test_an_object_replaced_under_a_reader_is_noticed(store):
    (store / "f").write_bytes(b"first")
    with (store / "f").open() as file:
        (store / "f").write_bytes(b"other")
        with pytest.raises(StorageError, match="changed"):
            file.read()


@everywhere
def test_awkward_names_survive_listing_and_parsing(store):
    # Azure would take a backslash for a slash; test_azure.py has that.
    names = [n for n in AWKWARD_NAMES if "\\" not in n or not str(store).startswith("az:")]
    for name in names:
        (store / name).write_bytes(name.encode())
    (store.parent / f"{store.name}-sibling/f").write_bytes(b"shares the prefix")
    found = {e.relative: Location.parse(str(e.location)).read_bytes() for e in store.walk()}
    assert found == {name: name.encode() for name in names}


@on(*GUARDED, "rclone")
def test_a_listing_of_many_pages_is_whole_and_ordered(store, monkeypatch):
    monkeypatch.setattr(azure, "_PAGE", 5)
    for name, value in {"_PAGE": 5, "_FIRST_PAGE": 2, "_THREADS": 4}.items():
        monkeypatch.setattr(paging, name, value)
    names = [f"{n % 3}/{n:02} +%&é.png" for n in range(24)]
    for name in names:
        (store / name).write_bytes(b"x")
    assert [entry.relative for entry in store.walk()] == sorted(names)


@pytest.mark.slow
@on(*STORES, "rclone")
def test_a_listing_of_more_than_one_full_page_is_whole_and_ordered(store):
    names = [f"{n % 3}/{n:04} +%&é.png" for n in range(1010)]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda name: (store / name).write_bytes(b"x"), names))
    assert [entry.relative for entry in store.walk()] == sorted(names)


@on(*CLOUDS)
@pytest.mark.parametrize("name", ["x" * 1100, "\udce9.png"], ids=["long", "not UTF-8"])
def test_a_name_that_no_object_can_have_is_missing_and_is_not_written(store, name):
    assert (store / name).stat() is None
    with pytest.raises(StorageError, match="will not take the name"):
        (store / name).write_bytes(b"x")


@on(*CLOUDS)
def test_a_missing_bucket_is_named(store):
    elsewhere = type(store)("no-such-bucket", "x")
    for call in (lambda: list(elsewhere.walk()), lambda: elsewhere.write_bytes(b"x")):
        with pytest.raises(StorageError, match=r"(bucket|container) of .* does not exist"):
            call()


@pytest.mark.parametrize(
    "text", ["", "s3://", "s3:///key", "gs://", "az:///x", "az://c@account/x", "ftp://h/x", "a\0b"]
)
def test_what_is_no_location_is_refused(text):
    with pytest.raises(InputError):
        Location.parse(text)


def test_one_name_on_two_clouds_is_two_locations():
    urls = [f"{scheme}://bucket/a" for scheme in ("s3", "gs", "az")]
    assert sorted(map(str, {Location.parse(url) for url in urls})) == sorted(urls)


def test_a_relative_path_is_fixed_when_parsed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Location.parse("out") == Location.parse(f"file://{tmp_path}/out")
