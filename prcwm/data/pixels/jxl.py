"""JPEG XL, which Pillow does not read. Its decoder is the `jxl` extra."""

import numpy as np
from PIL import Image

from prcwm.errors import ImageError

SIGNATURES = (b"\xff\x0a", b"\0\0\0\x0cJXL \r\n\x87\n")  # a bare codestream, and a container
_ASPECTS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


def declared_size(data: bytes) -> tuple[int, int]:
    """From the codestream's header, since the decoder allocates before it says anything."""
    start = _codestream(data)
    if not data.startswith(SIGNATURES[0], start) or len(data) < start + 4:
        raise ImageError("truncated: the JPEG XL file ends before its picture")
    stream = int.from_bytes(data[start + 2 : start + 12], "little")

    def take(bits: int) -> int:
        nonlocal stream
        stream, value = divmod(stream, 1 << bits)
        return value

    def side() -> int:
        return 8 * (1 + take(5)) if is_small else 1 + take((9, 13, 18, 30)[take(2)])

    is_small = take(1)
    height = side()
    aspect = _ASPECTS[take(3)]
    return height * aspect[0] // aspect[1] if aspect else side(), height


def decode(data: bytes) -> Image.Image:
    """The first frame, upright."""
    try:
        from imagecodecs import jpegxl_decode
    except ImportError:
        raise ImageError("unsupported: JPEG XL needs `pip install 'prcwm[jxl]'`") from None
    values = np.atleast_3d(jpegxl_decode(data, index=0, numthreads=1))
    values = values[..., :3] if values.shape[2] >= 3 else values[..., 0]
    if values.dtype.kind == "f":
        values = np.nan_to_num(values).clip(0, 1) * 255 + 0.5
    elif values.dtype == np.uint16:
        values = values >> 8
    return Image.fromarray(values.astype(np.uint8))


def _codestream(data: bytes) -> int:
    at = 0
    while not data.startswith(SIGNATURES[0]) and at + 8 <= len(data):
        size = int.from_bytes(data[at : at + 4])
        kind = data[at + 4 : at + 8]
        header = 8
        if size == 1:
            size, header = int.from_bytes(data[at + 8 : at + 16]), 16
        if kind in (b"jxlc", b"jxlp"):
            return at + header + 4 * (kind == b"jxlp")
        at += size if size >= header else len(data)
    return at
