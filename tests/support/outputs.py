"""Job outputs made by hand, without a model or Ray."""

import hashlib

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from prcwm.data.images import ImageSource, load_images
from prcwm.data.locations import Location
from prcwm.data.schemas import SCAN_SCHEMA, SCHEMAS, with_kept
from prcwm.engine.manifest import Manifest
from prcwm.engine.parts import Receipt, commit
from tests.support.pictures import png


def generated(identifier, prompt="a fox", data=None, **fields):
    data = data or png()
    return {
        "id": identifier,
        "status": "ok",
        "prompt": prompt,
        "image": {"bytes": data, "path": None},
        "message": b"ann\0\0",
        "key_id": "k1",
        "width": 48,
        "height": 32,
        "sha256": hashlib.sha256(data).hexdigest(),
        "truncated": False,
        **fields,
    }


def scanned(identifier, message=None, **fields):
    row = {"id": identifier, "status": "ok", "source": "gone.png", "sha256": "0"}
    if message is None:
        return {**row, "watermarked": False, "log10_p": 0.0, **fields}
    verdict = {"watermarked": True, "log10_p": -500.5, "key_id": "k1", "stage": "reader"}
    verdict.update(transform="none", message=message.encode(), message_text=message)
    return {**row, **verdict, **fields}


def flagged_rows(images):
    """A flagged row for each image at a location."""
    return [
        scanned(item.ref.id, "ann", source=item.ref.source, sha256=item.sha256)
        for item in load_images(ImageSource(images))
    ]


def failed(identifier, error="truncated: it ends early"):
    return {"id": identifier, "status": "error", "error": error}


def assert_same_rows(rows, expected):
    """Floating-point cells may differ by what another CPU's rounding makes of them."""

    def roughly(cell):
        return pytest.approx(cell, rel=0.01, abs=1e-3) if isinstance(cell, float) else cell

    assert rows == [{name: roughly(cell) for name, cell in row.items()} for row in expected]


def write_output(folder, job, rows, shard_size=2, kept=()):
    schema = with_kept(SCHEMAS[job], kept)
    folder.mkdir(parents=True, exist_ok=True)
    for number, start in enumerate(range(0, len(rows), shard_size)):
        table = pa.Table.from_pylist(rows[start : start + shard_size], schema)
        pq.write_table(table, folder / f"part-{number:05}.parquet")
    return folder


def write_unfinished_scan(location):
    """Two of three shards, with their manifest: 100 rows in 8 seconds, 2 of them flagged."""
    location, settings = Location.parse(location), {"effort": "fast", "fpr": 1e-6}
    landmarks = [{"shard": 2, "last_id": "2-49", "digest": "0"}]
    manifest = Manifest("scan", settings, "photos", 150, 3, 50, landmarks, "00", "2026-01-01")
    manifest.claim(location)
    for shard in range(2):
        rows = [scanned(f"{shard}-{n}", None if n else "ann") for n in range(50)]
        counts = {"watermarked": 1, "decoded": 1}
        receipt = Receipt(manifest.identity, shard, 50, 50, {}, counts, 0.0, 8.0)
        commit(location, pa.Table.from_pylist(rows, SCAN_SCHEMA), receipt)
    return location
