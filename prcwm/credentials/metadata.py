"""Find the blocks of an image file in which it can declare how it was made."""

import zlib
from contextlib import suppress
from dataclasses import dataclass

from prcwm.credentials.segments import Segment, segments

JPEG_XMP_HEADER = b"http://ns.adobe.com/xap/1.0/\0"
PNG_XMP_KEYWORD = b"XML:com.adobe.xmp"
JPEG_APP1 = b"\xe1"  # holds EXIF or XMP

_JPEG_APP11 = b"\xeb"  # holds JUMBF boxes, of which a C2PA store is one kind
_JPEG_PACKET_HEADER_BYTES = 8  # that start each such segment, and number it
_BOX_HEADER_BYTES = 8  # which every segment of one box repeats
_PNG_C2PA = b"caBX"
_WEBP_C2PA = b"C2PA"
_EXIF_HEADER = b"Exif\0\0"
_C2PA_BOX = b"jumdc2pa"  # the description box of a manifest store, and the start of its type
_PNG_TEXTS = (b"tEXt", b"zTXt", b"iTXt")
_PNG_KEYWORD_BYTES = 80  # the most that the format allows, with the zero that ends it
_PNG_AIGC_KEYWORD = b"AIGC"
_PNG_HEX_XMP_KEYWORD = b"Raw profile type xmp"  # as ImageMagick writes it
_XMP_START = b"<x:xmpmeta"
_XMP_END = b"</x:xmpmeta>"
_AIGC_COMMENT_START = b'{"AIGC"'
_MOST_AIGC_BYTES = 2**12  # its seven fields are names and ids
_MOST_TEXT_BYTES = 2**22  # once inflated. An editor's long history stays below it


@dataclass
class Metadata:
    """Of several blocks of one kind, the first counts."""

    xmp: bytes = b""
    exif: bytes = b""
    aigc: bytes = b""  # China's label, where it stands outside XMP and `exif`
    has_c2pa: bool = False


def metadata_of(data: bytes, format: str) -> Metadata:
    """`format` is as `image_format` names it."""
    read = {"png": _of_png, "jpeg": _of_jpeg, "webp": _of_webp}.get(format, _by_search)
    return read(data)


def own_manifest_store(data: bytes, format: str) -> bytes:
    """The manifest store of a file that prcwm signed, which has no other JUMBF box."""
    kind = {"png": _PNG_C2PA, "jpeg": _JPEG_APP11, "webp": _WEBP_C2PA}[format]
    first, *others = (each.body for each in segments(data, format) if each.kind == kind)
    if format != "jpeg":
        return bytes(first)
    continued = (body[_JPEG_PACKET_HEADER_BYTES + _BOX_HEADER_BYTES :] for body in others)
    return b"".join([first[_JPEG_PACKET_HEADER_BYTES:], *continued])


def _of_png(data: bytes) -> Metadata:
    found = Metadata()
    texts: dict[bytes, Segment] = {}
    for chunk in segments(data, "png"):
        if chunk.kind == _PNG_C2PA:
            found.has_c2pa = True
        elif chunk.kind == b"eXIf":
            found.exif = found.exif or bytes(chunk.body)
        elif chunk.kind in _PNG_TEXTS:
            keyword = bytes(chunk.body[:_PNG_KEYWORD_BYTES]).partition(b"\0")[0]
            texts.setdefault(keyword, chunk)
    found.aigc = _png_text(texts.get(_PNG_AIGC_KEYWORD))
    found.xmp = _png_text(texts.get(PNG_XMP_KEYWORD))
    found.xmp = found.xmp or _from_hex_profile(_png_text(texts.get(_PNG_HEX_XMP_KEYWORD)))
    return found


def _png_text(chunk: Segment | None) -> bytes:
    if chunk is None:
        return b""
    text = bytes(chunk.body).partition(b"\0")[2]
    if chunk.kind == b"zTXt":
        return _inflated(text[1:])  # after the method of compression
    if chunk.kind == b"iTXt":
        is_compressed = text.startswith(b"\1")
        text = text[2:].split(b"\0", 2)[-1]  # after the method, a language and a translation
        return _inflated(text) if is_compressed else text
    return text


def _inflated(data: bytes) -> bytes:
    with suppress(zlib.error):
        return zlib.decompressobj().decompress(data, _MOST_TEXT_BYTES)
    return b""


def _from_hex_profile(text: bytes) -> bytes:
    """The profile's name and its length come before the digits."""
    with suppress(ValueError):
        _name, _length, digits = text.split(maxsplit=2)
        return bytes.fromhex(digits.decode())
    return b""


def _of_jpeg(data: bytes) -> Metadata:
    found = Metadata()
    for segment in segments(data, "jpeg"):
        if segment.kind == _JPEG_APP11:
            found.has_c2pa |= _C2PA_BOX in bytes(segment.body)
        elif segment.kind == JPEG_APP1:
            body = bytes(segment.body)
            if body.startswith(JPEG_XMP_HEADER):
                found.xmp = found.xmp or body.removeprefix(JPEG_XMP_HEADER)
            elif body.startswith(_EXIF_HEADER):
                found.exif = found.exif or body
    return found


def _of_webp(data: bytes) -> Metadata:
    found = Metadata()
    for chunk in segments(data, "webp"):
        if chunk.kind == _WEBP_C2PA:
            found.has_c2pa = True
        elif chunk.kind == b"XMP ":
            found.xmp = found.xmp or bytes(chunk.body)
        elif chunk.kind == b"EXIF":
            found.exif = found.exif or bytes(chunk.body)
    return found


def _by_search(data: bytes) -> Metadata:
    """The other formats store these blocks as they are, each in a structure of its own."""
    found = Metadata(has_c2pa=_C2PA_BOX in data)
    start = data.find(_XMP_START)
    if start >= 0 and (end := data.find(_XMP_END, start)) >= 0:
        found.xmp = data[start : end + len(_XMP_END)]
    start = data.find(_AIGC_COMMENT_START)
    if start >= 0:
        found.aigc = data[start : start + _MOST_AIGC_BYTES]
    return found
