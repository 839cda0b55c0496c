"""Recognise an image by its first bytes, and hand it to that format's decoder alone.

`Image.open` would offer a file to every plugin, one of which runs Ghostscript.
"""

import io
import re
from importlib import import_module
from typing import cast

from PIL import Image

from prcwm.data.pixels import jxl

SNIFF_BYTES = 64  # enough for each format's signature
FORMAT_NAMES = "PNG, JPEG, WebP, AVIF, HEIC, JPEG XL, GIF, TIFF or BMP"

_DECODERS = {
    "png": ("PIL.PngImagePlugin", "PngImageFile"),
    "jpeg": ("PIL.JpegImagePlugin", "JpegImageFile"),
    "webp": ("PIL.WebPImagePlugin", "WebPImageFile"),
    "avif": ("PIL.AvifImagePlugin", "AvifImageFile"),
    "heic": ("pillow_heif", "HeifImageFile"),
    "gif": ("PIL.GifImagePlugin", "GifImageFile"),
    "tiff": ("PIL.TiffImagePlugin", "TiffImageFile"),
    "bmp": ("PIL.BmpImagePlugin", "BmpImageFile"),
}
_SIGNATURES = {
    "png": (b"\x89PNG\r\n\x1a\n",),
    "jpeg": (b"\xff\xd8\xff",),
    "jxl": jxl.SIGNATURES,
    "gif": (b"GIF87a", b"GIF89a"),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}
_SIZE_BOX = re.compile(rb"\0\0\0\x14ispe\0{4}(.{4})(.{4})", re.DOTALL)
_HEIF_BRANDS = {b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1"}


def image_format(start: bytes) -> str | None:
    """The format of a file, from its first SNIFF_BYTES or more."""
    for name, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return name
    if start.startswith(b"RIFF") and start[8:12] == b"WEBP":
        return "webp"
    if start.startswith(b"BM") and start[15:18] == b"\0\0\0":  # "BM" alone starts sentences too
        return "bmp"
    if start[4:8] == b"ftyp":
        end = min(int.from_bytes(start[:4]), SNIFF_BYTES)
        brands = {start[i : i + 4] for i in range(8, end, 4)}
        if brands & {b"avif", b"avis"}:
            return "avif"
        if brands & _HEIF_BRANDS:
            return "heic"
    return None


def open_header(data: bytes, format: str) -> Image.Image:
    """The image with its size known and its pixels not yet decoded, unless it is JPEG XL."""
    if format == "jxl":
        return jxl.decode(data)
    module, decoder = _DECODERS[format]
    return cast(Image.Image, getattr(import_module(module), decoder)(io.BytesIO(data)))


def declared_size(data: bytes, format: str) -> tuple[int, int] | None:
    """The size, in the formats whose decoders allocate or fail before they say it."""
    if format == "jxl":
        return jxl.declared_size(data)
    if format == "webp":
        if data[12:16] == b"VP8 ":
            return _bits(data, 26, 0, 14), _bits(data, 26, 16, 14)
        start, width = (21, 14) if data[12:16] == b"VP8L" else (24, 24)
        if data[12:16] in (b"VP8L", b"VP8X"):
            return _bits(data, start, 0, width) + 1, _bits(data, start, width, width) + 1
    if format in ("avif", "heic") and (box := _SIZE_BOX.search(data, 0, 2**16)):
        return int.from_bytes(box[1]), int.from_bytes(box[2])
    return None


def _bits(data: bytes, start: int, skip: int, count: int) -> int:
    return int.from_bytes(data[start : start + 6], "little") >> skip & (1 << count) - 1
