"""How a benchmark takes its parts from the command line, and prints its figures and targets."""

import argparse
import multiprocessing
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NoReturn, TypeVar

Targets = dict[str, bool]  # whether each was met
Part = Callable[[], Targets]
Result = TypeVar("Result")


def command_line(description: str, has_splits: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="all of them unless named")
    if has_splits:
        parser.add_argument(
            "--split", choices=("test", "train"), default="test", help="develop on train alone"
        )
    return parser


def run(parts: Mapping[str, Part], asked: Sequence[str]) -> NoReturn:
    """Run the parts that were asked for on one thread, and exit with 1 if a target is missed."""
    for name in asked:
        if name not in parts:
            sys.exit(f"There is no part {name!r}. Choose from: {', '.join(parts)}.")
    _use_one_thread()
    targets: Targets = {}
    for name in asked or parts:
        targets |= parts[name]()
    for target, is_met in targets.items():
        print("met   " if is_met else "MISSED", target)
    sys.exit(0 if all(targets.values()) else 1)


def print_row(*cells: object) -> None:
    """Of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def timed(work: Callable[[], object]) -> float:
    """In seconds of CPU time."""
    start = time.process_time()
    work()
    return time.process_time() - start


def in_own_process(work: Callable[..., Result], *arguments: Any) -> tuple[Result, int]:
    """The work's result, and its peak memory in bytes. The process imports the benchmark too."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        result = process.submit(work, *arguments).result()
        return result, process.submit(_peak_memory).result()


def _peak_memory() -> int:
    """From Linux's own record, since `getrusage` gives a child at least its parent's peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    status = dict(line.split(":", 1) for line in lines)
    return 1024 * int(status["VmHWM"].removesuffix("kB"))


def _use_one_thread() -> None:
    # Imported here, so that they add nothing to the memory of a process that needs neither.
    import cv2
    import torch

    cv2.setNumThreads(1)
    torch.set_num_threads(1)
