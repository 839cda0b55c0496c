"""A bounded queue of uploads, and the workers that take turns at it."""

import asyncio
import logging
import queue
import threading
from concurrent.futures import Future
from typing import Self

from prcwm.errors import PrcwmError
from prcwm.service.examiner import Examiner, Finding
from prcwm.service.policy import Policy, Refusal, busy
from prcwm.service.worker import Worker

_IDLE_SECONDS = 0.25  # between two looks at a worker that has nothing to do
_RETRY_SECONDS = 5.0  # after a replacement has failed to load

_log = logging.getLogger(__name__)


class Pool:
    """Entering it starts the workers, and raises what keeps them from loading."""

    def __init__(self, examiner: Examiner, size: int, policy: Policy) -> None:
        self._examiner = examiner
        self._size = size
        self._policy = policy
        self._waiting = queue.Queue[tuple[bytes, Future[Finding | Refusal]]](policy.queue)
        self._workers: list[Worker] = []
        self._threads: list[threading.Thread] = []
        self._failing: set[int] = set()  # the places whose replacement did not load
        self._closed = threading.Event()

    def __enter__(self) -> Self:
        try:
            for _ in range(self._size):
                self._workers.append(Worker(self._examiner))
            for worker in self._workers:
                worker.wait_until_loaded()
        except BaseException:
            self.__exit__()
            raise
        for place in range(self._size):
            self._threads.append(threading.Thread(target=self._feed, args=[place], daemon=True))
            self._threads[-1].start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        for worker in self._workers:
            worker.kill()  # which ends its thread's wait
        for thread in self._threads:
            thread.join()
        for worker in self._workers:
            worker.close()

    @property
    def is_healthy(self) -> bool:
        return len(self._failing) < self._size

    def check_room(self) -> None:
        """Refusal if an upload would be turned away now, so that it need not be read."""
        if self._waiting.full() or not self.is_healthy:
            raise busy()

    async def examine(self, data: bytes) -> Finding:
        """Refusal if the file is bad, or no worker turns to it in time."""
        future = Future[Finding | Refusal]()
        try:
            self._waiting.put_nowait((data, future))
        except queue.Full:
            raise busy() from None
        awaited = asyncio.wrap_future(future)
        await asyncio.wait([awaited], timeout=self._policy.wait)
        if future.cancel():  # which fails once a worker has begun
            raise busy()
        if isinstance(outcome := await awaited, Refusal):
            raise Refusal(*outcome.args)  # raising `outcome` would tie the upload into a cycle
        return outcome

    def _feed(self, place: int) -> None:
        while not self._closed.is_set():
            if self._workers[place].is_alive:
                self._hand_over_next(self._workers[place])
            else:
                self._replace(place)

    def _hand_over_next(self, worker: Worker) -> None:
        try:
            data, future = self._waiting.get(timeout=_IDLE_SECONDS)
        except queue.Empty:
            return
        if future.set_running_or_notify_cancel():
            # If it died while it waited, this file is not to blame.
            outcome = worker.examine(data, self._policy.deadline) if worker.is_alive else busy()
            future.set_result(outcome)

    def _replace(self, place: int) -> None:
        self._workers[place].close()
        try:
            self._workers[place] = Worker(self._examiner)
            self._workers[place].wait_until_loaded()
        except (PrcwmError, OSError, EOFError) as error:
            self._workers[place].close()
            self._failing.add(place)
            _log.error("a worker cannot be replaced: %s", error)
            self._closed.wait(_RETRY_SECONDS)
        else:
            self._failing.discard(place)
