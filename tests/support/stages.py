"""A toy job for the engine's tests, and a wrapper that makes any stage misbehave."""

import hashlib
import os
import signal
import time
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from prcwm.data.locations import Location
from prcwm.data.source import ListSource
from prcwm.engine.job import Job, Needs, Stage
from prcwm.engine.manifest import Manifest
from prcwm.engine.parts import Receipt, list_parts
from prcwm.engine.plan import SpooledPlan
from prcwm.errors import ModelError, RowError, StorageError
from prcwm.progress import tick


@dataclass(frozen=True)
class Number:
    id: str
    size: int = 0
    group: object = None
    location: Location | None = None

    @property
    def fingerprint(self):
        return self.id


def numbers(count):
    return [Number(str(n)) for n in range(count)]


@dataclass
class Digest(Stage):
    """Hashes each id with the job's nonce, and notes which process did it."""

    nonce: str = ""
    pause: float = 0.0
    loads: int = 0
    schema = pa.schema(
        [(name, pa.string()) for name in ("id", "status", "error", "digest", "threads")]
        + [(name, pa.int64()) for name in ("pid", "loads", "batch")]
    )

    def load(self):
        self.loads += 1

    def process(self, inputs):
        time.sleep(self.pause)
        seen = {"pid": os.getpid(), "loads": self.loads, "batch": len(inputs)}
        seen["threads"] = os.environ.get("OMP_NUM_THREADS")
        return [{"digest": digest(self.nonce, item.id), **seen} for item in inputs]

    def rows(self, item, result):
        return [result]

    def counts(self, row):
        return ["even"] if int(row["id"]) % 2 == 0 else []

    def harmless_input(self):
        return Number("harmless")


class Slow(Digest):
    """Spends its pause in many steps, as a sampler does."""

    def process(self, inputs):
        for _ in range(20):
            time.sleep(self.pause / 20)
            tick()
        return Digest(self.nonce).process(inputs)


def digest(nonce, identifier):
    return hashlib.sha256(f"{nonce}/{identifier}".encode()).hexdigest()


@dataclass
class Faulty:
    """Wraps a stage. `faults` maps an id, "load", "reload" or "*" to what then happens.

    A fault that ends in " once" leaves a file in `marks`, with the process id, and is then spent.
    """

    inner: Stage
    faults: dict = field(default_factory=dict)
    marks: Path | None = None

    def __getattr__(self, name):
        if name.startswith("__") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    def load(self):
        self._meet("load")
        if "reload" in self.faults and any(self.marks.glob("[0-9]*")):  # after a row's fault
            self._meet("reload")
        self.inner.load()

    def process(self, inputs):
        for value in inputs:
            self._meet("*")
            self._meet(value[0])
        return self.inner.process([value for _, value in inputs])

    def read(self, items):
        for item, value in zip(items, self.inner.read(items), strict=True):
            yield value if isinstance(value, RowError) else (item.id, value)

    def harmless_input(self):
        return "harmless", self.inner.harmless_input()

    def _meet(self, name):
        fault = self.faults.get(name, "")
        if fault.endswith(" once"):
            mark = self.marks / name.replace("/", "_")
            if mark.exists():
                return
            Location.parse(mark).write_bytes(str(os.getpid()).encode())
        match fault.removesuffix(" once"):
            case "die":
                os.kill(os.getpid(), signal.SIGKILL)
            case "hang":
                time.sleep(3600)
            case "wait":  # until the test lets go
                (self.marks / f"waiting-{os.getpid()}").touch()
                wait_until((self.marks / "go").exists)
            case "raise":
                raise ZeroDivisionError("a bug")
            case "refuse":
                raise RowError("bad row: refused")
            case "no model":
                raise ModelError("no such model")
            case "outage":
                raise StorageError("the store is down")
            case "exhaust":
                raise RuntimeError("CUDA out of memory. Tried to allocate 2 GiB")


def toy_job(output, items, faults=None, marks=None, pause=0.0, **fields):
    return Job(
        name=fields.pop("name", "toy"),
        source=ListSource(numbers(items)) if isinstance(items, int) else items,
        output=Location.parse(output),
        stage=lambda manifest: Faulty(Digest(manifest.nonce, pause), faults or {}, marks),
        needs=fields.pop("needs", Needs(batch_size=2)),
        **fields,
    )


def begin(output, inputs, shard_rows):
    """Put a manifest there, as a driver would."""
    with closing(SpooledPlan(numbers(inputs), shard_rows)) as plan:
        return Manifest.new("toy", {}, "", plan).claim(output)


def receipt_for(manifest, shard, **facts):
    size = manifest.shard_rows
    usual = {"errors": {}, "counts": {}, "started": 0, "finished": 1}
    return Receipt(manifest.identity, shard, size, size, **usual | facts)


def assert_whole(output, count, but=()):
    """Every id is there once, with what an undisturbed run gives it. Returns the rows."""
    rows, nonce = read_rows(output), Manifest.read(Location.parse(output)).nonce
    expected = [(i, None if i in but else digest(nonce, i)) for i in map(str, range(count))]
    assert [(row["id"], row["digest"]) for row in rows] == expected
    return rows


def read_rows(output):
    parts = list_parts(Location.parse(output)).values()
    tables = (pq.read_table(pa.BufferReader(part.read_bytes())) for part in parts)
    return [row for table in tables for row in table.to_pylist()]


def waiting(marks):
    """The ids of the processes that have met a "wait"."""
    return [int(mark.name.removeprefix("waiting-")) for mark in marks.glob("waiting-*")]


def wait_until(condition, process=None):
    """`process` is the one that should bring the condition about."""
    limit = time.monotonic() + 300
    while not (value := condition()):
        assert time.monotonic() < limit, "waited in vain"
        assert process is None or process.poll() is None, "the process has ended"
        time.sleep(0.1)
    return value
