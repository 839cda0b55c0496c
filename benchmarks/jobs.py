"""Jobs: what the engine adds to the work, and how far it scales. Each part takes a few minutes.

throughput    a scan as a job, against its stage in bare processes
scale         the driver's time and memory, as the rows grow
listing       a million objects on a stand-in for S3
dispatch      a simulation of the driver with 1,000 workers
accelerator   a simulation of one worker with a GPU
marking       what marking adds to the plain pipeline's time
"""

import hashlib
import logging
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import prcwm
from benchmarks.support import simulated_cluster
from benchmarks.support.copy_stage import Copy
from benchmarks.support.listing_server import listing_server
from benchmarks.support.running import Part, Targets, command_line, in_own_process, run, timed
from prcwm.data.images import ImageSource
from prcwm.data.locations import Location
from prcwm.data.prompts import PromptSource
from prcwm.engine.job import Job, Needs
from prcwm.engine.options import RunOptions
from prcwm.engine.run import run_job
from prcwm.engine.session import environment, ray_session

# Throughput: a `fast` scan as a job, and in bare processes, a core each. It needs a quiet machine.

IMAGES = 5000
LEAST_RATIO = 0.9  # of the job's rate to that of bare processes


def measure_throughput() -> Targets:
    """The clock starts when every process has loaded the stage, and stops at the last verdict."""
    # Imported here, since a scan's libraries would add to the memory that other parts measure.
    from benchmarks.support.lined_up import Start, as_a_job, bare_processes, write_images

    key = prcwm.Key.generate()
    cores = len(os.sched_getaffinity(0))
    total = {as_a_job: 0.0, bare_processes: 0.0}
    with tempfile.TemporaryDirectory() as images:
        write_images(Path(images), IMAGES)
        # There and back, so that a drift in the machine's speed cancels.
        for way in (bare_processes, as_a_job, as_a_job, bare_processes):
            with tempfile.TemporaryDirectory() as folder:
                verdicts, seconds = way(Path(images), key, Start(Path(folder), cores))
            assert verdicts == IMAGES
            total[way] += seconds
            print(f"{way.__name__}: {IMAGES / seconds:.1f} a second on {cores} cores", flush=True)
    ratio = total[bare_processes] / total[as_a_job]
    return {f"a job has {ratio:.2f}× their rate; target {LEAST_RATIO}×": ratio >= LEAST_RATIO}


# Scale: how the driver's time and memory grow, with real prompt files and real shards.

ROWS = 100_000  # of the smaller job. The larger has ten times as many
PLANNED_ROWS = 10_000_000
MOST_TIME = 11  # times the smaller job's
MOST_MEMORY = 1.5  # likewise
MOST_BYTES = 1e9  # that a driver may take


def copying(prompts: Path) -> tuple[int, float]:
    """Rows, and the seconds from the start of planning to the end, without Ray's start-up."""
    output = Location.parse(prompts.with_suffix(".out"))
    job = Job("copy", PromptSource(prompts), output, lambda _: Copy(), needs=Needs(batch_size=64))
    with ray_session():
        start = time.perf_counter()
        rows = run_job(job).rows
        return rows, time.perf_counter() - start


def planning(prompts: Path) -> tuple[int, float]:
    """Rows, and the seconds of CPU time."""
    generate = prcwm.generate  # which imports it, before the clock starts
    output = prompts.with_suffix(".out")
    start = time.process_time()
    summary = generate(prompts, output, watermark=False, model="demo", dry_run=True)
    return summary.inputs, time.process_time() - start


def cost_of(work: Callable[[Path], tuple[int, float]], rows: int) -> tuple[float, int]:
    """Seconds, and the driver's peak memory in bytes."""
    with tempfile.TemporaryDirectory() as folder:
        prompts = Path(folder, "prompts.csv")
        with prompts.open("w") as file:
            file.write("id,prompt\n")
            file.writelines(f"{n:09},a lighthouse at dusk no. {n}\n" for n in range(rows))
        (done, seconds), peak = in_own_process(work, prompts)
    assert done == rows
    print(f"{work.__name__} {rows:,} prompts: {seconds:.1f} s, {peak / 1e6:.0f} MB", flush=True)
    return seconds, peak


def measure_scale() -> Targets:
    small_seconds, small_peak = cost_of(copying, ROWS)
    large_seconds, large_peak = cost_of(copying, 10 * ROWS)
    _, planning_peak = cost_of(planning, PLANNED_ROWS)
    longer = large_seconds / small_seconds
    larger = large_peak / small_peak
    return {
        f"ten times the rows: {longer:.2f}× the time; limit {MOST_TIME}×": longer <= MOST_TIME,
        f"and {larger:.2f}× the memory; limit {MOST_MEMORY}×": larger <= MOST_MEMORY,
        f"planning: under {MOST_BYTES / 1e9:.0f} GB": planning_peak < MOST_BYTES,
    }


# Listing: how fast a million objects are listed, and how soon a job starts.

INPUT = "s3://bucket/in"
KEYS = 1_000_000
DELAY = 0.1  # seconds a request
SERIAL_RATE = 1000 / DELAY  # the most keys a second from one request at a time, at S3's page size
MOST_SECONDS = 10  # until the first rows are done


def hashed(number: int) -> str:
    return hashlib.md5(b"%d" % number).hexdigest()


KEY_LAYOUTS: dict[str, Callable[[int], str]] = {
    "flat": lambda n: f"in/{hashed(n)}.jpg",
    "nested": lambda n: f"in/{2020 + n % 5}/{n % 12 + 1:02}/{n // 60 % 28 + 1:02}/{hashed(n)}.jpg",
}


def serve_keys(layout: str, connection: Any) -> None:
    with listing_server(map(KEY_LAYOUTS[layout], range(KEYS)), DELAY) as server:
        connection.send(server.variables)
        connection.recv()


@contextmanager
def bucket(layout: str) -> Iterator[None]:
    """The stand-in for S3, in a process of its own."""
    own, other = multiprocessing.Pipe()
    server = multiprocessing.get_context("spawn").Process(target=serve_keys, args=(layout, other))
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
    for layout in KEY_LAYOUTS:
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


# Marking, and the two simulations.

PROMPTS = ["a red desert", "a green forest", "snowy mountains", "the sea at dusk"]
ROUNDS = 5
MOST_ADDED = 0.01  # to the plain pipeline's time
WORKERS = 1000
SHARDS = 100_000
NODE_HOURS = 10.0  # a node's mean life
LEAST_WORKERS_BUSY = 0.98
LEAST_FULL = 0.8  # of an accelerator's batches
LEAST_DEVICE_BUSY = 0.85


def measure_marking() -> Targets:
    """The demo model is the hard case, since SD2.1 spends far longer on each image.

    Whole runs differ by more than marking adds, so the added step is timed by itself.
    """
    key = prcwm.Key.generate(code="paper")
    marker = prcwm.Watermarker(key, "demo", device="cpu")
    ratios = []
    for _ in range(ROUNDS):
        plain = timed(lambda: marker.pipeline(PROMPTS, guidance_scale=marker.guidance))
        marking = timed(lambda: [prcwm.sample_latent(key, message=b"a message") for _ in PROMPTS])
        ratios.append(marking / plain)
    added = statistics.median(ratios)
    return {f"marking adds {added:.3%}; limit {MOST_ADDED:.0%}": added < MOST_ADDED}


def measure_dispatch() -> Targets:
    outcome, peak = in_own_process(simulate_quietly)
    committed, busy, useful, lost = outcome
    print(f"{lost} nodes preempted; busy {busy:.2%}, on work that was kept {useful:.2%}")
    return {
        "every shard once": committed == list(range(SHARDS)),
        f"{LEAST_WORKERS_BUSY:.0%} busy": busy >= LEAST_WORKERS_BUSY,
        f"{peak / 1e9:.2f} GB at the peak; limit {MOST_BYTES / 1e9:.0f}": peak < MOST_BYTES,
    }


def simulate_quietly() -> tuple[list[int], float, float, int]:
    logging.disable(logging.WARNING)  # one for each lost node
    return simulated_cluster.simulate(WORKERS, SHARDS, NODE_HOURS)


def measure_accelerator(uploads: int) -> Targets:
    # Imported here, since torch would add to the memory of the drivers that other parts measure.
    from benchmarks.support.simulated_gpu import mixed_uploads, simulate

    with tempfile.TemporaryDirectory() as folder:
        outcome = simulate(mixed_uploads(Path(folder), uploads))
    inverted, read = outcome.inverted, outcome.read
    print(f"{sum(inverted)} views of {outcome.shapes} shapes in {len(inverted)} batches")
    print(f"batches of one view: {inverted.count(1)}")
    print(f"the reader: {sum(read)} views in {len(read)} batches")
    print(f"the device: {outcome.device_seconds:.0f} s; the core: {outcome.cpu_seconds:.0f} s")
    print(f"in all: {outcome.seconds:.0f} s")
    full = outcome.fullness
    busy = outcome.busy_share
    return {
        f"batches are {full:.1%} full": full >= LEAST_FULL,
        f"the device is busy {busy:.1%} of the time that it could be": busy >= LEAST_DEVICE_BUSY,
    }


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--uploads", type=int, default=1024, help="that `accelerator` scans")
    args = parser.parse_args()
    parts: dict[str, Part] = {
        "throughput": measure_throughput,
        "scale": measure_scale,
        "listing": measure_listing,
        "dispatch": measure_dispatch,
        "accelerator": partial(measure_accelerator, args.uploads),
        "marking": measure_marking,
    }
    run(parts, args.parts)


if __name__ == "__main__":
    main()
