"""List a job's source, and make the plan that its manifest asks for."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain
from typing import Any

from prcwm.data.source import RepeatedId
from prcwm.engine.job import Job
from prcwm.engine.manifest import Manifest
from prcwm.engine.plan import Plan, SpooledPlan
from prcwm.engine.stored_plan import StoredPlan

LISTING_PATIENCE = 2.0  # seconds, after which work starts beside the listing
_FEWEST_STORED = 1024  # items. An input with fewer is waited for, however slow it is

_log = logging.getLogger(__name__)


class Planner:
    """The one place that chooses how a plan is kept.

    An input that is listed in a moment is spooled, and so checked whole before any work. A longer
    one is listed while the job runs, and its plan is stored in the output.
    """

    def __init__(self, job: Job, is_dry_run: bool, stack: ExitStack) -> None:
        self.remarks: list[str] = []  # besides the source's
        self._job = job
        self._is_dry_run = is_dry_run
        self._stack = stack  # closes the plans
        self._spooled: SpooledPlan | None = None  # the input, once it is listed whole
        self._unlisted: Iterator[Any] | None = None  # or else a pass over it that has not ended

    @property
    def inputs(self) -> int | None:
        """None if the input is too long to wait for."""
        return self._spooled.inputs if self._spooled else None

    def list_new(self, shard_rows: int) -> None:
        """List the input of a job that has not begun, for as long as that is worth waiting."""
        source = self._job.source
        items = iter(source)
        head = []
        if source.codec and not self._is_dry_run:
            deadline = time.monotonic() + LISTING_PATIENCE
            for item in items:
                head.append(item)
                if len(head) >= _FEWEST_STORED and time.monotonic() > deadline:
                    source.refuse_repeats_in(head)
                    self._unlisted = self._despite_repeats(chain(head, items))
                    return
        self._spool(chain(head, items), shard_rows)

    def list_begun(self, manifest: Manifest) -> None:
        items = iter(self._job.source)
        if manifest.has_stored_plan:
            self._unlisted = self._despite_repeats(items)
        else:
            self._spool(items, manifest.shard_rows)

    def new_manifest(self, shard_rows: int, ramp: int) -> Manifest:
        """`ramp`, which `cut_into_shards` explains, is for an input that is not listed yet."""
        job = self._job
        if self._spooled:
            self._spooled.recut(shard_rows)
            return Manifest.new(job.name, job.settings, job.source.place, self._spooled)
        with closing(SpooledPlan((), shard_rows)) as empty:
            manifest = Manifest.new(job.name, job.settings, job.source.place, empty)
        return replace(manifest, has_stored_plan=True, ramp=ramp)

    def plan_for(self, manifest: Manifest, is_new: bool) -> Plan:
        """The manifest may be another driver's, which chose otherwise than this one.

        InputError if the input is not what it was begun with. A stored plan may find that out
        later, and then its `wait` raises it.
        """
        output = self._job.output
        source = self._job.source
        items = self._unlisted or source
        if not manifest.has_stored_plan:
            spooled = self._spooled or self._spool(items, manifest.shard_rows)
            spooled.recut(manifest.shard_rows)
            manifest.require_input(output, spooled)
            return spooled
        assert source.codec
        stored = StoredPlan(output, manifest, source.codec, items, writes=not self._is_dry_run)
        self._stack.enter_context(closing(stored))
        if not is_new:
            stored.wait(LISTING_PATIENCE)  # a change near the start is refused before any work
        return stored

    def _spool(self, items: Iterable[Any], shard_rows: int) -> SpooledPlan:
        self._spooled = self._stack.enter_context(closing(SpooledPlan(items, shard_rows)))
        self._unlisted = None
        return self._spooled

    def _despite_repeats(self, items: Iterator[Any]) -> Iterator[Any]:
        """A refusal would lose the work that is done, since mending an id changes the input."""
        try:
            yield from items
        except RepeatedId as repeat:
            remark = f"{repeat.finding}. Each has its own row, and `source` tells them apart"
            _log.warning("%s", remark)
            self.remarks.append(remark)
