"""When the images in a part of a `generate` output were made."""

from contextlib import suppress
from datetime import UTC, datetime

from prcwm.data.locations import Location
from prcwm.data.outputs import PART_NAME
from prcwm.engine.manifest import Manifest
from prcwm.engine.parts import read_receipt
from prcwm.errors import JobError


def made_at(part: Location, job: Manifest | None) -> datetime | None:
    """The end of its shard, minutes after each of its images. None if that was not kept."""
    name = PART_NAME.fullmatch(part.name)
    if job is None or name is None:
        return None
    with suppress(JobError):  # a part that another tool rewrote has lost its receipt
        receipt = read_receipt(part.parent, int(name[1]), job.identity)
        return datetime.fromtimestamp(int(receipt.finished), UTC)
    return None
