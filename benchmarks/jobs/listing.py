"""How fast a million objects are listed, and how soon a job starts, at 100 ms a request."""

import hashlib
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from benchmarks.jobs.scale import Copy
from benchmarks.support.listing_server import listing_server
from benchmarks.support.running import Targets, in_own_process
from prcwm.data.images import ImageSource
from prcwm.data.locations import Location
from prcwm.engine.job import Job, Needs
from prcwm.engine.options import RunOptions
from prcwm.engine.run import run_job
from prcwm.engine.session import environment, ray_session

INPUT = "s3://bucket/in"
KEYS = 1_000_000
DELAY = 0.1  # seconds a request
SERIAL_RATE = 1000 / DELAY  # the most keys a second from one request at a time, at S3's page size
MOST_SECONDS = 10  # until the first rows are done


def _hashed(number: int) -> str:
    return hashlib.md5(b"%d" % number).hexdigest()


LAYOUTS: dict[str, Callable[[int], str]] = {
    "flat": lambda n: f"in/{_hashed(n)}.jpg",
    "nested": lambda n: f"in/{2020 + n % 5}/{n % 12 + 1:02}/{n // 60 % 28 + 1:02}/{_hashed(n)}.jpg",
}


def _serve(layout: str, connection: Any) -> None:
    with listing_server(map(LAYOUTS[layout], range(KEYS)), DELAY) as server:
        connection.send(server.variables)
        connection.recv()


@contextmanager
def bucket(layout: str) -> Iterator[None]:
    """The stand-in for S3, in a process of its own."""
    own, other = multiprocessing.Pipe()
    server = multiprocessing.get_context("spawn").Process(target=_serve, args=(layout, other))
    server.start()
    try:
        with environment(own.recv()):
            yield
    finally:
        own.send(None)
        server.join()


def keys_a_second(keys: int) -> float:
    location = Location.parse(INPUT)
    location.is_dir()  # so that making the client is not timed
    start = time.perf_counter()
    listed = sum(1 for _ in ImageSource(location, limit=keys))
    assert listed == keys
    return keys / (time.perf_counter() - start)


def seconds_to_first_shard(output: str) -> float:
    """Until a worker has done its first rows, on a Ray that is running. The job is then stopped."""
    start = time.perf_counter()
    seconds = 0.0
    before = None

    def progress(done: int, _: int) -> None:
        nonlocal seconds, before
        before = done if before is None else before
        if done > before:
            seconds = time.perf_counter() - start
            raise KeyboardInterrupt

    job = Job("copy", ImageSource(INPUT), Location.parse(output), lambda _: Copy(), needs=Needs())
    with suppress(KeyboardInterrupt):
        run_job(job, RunOptions(workers=1, progress=progress))
    return seconds


def measure_listing() -> Targets:
    targets = {}
    for layout in LAYOUTS:
        with bucket(layout), tempfile.TemporaryDirectory() as output:
            rate, _ = in_own_process(keys_a_second, KEYS)
            started = time.perf_counter()
            with ray_session():
                ray_seconds = time.perf_counter() - started
                first = seconds_to_first_shard(output)
                again = seconds_to_first_shard(output)
        print(f"{layout}: {rate:,.0f} keys a second; Ray took {ray_seconds:.1f} s to start")
        print(f"  first rows after {first:.1f} s, and on a rerun {again:.1f} s")
        targets[f"{layout}: faster than one request at a time can be"] = rate > SERIAL_RATE
        targets[f"{layout}: the first shard within {MOST_SECONDS} s"] = 0 < first <= MOST_SECONDS
    return targets
