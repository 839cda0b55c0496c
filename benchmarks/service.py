"""Credentials and the service: what each adds to a scan.

declarations   the reading of declarations, beside the rest of each unsigned file's scan; a minute
load           `prcwm serve` on loopback and a scan of the same files, in turns.
               Then the service is overloaded, and a worker is killed meanwhile; five minutes
"""

import http.client
import json
import queue
import random
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pyarrow.parquet as pq
from PIL import Image, ImageOps

from benchmarks.support import DATA, FROZEN
from benchmarks.support.bare_scan import BAD_FILE, bare_scan, outcome_of
from benchmarks.support.decoys import decoy_looks, write_decoys
from benchmarks.support.images import photo_uploads, saved
from benchmarks.support.running import Targets, command_line, print_row, run, timed
from prcwm import Key
from prcwm.data.images import ImageRef, ImageSource, decode_image, load_uploads
from prcwm.engine.machine import this_machine
from prcwm.errors import RowError
from prcwm.pipelines.scan_stage import ScanStage
from prcwm.service.policy import MIB, Policy

MODEL = "demo"  # the one for which there are marked images and their originals
DECOYS = 50_000  # in a set this large, no network runs unless an upload looks like an original
DECOY_SOURCES = 50  # pictures


@dataclass(frozen=True)
class Case:
    name: str
    key: Path
    originals: Path | None
    marked: Image.Image  # a picture that it finds

    def stage(self) -> ScanStage:
        return ScanStage(self.key, MODEL, effort="fast", originals=self.originals)

    @property
    def flags(self) -> list[str]:
        originals = ["--originals", str(self.originals)] if self.originals else []
        return ["--key", str(self.key), "--model", MODEL, *originals]


def robust_case() -> Case:
    marked = decode_image((FROZEN / "key-v2-image.png").read_bytes())
    return Case("robust key", FROZEN / "key-v2.key", None, marked)


def indexed_case(folder: Path) -> Case:
    """Its verdicts are the cheapest, so whatever is added to them shows most."""
    key = FROZEN / "key-v3.key"
    sources = sorted((DATA / "real" / "train").rglob("*.jpg"))[:DECOY_SOURCES]
    looks = decoy_looks(map(Image.open, sources), DECOYS)
    write_decoys(folder / "decoys", [looks], Key.load(key), MODEL, [(512, 512)])
    output = shutil.copytree(FROZEN / "generated-signed", folder / "signed")
    original = pq.read_table(output)["image"][0]["bytes"].as_py()
    return Case("indexed key, originals", key, folder, decode_image(original))


# `prcwm serve`, and its clients.

CLIENTS = 32
UNANSWERED = "no answer"
PATIENCE = 180  # seconds for one answer


@dataclass
class Service:
    address: str
    root: psutil.Process

    @property
    def processes(self) -> list[psutil.Process]:
        return [self.root, *self.root.children(recursive=True)]

    @property
    def workers(self) -> list[psutil.Process]:
        return [worker for child in self.root.children() for worker in child.children()]

    def run(self, files: Sequence[bytes], clients: int = CLIENTS) -> Counter[str]:
        """Each client sends its next file as soon as it has an answer. None tries again."""
        waiting = queue.SimpleQueue[bytes | None]()
        for file in [*files, *[None] * clients]:
            waiting.put(file)
        with ThreadPoolExecutor(clients) as threads:
            return sum(threads.map(self._client, [waiting] * clients), Counter())

    def _client(self, waiting: "queue.SimpleQueue[bytes | None]") -> Counter[str]:
        with closing(http.client.HTTPConnection(self.address, timeout=PATIENCE)) as connection:
            return Counter(_ask(connection, file) for file in iter(waiting.get, None))


@contextmanager
def serving(case: Case, workers: int) -> Iterator[Service]:
    """With the default limits, but for the rate: all the clients have one address."""
    flags = [*case.flags, "--port", "0", "--workers", str(workers), "--rate", "1000000"]
    command = [sys.executable, "-m", "prcwm", "serve", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            url = process.stdout.readline().split()[-1]
            yield Service(urlsplit(url).netloc, psutil.Process(process.pid))
        finally:
            process.terminate()


def _ask(connection: http.client.HTTPConnection, file: bytes) -> str:
    try:
        connection.request("POST", "/detect", file)
        response = connection.getresponse()
        body = response.read()
    except (OSError, http.client.HTTPException):
        connection.close()
        return UNANSWERED
    if response.status in (400, 413, 415):
        return BAD_FILE
    if response.status != 200:
        return str(response.status)
    return outcome_of(json.loads(body)["watermarked"])


# The measurements.

FOLDERS = ("photos", "images")  # as they were published, with their cameras' and editors' metadata
MOST_ADDED = 0.03  # to a scan's time, by declarations
ROUNDS = 10  # that are timed
WARM_UPS = 2  # rounds before those, in which caches fill
FILES_A_TASK = 2  # of a bare process: few, so that the processes end together
MARKED = 12  # files among the photographs, and as many bad ones
LEAST_SHARE = 0.8  # of the scan's throughput
MOST_GROWTH = 0.05  # of memory, from the first half of the rounds to the second
OVERLOAD_CLIENTS = 4 * CLIENTS  # twice what the queue holds
KILL_AFTER = 0.5  # seconds of overload


def scan_without_declarations(stage: ScanStage, ref: ImageRef) -> None:
    (loaded,) = load_uploads([ref])
    if not isinstance(loaded, RowError):
        stage.process([loaded])


def seconds_of(stage: ScanStage, refs: Sequence[ImageRef]) -> tuple[float, float]:
    """Of the scan, and of the declarations: by themselves, since whole runs differ by more."""
    scan = reading = 0.0
    for ref in refs:
        data = ref.location.read_bytes()
        scan += timed(partial(scan_without_declarations, stage, ref))
        reading += timed(partial(stage.declarations.cells, data))
    return scan, reading


def measure_declarations() -> Targets:
    print_row("Detector", "Files", "Scan, ms a file", "Declarations, ms a file", "Added")
    targets = {}
    with tempfile.TemporaryDirectory() as scratch:
        for case in (robust_case(), indexed_case(Path(scratch))):
            stage = case.stage()
            stage.load()
            for folder in FOLDERS:
                refs = list(ImageSource(DATA / folder))
                seconds_of(stage, refs)  # so that compiling and expanding keys pad no scan
                scan, reading = seconds_of(stage, refs)
                added = reading / scan
                milliseconds = [f"{1000 * each / len(refs):.3g}" for each in (scan, reading)]
                print_row(case.name, f"{len(refs)} {folder}", *milliseconds, f"{added:.2%}")
                targets[f"{case.name}, {folder}: at most {MOST_ADDED:.0%}"] = added <= MOST_ADDED
    return targets


@dataclass(frozen=True)
class Round:
    outcomes: Counter[str]
    seconds: float
    cpu_seconds: float
    memory: int  # afterwards, with shared pages counted once


def timed_round(work: Callable[[], Counter[str]], processes: Sequence[psutil.Process]) -> Round:
    def cpu_seconds() -> float:
        return sum(each.cpu_times().user + each.cpu_times().system for each in processes)

    cpu_start = cpu_seconds()
    start = time.perf_counter()
    outcomes = work()
    seconds = time.perf_counter() - start
    used = cpu_seconds() - cpu_start
    return Round(outcomes, seconds, used, sum(each.memory_full_info().pss for each in processes))


def copies_of(image: Image.Image) -> list[bytes]:
    """Saved again, resized, cropped in the centre, and patched."""
    width, height = image.size
    resized = ImageOps.scale(image, 0.75)
    cropped = ImageOps.crop(image, (0, height // 8))
    patched = image.copy()
    patch = image.crop((0, height // 2, width // 5, height // 2 + height // 5))
    patched.paste(patch, (3 * width // 4, 3 * height // 4))
    return [saved(each) for each in (image, resized, cropped, patched)]


def mixed(photographs: list[bytes], marked: Image.Image) -> list[bytes]:
    draws = random.Random(0)
    cut_short = [file[: len(file) // 2] for file in photographs[: MARKED // 2]]
    no_images = [draws.randbytes(100_000) for _ in range(MARKED // 2)]
    copies = islice(cycle(copies_of(marked)), MARKED)
    files = [*photographs, *copies, *cut_short, *no_images]
    draws.shuffle(files)
    return files


def overloaded(service: Service, files: list[bytes]) -> Counter[str]:
    too_large = bytes(Policy().max_bytes + 1)
    killer = threading.Timer(KILL_AFTER, service.workers[0].send_signal, [signal.SIGSEGV])
    killer.start()
    outcomes = service.run([too_large, *files, too_large, *files], OVERLOAD_CLIENTS)
    killer.join()
    return outcomes


def load_test(case: Case, files: list[bytes], folder: Path) -> Targets:
    folder.mkdir()
    for number, file in enumerate(files):
        (folder / f"{number:03}.jpg").write_bytes(file)
    refs = list(ImageSource(folder))
    cores = int(this_machine()["CPU"])
    scans, serves = [], []
    with serving(case, cores) as service, bare_scan(case.stage, cores) as scan:
        for _ in range(WARM_UPS + ROUNDS):
            scans.append(timed_round(partial(scan.run, refs, FILES_A_TASK), scan.processes))
            serves.append(timed_round(partial(service.run, files), service.processes))
        overload = overloaded(service, files)
        afterwards = service.run(files)
    scans, serves = scans[WARM_UPS:], serves[WARM_UPS:]

    shares = [a.seconds / b.seconds for a, b in zip(scans, serves, strict=True)]
    share = statistics.median(shares)
    cpu_share = sum(each.cpu_seconds for each in scans) / sum(each.cpu_seconds for each in serves)
    memory = [each.memory / MIB for each in serves]
    early = statistics.mean(memory[: ROUNDS // 2])
    late = statistics.mean(memory[ROUNDS // 2 :])
    print(f"{case.name}: {cores} cores, {ROUNDS} rounds of {dict(scans[0].outcomes)}")
    for name, rounds in (("scan", scans), ("serve", serves)):
        rate = len(files) / statistics.median(each.seconds for each in rounds)
        cpu = 1000 * statistics.mean(each.cpu_seconds for each in rounds) / len(files)
        print(f"  {name}: {rate:.1f} files a second, {cpu:.1f} ms of CPU each")
    print(f"  share by the clock {share:.2f} ({min(shares):.2f} to {max(shares):.2f})")
    print(f"  share by CPU time {cpu_share:.2f}")
    print(f"  MiB {early:.0f}, then {late:.0f}:", *(f"{each:.0f}" for each in memory))
    print(f"  overloaded, with a worker killed: {dict(overload)}")
    targets = {
        "every answer is the scan's": all(each.outcomes == scans[0].outcomes for each in serves),
        "every request is answered in overload": UNANSWERED not in overload,
        "it recovers": afterwards == scans[0].outcomes,
        "memory stays flat": late <= (1 + MOST_GROWTH) * early,
        f"at least {LEAST_SHARE:.0%} of a scan's throughput": min(share, cpu_share) >= LEAST_SHARE,
    }
    return {f"{case.name}: {target}": is_met for target, is_met in targets.items()}


def measure_load() -> Targets:
    photographs = photo_uploads()
    targets: Targets = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for case in (indexed_case(folder / "originals"), robust_case()):
            targets |= load_test(case, mixed(photographs, case.marked), folder / case.name)
    return targets


PARTS = {
    "declarations": measure_declarations,
    "load": measure_load,
}

if __name__ == "__main__":
    run(PARTS, command_line(__doc__).parse_args().parts)
