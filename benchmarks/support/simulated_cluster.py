"""A simulation: the driver's real loop, with any number of simulated workers.

Ray is replaced by a stand-in with a virtual clock. The CPU time that the loop really takes moves
that clock on, so a slow driver leaves workers idle. Ray's own costs are a fixed guess for each call
and each reference waited on. A shard takes about a minute, and nodes are preempted at random.
"""

import heapq
import random
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import count
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from ray.exceptions import RayError

from prcwm.engine import dispatch, pool, replica
from prcwm.engine.attempts import Backlog
from prcwm.engine.options import RunOptions
from prcwm.engine.parts import Receipt
from prcwm.engine.resources import Shape
from prcwm.engine.worker import Heartbeat

SHARD_SECONDS = 60.0  # give or take a fifth
LOAD_SECONDS = 10.0  # for a new worker's model
_CALL_SECONDS = 5e-4  # a guess at Ray's cost for each call
_REFERENCE_SECONDS = 5e-6  # and for each reference that is waited on


@dataclass(eq=False)
class Call:
    due: float
    value: Any
    fails: bool = False


@dataclass(eq=False)
class Actor:
    node: str
    dies: float
    free: float = 0.0  # when it will have finished all that it was given
    spans: list[tuple[float, float]] = field(default_factory=list)


class Cluster:
    """As much of Ray, and of `time`, as the driver's loop uses. A lost node is replaced at once."""

    def __init__(self, workers: int, node_hours: float) -> None:
        self.actors: list[Actor] = []
        self._workers = workers
        self._life = 3600 * node_hours
        self._random = random.Random(0)
        self._waited = 0.0
        self._origin = time.process_time()
        self._names = count()

    def monotonic(self) -> float:
        return self._waited + time.process_time() - self._origin

    def sleep(self, seconds: float) -> None:
        self._waited += seconds

    def live_nodes(self) -> dict[str, dict[str, float]]:
        now = self.monotonic()
        alive = [actor.node for actor in self.actors if actor.dies > now]
        spare = (f"spare {n}" for n in range(self._workers - len(alive)))
        return {node: {"CPU": 1} for node in (*alive, *spare)}

    def remote(self) -> Any:
        life = self._random.expovariate(1 / self._life)
        actor = Actor(str(next(self._names)), self.monotonic() + life)
        self.actors.append(actor)

        def run(shard: int, work: Any) -> Call:
            start = max(actor.free, self.monotonic())
            actor.free = start + SHARD_SECONDS * self._random.uniform(0.8, 1.2)
            actor.spans.append((start, actor.free))
            counts = {"watermarked": 1, "decoded": 1}
            receipt = Receipt("0" * 32, shard, 1, 1, {}, counts, start, actor.free)
            return self._call(actor, actor.free, receipt)

        def heartbeat() -> Call:
            now = self.monotonic()
            return self._call(actor, now, Heartbeat(actor.node, int(now), False, {}, []))

        methods: dict[str, Callable[..., Call]] = {
            "run": run,
            "heartbeat": heartbeat,
            "load": lambda _: self._call(actor, self.monotonic() + LOAD_SECONDS, actor.node),
            "probe": lambda _: self._call(actor, self.monotonic(), None),
        }
        handles = {name: SimpleNamespace(remote=method) for name, method in methods.items()}
        return SimpleNamespace(actor=actor, **handles)

    def wait(
        self, calls: Sequence[Call], num_returns: int = 1, timeout: float = 0.0
    ) -> tuple[list[Call], None]:
        self.sleep(_REFERENCE_SECONDS * len(calls))
        if timeout:
            due = heapq.nsmallest(num_returns, (call.due for call in calls))[-1]
            self.sleep(min(max(due - self.monotonic(), 0), timeout))
        now = self.monotonic()
        return [call for call in calls if call.due <= now][:num_returns], None

    def get(self, call: Call) -> Any:
        if call.fails:
            raise RayError("the node is gone")
        return call.value

    def kill(self, handle: Any) -> None:
        handle.actor.dies = min(handle.actor.dies, self.monotonic())

    def _call(self, actor: Actor, due: float, value: Any) -> Call:
        self.sleep(_CALL_SECONDS)
        return Call(min(due, actor.dies), value, due > actor.dies)


@contextmanager
def _in_place_of_ray(cluster: Cluster) -> Iterator[None]:
    with ExitStack() as stack:
        for module in (dispatch, pool, replica):
            stack.enter_context(patch.object(module, "time", cluster))
        for module in (dispatch, replica):
            stack.enter_context(patch.object(module, "ray", cluster))
        stack.enter_context(patch.object(pool, "live_nodes", cluster.live_nodes))
        actor = SimpleNamespace(options=lambda **_: cluster)
        stack.enter_context(patch.object(replica, "_Actor", actor))
        yield


def simulate(workers: int, shards: int, node_hours: float) -> tuple[list[int], float, float, int]:
    """The shards committed; the share of time at work, and at work that lasted; the lost nodes."""
    cluster = Cluster(workers, node_hours)
    receipts: list[Receipt] = []
    plan: Any = SimpleNamespace(count=shards, is_complete=True, items=lambda _: [0], wait=bool)
    assignment: Any = None
    with _in_place_of_ray(cluster):
        own = pool.Pool(Shape(1, 0), assignment, RunOptions(workers=workers))
        backlog = Backlog(plan, set())
        dispatch.Dispatcher(backlog, own, 8, 600, receipts.append, lambda _: None).run()
    actors = cluster.actors
    available = workers * cluster.monotonic()
    busy = sum(max(min(end, a.dies) - start, 0) for a in actors for start, end in a.spans)
    useful = sum(receipt.finished - receipt.started for receipt in receipts)
    committed = sorted(receipt.shard for receipt in receipts)
    return committed, busy / available, useful / available, len(actors) - workers
