"""Cut metadata out of a file, for a second try at an image that failed because of it."""

import zlib
from collections.abc import Iterator

_PNG_PIXELS = {b"IHDR", b"PLTE", b"IDAT", b"IEND"}
_PNG_APPEARANCE = {b"eXIf", b"iCCP"}
_JPEG_ADOBE = 0xEE  # says how the colours are coded
_JPEG_APPEARANCE = {0xE1, 0xE2}  # EXIF and ICC


def stripped_copies(data: bytes, format: str) -> Iterator[bytes]:
    """First a copy that keeps the orientation and the colour profile, then a bare one."""
    strip = {"png": _strip_png, "jpeg": _strip_jpeg, "webp": _strip_webp}.get(format)
    if strip:
        for keep_appearance in (True, False):
            if len(copy := strip(data, keep_appearance)) < len(data):
                yield (data := copy)


def _strip_png(data: bytes, keep_appearance: bool) -> bytes:
    kept, start = [data[:8]], 8
    while start + 12 <= len(data):
        end = start + 12 + int.from_bytes(data[start : start + 4])
        chunk = data[start:end]
        intact = zlib.crc32(chunk[4:-4]) == int.from_bytes(chunk[-4:])
        keeps_its_look = keep_appearance and intact and chunk[4:8] in _PNG_APPEARANCE
        if chunk[4:8] in _PNG_PIXELS or keeps_its_look:
            kept.append(chunk)
        elif not chunk[4:8].isalpha():
            break
        start = end
    return b"".join(kept)


def _strip_jpeg(data: bytes, keep_appearance: bool) -> bytes:
    kept, start = [data[:2]], 2
    while start + 4 <= len(data) and data[start] == 0xFF and data[start + 1] not in (0xDA, 0xFF):
        marker, end = data[start + 1], start + 2 + int.from_bytes(data[start + 2 : start + 4])
        is_metadata = 0xE0 <= marker <= 0xFE and marker != _JPEG_ADOBE
        if not is_metadata or (keep_appearance and marker in _JPEG_APPEARANCE):
            kept.append(data[start:end])
        start = end
    return b"".join([*kept, data[start:]])


def _strip_webp(data: bytes, keep_appearance: bool) -> bytes:
    dropped = (b"XMP ",) if keep_appearance else (b"XMP ", b"EXIF", b"ICCP")
    kept, start = [b"WEBP"], 12
    while start + 8 <= len(data):
        size = int.from_bytes(data[start + 4 : start + 8], "little")
        end = start + 8 + size + size % 2
        if data[start : start + 4] not in dropped:
            kept.append(data[start:end])
        start = end
    body = b"".join(kept)
    return b"RIFF" + len(body).to_bytes(4, "little") + body
