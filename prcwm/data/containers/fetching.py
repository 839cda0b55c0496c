"""Get the bytes of the files that image refs describe."""

from collections.abc import Iterable, Iterator
from itertools import groupby, repeat

from prcwm.data.containers.refs import Fetched, ImageRef, why_unreadable
from prcwm.errors import ImageError


def fetch_images(refs: Iterable[ImageRef]) -> Iterator[tuple[ImageRef, Fetched]]:
    """Each ref with its file's bytes. Neighbours in one container share one reading of it."""
    for _, neighbours in groupby(refs, key=lambda ref: (type(ref), ref.location, ref.group)):
        run = list(neighbours)
        fetched = _fetch_run([ref for ref in run if ref.error is None])
        for ref in run:
            yield ref, ImageError(ref.error) if ref.error else next(fetched)


def _fetch_run(refs: list[ImageRef]) -> Iterator[Fetched]:
    try:
        yield from type(refs[0]).fetch(refs)
    except FileNotFoundError:
        yield from repeat(ImageError("missing: its archive is gone"))
    except PermissionError as error:
        yield from repeat(ImageError(why_unreadable(error)))
