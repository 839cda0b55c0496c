import random
from bisect import bisect
from itertools import islice

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.support.listing_server import listing_server
from prcwm.data.locations import Location, paging
from prcwm.data.locations.paging import Page, list_objects
from prcwm.errors import StorageError
from tests.support.s3 import AWKWARD_NAMES, use_server


@pytest.fixture
def small_pages(monkeypatch):
    for name, value in {"_PAGE": 5, "_FIRST_PAGE": 2, "_KEYS_AHEAD": 40, "_THREADS": 8}.items():
        monkeypatch.setattr(paging, name, value)


def listed(keys, honours_start=True):
    asked = []

    def fetch(most, start):
        asked.append(start)
        first = bisect(keys, start.after) if start.after and honours_start else 0
        first = int(start.token or first)
        end = first + most
        return Page([(key, 0, "") for key in keys[first:end]], str(end) * (end < len(keys)))

    return [key for key, _, _ in list_objects(fetch, "p/")], asked


def test_every_key_comes_once_and_in_order(small_pages):
    @settings(derandomize=True, deadline=None, max_examples=60)
    @given(st.sets(st.text("019aZz/.é日 ", max_size=5), min_size=15, max_size=150), st.booleans())
    def check(names, honours_start):
        keys = sorted(f"p/{name}" for name in names)
        assert listed(keys, honours_start)[0] == keys

    check()


def test_a_store_that_does_not_sort_is_listed_serially_or_refused(small_pages):
    keys = [f"p/{n:03}" for n in range(100)]
    shuffled = random.Random(0).sample(keys, len(keys))
    found, asked = listed(shuffled)
    assert found == shuffled and not any(start.after for start in asked)
    with pytest.raises(StorageError, match="PRCWM_LIST_THREADS=1"):
        listed(keys[:20] + keys[:19:-1])


def test_real_servers_give_the_same_in_parallel(s3, small_pages):
    names = [*AWKWARD_NAMES, *(f"{n % 4}{sep}{n:02}" for n in range(10) for sep in "/.-")]
    for name in names:
        (s3 / name).write_bytes(b"x")
    entries = list(s3.walk())
    assert sorted(entry.relative for entry in entries) == sorted(names)
    assert {(entry.size, entry.version) for entry in entries} == {(1, (s3 / "0/00").stat().version)}


def test_only_a_window_is_fetched_ahead_of_the_reader(monkeypatch):
    monkeypatch.setattr(paging, "_KEYS_AHEAD", 2000)
    monkeypatch.setenv("PRCWM_LIST_THREADS", "4")
    keys = [f"in/{n:06} +%.png" for n in range(60_000)]
    with listing_server(keys) as server:
        use_server(server.variables, monkeypatch)
        walk = Location.parse("s3://bucket/in").walk()
        assert [entry.location.key for entry in islice(walk, 9000)] == keys[:9000]
        assert 9 < server.listings < 45
