"""Whether keys and settings can work together. Importing this needs no torch."""

import logging
import math
from collections.abc import Sequence

from prcwm.errors import InputError
from prcwm.models.reader.file import ReaderFile, reader_for
from prcwm.models.shapes import Layout, Size
from prcwm.prc.key import Key, not_the_papers
from prcwm.prc.paper.keygen import PaperParameters
from prcwm.watermark.settings import DetectionSettings, GenerationSettings

_log = logging.getLogger(__name__)


def check_detection(
    settings: DetectionSettings, keys: Sequence[Key], layout: Layout | None
) -> None:
    """InputError if some key could never be found. `layout` is None until a model says it."""
    for key in keys:
        if settings.effort == "paper" and not isinstance(key.parameters, PaperParameters):
            raise not_the_papers(key)
    if layout is None or not settings.sizes:
        return
    for size in settings.sizes:
        _require_generable(size, layout)
        if not any(key.supports(layout.length(size)) for key in keys):
            reason = keys[0].why_not(layout.length(size))
            raise InputError(f"no key fits --size {size[0]}x{size[1]}: {reason}")
    for key in keys:
        if not any(key.supports(layout.length(size)) for size in settings.sizes):
            reason = key.why_not(layout.length(settings.sizes[0]))
            raise InputError(f"{reason} Add its --size, or leave the key out.")


def checked_size(settings: GenerationSettings, key: Key | None, layout: Layout) -> Size:
    """The size to generate at. InputError if the model cannot make it, or the key not fill it."""
    size = settings.width or layout.side, settings.height or layout.side
    _require_generable(size, layout)
    if key and not key.supports(layout.length(size)):
        raise InputError(key.why_not(layout.length(size)))
    return size


def check_before_generating(settings: GenerationSettings, key: Key) -> None:
    """All that a shipped reader's description tells, without loading the model."""
    if reader := reader_for(settings.model_ref, None):
        warn_if_too_faint(key, reader, checked_size(settings, key, reader.description.layout))


def check_before_scan(settings: DetectionSettings, keys: Sequence[Key]) -> None:
    """All that can be known without loading a model."""
    reader = settings.reader_file()
    check_detection(settings, keys, reader.description.layout if reader else None)
    for key in keys if settings.effort == "fast" else ():
        warn_if_too_faint(key, reader, max(settings.sizes, key=math.prod, default=None))


def warn_if_too_faint(key: Key, reader: ReaderFile | None, size: Size | None) -> None:
    """Say so if `--effort fast` would miss even untouched images of this size, or the usual one."""
    if reader is None:
        return
    about = reader.description
    width, height = size or about.layout.native
    n = about.layout.length((width, height))
    if key.supports(n) and (needed := key.parameters.faintest_rho(n)) > about.held_out_rho:
        _log.warning(
            "--effort fast will miss most marks of key %s at %d x %d: it needs a reading with "
            "ρ ≥ %.2f, and the reader gives about %.2f. Scan with a higher --effort, or mark with "
            "a key from `prcwm key new --code robust` that has fewer --message-bits.",
            *(key.id, width, height, needed, about.held_out_rho),
        )


def _require_generable(size: Size, layout: Layout) -> None:
    if not layout.can_generate(size):
        raise InputError(
            f"the model does not generate at {size[0]} x {size[1]}. Give sides that are multiples "
            f"of {layout.cell}, from {8 * layout.cell} up, and at most {4 * layout.side} x "
            f"{4 * layout.side} pixels in all."
        )
