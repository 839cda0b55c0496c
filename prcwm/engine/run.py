"""Run a job from wherever its output stands to its end."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field

from prcwm.engine import session
from prcwm.engine.attempts import Backlog
from prcwm.engine.job import Job
from prcwm.engine.manifest import Manifest
from prcwm.engine.options import RunOptions
from prcwm.engine.output import is_sealed, require_unused, seal, withdraw
from prcwm.engine.parts import Receipt, read_receipts
from prcwm.engine.plan import Plan, rows_for_small_job
from prcwm.engine.resources import Shape, choose_shape, describe
from prcwm.engine.status import Status, Summary
from prcwm.errors import InputError, JobError, StorageError

_SLOWDOWN_WITHOUT_GPU = 24

_log = logging.getLogger(__name__)


def run_job(job: Job, options: RunOptions | None = None) -> Summary:
    """Commit every shard that `job.output` lacks. A finished job does not even start Ray."""
    options = options or RunOptions()
    manifest = Manifest.read(job.output)
    if manifest is None:
        require_unused(job.output)
    else:
        manifest.require_settings(job.output, job.name, job.settings, job.upgrade)
    shard_rows = manifest.shard_rows if manifest else options.shard_size or job.needs.shard_rows
    with _sigterm_as_interrupt(), closing(Plan(job.source, shard_rows)) as plan:
        if not plan.shards:
            raise InputError("the input is empty.")
        return _Run(job, options, plan).execute(manifest)


@dataclass
class _Run:
    job: Job
    options: RunOptions
    plan: Plan
    receipts: list[Receipt] = field(default_factory=list)
    shards_kept: int = 0
    workers: int = 0
    shape: Shape | None = None
    began: bool = False  # this run wrote the manifest

    def execute(self, manifest: Manifest | None) -> Summary:
        if manifest:
            self._resume(manifest)
        if manifest is None or self.shards_kept < manifest.shards:
            with session.ray_session(self.options.address):
                shape = self._size_pool()
                manifest = manifest or self._begin()
                self.workers = min(self.workers, manifest.shards - self.shards_kept)
                if not self.options.dry_run:
                    with self._resumable_on_failure():
                        self._dispatch(manifest, shape)
        was_done = self.shards_kept == manifest.shards and is_sealed(self.job.output)
        if not (self.options.dry_run or was_done):
            seal(self.job.output, manifest, self.job.finish)
        return Summary(
            **vars(Status.of(self.job.output, manifest, self.receipts)),
            dry_run=self.options.dry_run,
            workers=self.workers,
            worker_shape=str(self.shape or ""),
            shards_kept=self.shards_kept,
            columns=getattr(self.job.source, "columns", {}),
            skipped=getattr(self.job.source, "skipped", {}),
            remarks=getattr(self.job.source, "remarks", []),
        )

    @property
    def batch_size(self) -> int:
        return self.options.batch_size or self.job.needs.batch_size

    def _size_pool(self) -> Shape:
        nodes, can_grow = list(session.live_nodes().values()), not session.is_private()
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
        job, plan = self.job, self.plan
        if not self.options.shard_size:
            small = rows_for_small_job(plan.inputs, self.workers, self.batch_size)
            plan.recut(min(plan.shard_rows, small))
        source = str(getattr(job.source, "location", ""))
        manifest = Manifest.new(job.name, job.settings, source, plan)
        if not self.options.dry_run:
            ours, manifest = manifest, manifest.claim(job.output)  # another driver may be first
            self.began = manifest.nonce == ours.nonce
            manifest.require_settings(job.output, job.name, job.settings, job.upgrade)
            self._resume(manifest)
        return manifest

    def _resume(self, manifest: Manifest) -> None:
        self.plan.recut(manifest.shard_rows)
        manifest.require_input(self.job.output, self.plan)
        if self.options.shard_size not in (None, manifest.shard_rows):
            _log.warning("keeping this output's shard size of %d", manifest.shard_rows)
        self.receipts = list(read_receipts(self.job.output, manifest))
        self.shards_kept = len(self.receipts)

    def _dispatch(self, manifest: Manifest, shape: Shape) -> None:
        from ray import cloudpickle

        from prcwm.engine.dispatch import Dispatcher
        from prcwm.engine.pool import Pool
        from prcwm.engine.worker import Assignment, find_witnesses

        job, plan, needs = self.job, self.plan, self.job.needs
        kept = {receipt.shard for receipt in self.receipts}
        backlog = Backlog(plan, (shard for shard in plan.shards if shard.index not in kept))
        committed = sum(receipt.inputs for receipt in self.receipts)
        assignment = Assignment(
            stage=cloudpickle.dumps(job.stage(manifest)),
            output=job.output,
            job=manifest.identity,
            witnesses=find_witnesses(plan.items(plan.shards[0])),
            environment={**session.worker_environment(), **shape.environment()},
        )

        def report(in_flight: int) -> None:
            if self.options.progress:
                self.options.progress(committed + in_flight, plan.inputs)

        def record(receipt: Receipt) -> None:
            nonlocal committed
            self.receipts.append(receipt)
            committed += receipt.inputs

        _log.info("%d shard(s) to do on %d worker(s) with %s", len(backlog), self.workers, shape)
        slowdown = _SLOWDOWN_WITHOUT_GPU if needs.gpu and not shape.gpus else 1
        deadline = self.options.deadline or needs.deadline * slowdown
        with closing(Pool(shape, assignment, self.options)) as pool:
            Dispatcher(backlog, pool, self.batch_size, deadline, record, report).run()
        report(0)

    @contextmanager
    def _resumable_on_failure(self) -> Iterator[None]:
        try:
            yield
        except InputError:  # such as a model that does not load
            if self.began:
                withdraw(self.job.output)
            raise
        except (KeyboardInterrupt, JobError, StorageError):
            _log.warning(
                "stopped with %d of %d shards safe in %s. Run the same command again to resume.",
                *(len(self.receipts), len(self.plan.shards), self.job.output),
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
