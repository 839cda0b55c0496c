"""Outputs of `generate` made in this process, and pictures that stand in for generated ones."""

from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

from prcwm import Key, Watermarker, sample_latent
from prcwm.data.locations import Location
from prcwm.data.schemas import GENERATE_SCHEMA
from prcwm.engine.manifest import Manifest
from tests.support.outputs import generated
from tests.support.pictures import saved

FROZEN = Path(__file__).parents[1] / "frozen"
INDEXED = Key.load(FROZEN / "key-v3.key")
ROBUST = Key.load(FROZEN / "key-v2.key")
PAPER = Key.load(FROZEN / "key-v1.key")
SHAPE = (4, 64, 64)


@cache
def marked(key, seed, prompt="a green pine forest"):
    """A demo image and its latent. Where the latent carries a message, that is `seed`."""
    message = None if key.needs_originals else seed
    (image,) = Watermarker(key, "demo", steps=8).generate(prompt, message, seeds=[seed])
    return image, sample_latent(key, SHAPE, message, seed=seed)


def blotches(seed, size=(64, 64)):
    """A picture with a look of its own, and no mark."""
    coarse = np.random.default_rng(seed).integers(0, 256, (20, 20, 3), dtype=np.uint8)
    return Image.fromarray(coarse).resize(size, Image.Resampling.BICUBIC)


def row_of(identifier, image, key=INDEXED, noise_id=None, message=None):
    fields = {"key_id": key.id, "message": message, "width": image.width, "height": image.height}
    noise_id = noise_id or identifier.encode()
    return generated(identifier, data=saved(image), noise_id=noise_id, **fields)


def write_part(output, number, rows):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.Table.from_pylist(rows, GENERATE_SCHEMA), sink, row_group_size=2)
    part = Location.parse(output) / f"part-{number:05}.parquet"
    part.write_bytes(sink.getvalue().to_pybytes())


def write_originals(output, parts, key=INDEXED, model="demo"):
    """`parts` are lists of rows."""
    settings = {"model": model, "key_id": key.id}
    manifest = Manifest("generate", settings, "prompts", 0, 0, 2, [], str(output), "")
    manifest.claim(Location.parse(output))
    for number, rows in enumerate(parts):
        write_part(output, number, rows)
    return output


def blotched_parts(count):
    """Of three rows each. Row n has the id `str(n)` and shows `blotches(n)`."""
    rows = [row_of(str(n), blotches(n)) for n in range(3 * count)]
    return [rows[start : start + 3] for start in range(0, len(rows), 3)]
