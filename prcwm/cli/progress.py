"""Show a running job on standard error: a bar on a terminal, and plain lines elsewhere."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from prcwm.cli.summary import duration, printable, speed

_SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def showing_progress(noun: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a job's `progress` callback, and prints prcwm's log meanwhile."""
    display = _Bar(noun) if sys.stderr.isatty() else _Lines(noun)
    log = logging.getLogger("prcwm")
    level, propagate = log.level, log.propagate
    log.addHandler(display)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield display.update
    finally:
        log.removeHandler(display)
        log.setLevel(level)
        log.propagate = propagate
        display.close()


class _Lines(logging.Handler):
    def __init__(self, noun: str) -> None:
        super().__init__()
        self._noun = noun
        self._start: tuple[float, int] | None = None  # with what earlier runs did
        self._origin: tuple[float, int] | None = None  # the first progress, and so past start-up
        self._shown = (-math.inf, -1)

    def emit(self, record: logging.LogRecord) -> None:
        print(printable(record.getMessage()), file=sys.stderr, flush=True)

    def update(self, done: int, total: int) -> None:
        now = time.monotonic()
        self._start = self._start or (now, done)
        due = done == total or now - self._shown[0] >= _SECONDS_BETWEEN_LINES
        if not due or done <= self._start[1] or done == self._shown[1]:
            return
        self._shown, self._origin = (now, done), self._origin or (now, done)
        line = f"{done:,} of {total:,} {self._noun} ({100 * done // total}%)"
        seconds, gained = now - self._origin[0], done - self._origin[1]
        # Workers begin together, so their first batches end in a burst that is no rate yet.
        if gained > 0 and seconds > self._origin[0] - self._start[0]:
            rate = gained / seconds
            line += f", {speed(rate)}, {duration((total - done) / rate)} left"
        print(line, file=sys.stderr, flush=True)


class _Bar(logging.Handler):
    def __init__(self, noun: str) -> None:
        from tqdm import tqdm

        super().__init__()
        self._tqdm, self._noun = tqdm, noun
        self._bar: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        self._tqdm.write(printable(record.getMessage()), file=sys.stderr)

    def update(self, done: int, total: int) -> None:
        if self._bar is None:
            unit = f" {self._noun}"
            self._bar = self._tqdm(total=total, initial=done, unit=unit, miniters=0, smoothing=0.05)
        self._bar.update(max(0, done - self._bar.n))  # a lost shard does not move it back

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        super().close()
