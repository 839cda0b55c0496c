"""Run a job from wherever its output stands to its end."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from prcwm.compat.sources import as_job_source
from prcwm.data.source import RepeatedId
from prcwm.engine import session
from prcwm.engine.attempts import Backlog
from prcwm.engine.job import Job
from prcwm.engine.manifest import Manifest
from prcwm.engine.options import RunOptions
from prcwm.engine.output import is_sealed, require_unused, seal, withdraw
from prcwm.engine.parts import Receipt
from prcwm.engine.plan import Plan, rows_for_small_job
from prcwm.engine.receipts import ReceiptSaver, read_receipts
from prcwm.engine.resources import Node, Shape, choose_shape, describe
from prcwm.engine.sample import read_sample
from prcwm.engine.status import Status, Summary
from prcwm.engine.stored_plan import StoredPlan
from prcwm.errors import InputError, JobError, StorageError

LISTING_PATIENCE = 2.0  # seconds, after which work starts beside the listing
_FEWEST_STORED = 1024  # items
_SHARDS_OF_A_SIZE = 4  # for each worker, while the shards of a stored plan grow
_SLOWDOWN_WITHOUT_GPU = 24

_log = logging.getLogger(__name__)


def run_job(job: Job, options: RunOptions | None = None) -> Summary:
    """Commit every shard that `job.output` lacks. A finished job does not even start Ray."""
    options = options or RunOptions()
    job = replace(job, source=as_job_source(job.source))
    manifest = Manifest.read(job.output)
    if manifest is None:
        require_unused(job.output)
    else:
        manifest.require_settings(job.output, job.name, job.settings, job.upgrade)
        job.source.read_as(manifest.prcwm)
    with _sigterm_as_interrupt(), ExitStack() as stack:
        return _Run(job, options, stack).execute(manifest)


@dataclass
class _Run:
    job: Job
    options: RunOptions
    stack: ExitStack  # closes the plan
    plan: Plan | StoredPlan = field(init=False)
    unlisted: Iterator[Any] | None = None  # the items, if they are too many to wait for
    receipts: list[Receipt] = field(default_factory=list)
    shards_kept: int = 0
    workers: int = 0
    shape: Shape | None = None
    began: bool = False  # this run wrote the manifest
    remarks: list[str] = field(default_factory=list)  # besides the source's

    def execute(self, manifest: Manifest | None) -> Summary:
        self._list(manifest)
        if manifest:
            self._resume(manifest)
        elif not self.unlisted and not self.plan.count:
            if not self.job.source.skipped:
                raise InputError("the input is empty.")
            manifest = self._begin()  # everything is done already, in other outputs
        if manifest is None or self.shards_kept < self.plan.count or not self.plan.is_complete:
            manifest = self._rehearse(manifest) if self.options.dry_run else self._work(manifest)
        self.plan.wait()
        manifest = replace(manifest, inputs=self.plan.inputs, shards=self.plan.count)
        was_done = self.shards_kept == manifest.shards and is_sealed(self.job.output)
        if not (self.options.dry_run or was_done):
            seal(self.job.output, manifest, self.job.finish)
        return Summary(
            **vars(Status.of(self.job.output, manifest, self.receipts)),
            dry_run=self.options.dry_run,
            workers=self.workers,
            worker_shape=str(self.shape or ""),
            shards_kept=self.shards_kept,
            columns=self.job.source.columns,
            unused_columns=self.job.source.unused_columns,
            sample=read_sample(self.plan, self.job.trial) if self.options.dry_run else None,
            skipped=self.job.source.skipped,
            remarks=[*self.job.source.remarks, *self.remarks],
        )

    def _work(self, manifest: Manifest | None) -> Manifest:
        with session.ray_session(self.options.address):
            shape = self._size_pool(*session.expected_nodes(self.options.address))
            manifest = manifest or self._begin()
            self._spare_idle_workers()
            with self._resumable_on_failure():
                self._dispatch(manifest, shape)
        return manifest

    def _rehearse(self, manifest: Manifest | None) -> Manifest:
        """Plan as `_work` would, with no Ray."""
        nodes, can_grow = session.expected_nodes(self.options.address)
        if nodes:
            self._size_pool(nodes, can_grow)
        else:
            self.workers = self.options.workers or 0
            self.remarks.append("a dry run does not ask the cluster how many workers it holds")
        manifest = manifest or self._begin()
        self._spare_idle_workers()
        return manifest

    def _spare_idle_workers(self) -> None:
        if self.plan.is_complete:
            self.workers = min(self.workers, self.plan.count - self.shards_kept)

    def _list(self, manifest: Manifest | None) -> None:
        """An input that is listed in a moment is checked whole before any work."""
        items, head = iter(self.job.source), list[Any]()
        if manifest and manifest.has_stored_plan:
            self.unlisted = self._despite_repeats(items)
            return
        if not manifest and self.job.source.codec and not self.options.dry_run:
            limit = time.monotonic() + LISTING_PATIENCE
            for item in items:
                head.append(item)
                if len(head) >= _FEWEST_STORED and time.monotonic() > limit:
                    self.job.source.refuse_repeats_in(head)
                    self.unlisted = self._despite_repeats(chain(head, items))
                    return
        self._list_whole(chain(head, items), manifest.shard_rows if manifest else self.shard_rows)

    def _despite_repeats(self, items: Iterator[Any]) -> Iterator[Any]:
        """A refusal would lose the work that is done, since mending an id changes the input."""
        try:
            yield from items
        except RepeatedId as repeat:
            remark = f"{repeat.finding}. Each has its own row, and `source` tells them apart"
            _log.warning("%s", remark)
            self.remarks.append(remark)

    def _list_whole(self, items: Iterator[Any], shard_rows: int) -> None:
        self.plan, self.unlisted = self.stack.enter_context(closing(Plan(items, shard_rows))), None

    @property
    def shard_rows(self) -> int:
        return self.options.shard_size or self.job.needs.shard_rows

    @property
    def batch_size(self) -> int:
        return self.options.batch_size or self.job.needs.batch_size

    def _size_pool(self, nodes: list[Node], can_grow: bool) -> Shape:
        self.shape = shape = choose_shape(self.job.needs, self.options, nodes, can_grow)
        capacity = shape.capacity(nodes)
        self.workers = self.options.workers or max(1, capacity)
        if self.workers > capacity and not can_grow:
            raise InputError(
                f"{self.workers} worker(s) with {shape} each do not fit in {describe(nodes)}. "
                "Lower --workers, --gpus-per-worker or --cpus-per-worker, or give --address."
            )
        return shape

    def _begin(self) -> Manifest:
        job, source = self.job, self.job.source.place
        if self.unlisted:
            with closing(Plan((), self.shard_rows)) as empty:
                manifest = Manifest.new(job.name, job.settings, source, empty)
            ramp = 0 if self.options.shard_size else _SHARDS_OF_A_SIZE * self.workers
            manifest = replace(manifest, has_stored_plan=True, ramp=ramp)
        else:
            assert isinstance(self.plan, Plan)
            if not self.options.shard_size and self.workers:
                self.plan.recut(min(self.plan.shard_rows, self._rows_for_small_job()))
            manifest = Manifest.new(job.name, job.settings, source, self.plan)
        if not self.options.dry_run:
            ours, manifest = manifest, manifest.claim(job.output)  # another driver may be first
            self.began = manifest.nonce == ours.nonce
            manifest.require_settings(job.output, job.name, job.settings, job.upgrade)
            self._resume(manifest)
        return manifest

    def _rows_for_small_job(self) -> int:
        job = self.plan.inputs, self.workers, self.batch_size
        if self.shape and self.shape.gpus:
            return rows_for_small_job(*job, self.job.needs.fewest_gpu_batches)
        return rows_for_small_job(*job)

    def _resume(self, manifest: Manifest) -> None:
        output, source = self.job.output, self.job.source
        if self.options.shard_size not in (None, manifest.shard_rows):
            _log.warning("keeping this output's shard size of %d", manifest.shard_rows)
        self.receipts = read_receipts(output, manifest)  # before the plan, which then covers them
        self.shards_kept = len(self.receipts)
        if manifest.has_stored_plan:
            assert source.codec
            items, writes = self.unlisted or iter(source), not self.options.dry_run
            stored = StoredPlan(output, manifest, source.codec, items, writes)
            self.plan = self.stack.enter_context(closing(stored))
            if not self.began:
                stored.wait(LISTING_PATIENCE)
            return
        if self.unlisted:
            self._list_whole(self.unlisted, manifest.shard_rows)
        assert isinstance(self.plan, Plan)
        self.plan.recut(manifest.shard_rows)
        manifest.require_input(output, self.plan)

    def _dispatch(self, manifest: Manifest, shape: Shape) -> None:
        from ray import cloudpickle

        from prcwm.engine.dispatch import Dispatcher
        from prcwm.engine.pool import Pool
        from prcwm.engine.worker import Assignment, find_witnesses

        job, plan, needs = self.job, self.plan, self.job.needs
        if isinstance(plan, StoredPlan):
            plan.wait_for_a_shard()
        backlog = Backlog(plan, {receipt.shard for receipt in self.receipts})
        saver = ReceiptSaver(job.output, self.receipts)
        committed = sum(receipt.inputs for receipt in self.receipts)
        assignment = Assignment(
            stage=cloudpickle.dumps(job.stage(manifest)),
            output=job.output,
            job=manifest.identity,
            witnesses=find_witnesses(plan.items(0)),
            environment={**session.worker_environment(), **shape.environment()},
            most_workers=self.workers,
        )

        def report(in_flight: int) -> None:
            saver.save_if_due()
            if self.options.progress:
                self.options.progress(committed + in_flight, plan.inputs)

        def record(receipt: Receipt) -> None:
            nonlocal committed
            self.receipts.append(receipt)
            committed += receipt.inputs

        shards = f"{len(backlog)} shard(s)" + ("" if plan.is_complete else " so far")
        _log.info("%s to do on %d worker(s) with %s", shards, self.workers, shape)
        slowdown = _SLOWDOWN_WITHOUT_GPU if needs.gpu and not shape.gpus else 1
        deadline = self.options.deadline or needs.deadline * slowdown
        with closing(Pool(shape, assignment, self.options)) as pool:
            Dispatcher(backlog, pool, self.batch_size, deadline, record, report).run()
        saver.save()
        report(0)

    @contextmanager
    def _resumable_on_failure(self) -> Iterator[None]:
        try:
            yield
        except InputError:  # such as a model that does not load
            if self.began:
                self.plan.close()
                withdraw(self.job.output)
            raise
        except (KeyboardInterrupt, JobError, StorageError):
            _log.warning(
                "stopped with %d of %d shards safe in %s. Run the same command again to resume.",
                *(len(self.receipts), self.plan.count, self.job.output),
            )
            raise


@contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
