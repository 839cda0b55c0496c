"""A scan's rows for a few files, computed in this process."""

from collections.abc import Iterable, Iterator

from prcwm.data.images import ImageRef, ImageSource, load_uploads
from prcwm.data.locations import Location, LocationLike
from prcwm.data.schemas import SCAN_SCHEMA
from prcwm.engine.job import Row
from prcwm.errors import InputError, RowError
from prcwm.pipelines.keys import KeyLike, as_keys
from prcwm.pipelines.scan_stage import verdict_fields
from prcwm.watermark.checks import check_before_scan
from prcwm.watermark.settings import DetectionSettings


def detect_files(
    locations: Iterable[LocationLike], keys: Iterable[KeyLike], settings: DetectionSettings
) -> Iterator[Row]:
    """A file that is named has that name as its id."""
    loaded_keys = as_keys(keys)
    check_before_scan(settings, loaded_keys)
    named = [pair for location in locations for pair in _named_refs(location)]

    from prcwm.watermark.detector import Detector  # after the checks, since torch is slow to load

    detector = Detector(loaded_keys, settings=settings)
    uploads = load_uploads((ref for _, ref in named), detector.finest_side)
    for (name, ref), loaded in zip(named, uploads, strict=True):
        row = dict.fromkeys(SCAN_SCHEMA.names) | {"id": name, "source": ref.source}
        row["version"] = ref.version or None
        try:
            if isinstance(loaded, RowError):
                raise loaded
            (verdict,) = detector.detect([loaded.upload])
        except RowError as error:
            yield row | {"status": "error", "error": str(error)}
        else:
            yield row | {"status": "ok"} | verdict_fields(loaded, verdict)


def _named_refs(location: LocationLike) -> list[tuple[str, ImageRef]]:
    file = Location.parse(location)
    try:
        refs = list(ImageSource(location))
    except InputError:
        if not (entry := file.stat()):
            raise
        # It is no list or archive of images, so let decoding say what it is instead.
        refs = [ImageRef(id=file.name, source=str(file), location=file, size=entry.size)]
    return [(str(location) if ref.source == str(file) else ref.source, ref) for ref in refs]
