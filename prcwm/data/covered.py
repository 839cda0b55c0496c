"""The images that earlier scans have a verdict on, so that a later one can skip them."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import compress, islice

import numpy as np
from numpy.typing import NDArray

from prcwm.data.containers.refs import ImageRef
from prcwm.data.digests import digest_of
from prcwm.data.notes import DONE_ALREADY, Notes
from prcwm.data.outputs import Output

_DIGEST = np.dtype("S12")  # among 10⁹ images, two share one with probability 10⁻¹¹
_BUCKETS = 256  # each is sorted in memory
_BATCH = 4096


def not_covered(
    refs: Iterator[ImageRef], outputs: Sequence[Output], notes: Notes
) -> Iterator[ImageRef]:
    """Those without a verdict under the same id and version. An error row is no verdict."""
    done = _sorted_on_disk(_verdicts(outputs, notes))
    while batch := list(islice(refs, _BATCH)):
        digests = np.array([digest_of(ref.id, ref.version) for ref in batch], _DIGEST)
        is_new = done[np.searchsorted(done, digests).clip(max=len(done) - 1)] != digests
        if not is_new.all():
            notes.skipped[DONE_ALREADY] += int((~is_new).sum())
        yield from compress(batch, is_new)


def _verdicts(outputs: Sequence[Output], notes: Notes) -> Iterator[bytes]:
    for output in outputs:
        for row in output.rows(["id", "version", "status"]):
            if row["status"] == "ok" and row["version"]:
                yield digest_of(row["id"], row["version"])
            elif row["status"] == "ok":
                notes.remark(f"{output.location} has rows without a version, which are done again")


def _sorted_on_disk(digests: Iterable[bytes]) -> NDArray[np.bytes_]:
    with ExitStack() as stack:
        whole, *buckets = (
            stack.enter_context(tempfile.TemporaryFile()) for _ in range(1 + _BUCKETS)
        )
        whole.write(bytes(_DIGEST.itemsize))  # an empty file cannot be mapped
        for digest in digests:
            buckets[digest[0]].write(digest)
        for bucket in buckets:
            bucket.seek(0)
            whole.write(np.sort(np.frombuffer(bucket.read(), _DIGEST)).tobytes())
            bucket.close()
        whole.flush()
        return np.memmap(whole, _DIGEST, "r")
