"""Small images, and the archives that people keep them in."""

import io
import struct
import tarfile
import zipfile
import zlib

import numpy as np
from PIL import Image


def picture(seed=0, size=(48, 32)):
    """Smooth colours, which differ for each seed and survive lossy formats."""
    corners = np.random.default_rng(seed).integers(30, 226, (2, 3, 3), dtype=np.uint8)
    return Image.fromarray(corners).resize(size, Image.Resampling.BILINEAR)


def texture(seed, side):
    """A square with detail everywhere."""
    coarse = np.random.default_rng(seed).integers(40, 216, (32, 32, 3), dtype=np.uint8)
    return Image.fromarray(coarse).resize((side, side), Image.Resampling.BICUBIC)


def saved(image, format="PNG", **options):
    if format == "HEIF":
        import pillow_heif

        pillow_heif.register_heif_opener()
    buffer = io.BytesIO()
    image.save(buffer, format, **options)
    return buffer.getvalue()


def png(seed=0):
    return saved(picture(seed))


def chunk(kind, body, checksum=None):
    """A PNG chunk."""
    checksum = zlib.crc32(kind + body) if checksum is None else checksum
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", checksum)


def distance(a, b):
    """The mean absolute difference, in levels of 255."""
    assert a.size == b.size
    return np.abs(np.asarray(a, dtype=float) - np.asarray(b, dtype=float)).mean()


def is_same_picture(a, b):
    """But for rounding, which differs between CPUs, thread counts and layouts in memory."""
    return distance(a, b) < 0.05


def tar_of(members, mode="w"):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for name, data in members:
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def zip_of(members, compression=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", compression) as archive:
        for name, data in members:
            archive.writestr(name, data)
    return buffer.getvalue()
