import bz2
import gzip
import io
import lzma
from functools import partial

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

from prcwm.data.images import ImageSource, load_images
from prcwm.data.prompts import read_prompts


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def workbook(*sheets, edit=lambda book: None):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"sheet {number}") if number else book.active
        for row in rows:
            sheet.append(row)
    edit(book)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def parquet(**columns):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(columns), sink)
    return sink.getvalue().to_pybytes()


def arrow(new=pa.ipc.new_stream, rows_a_batch=2, compression=None, **columns):
    sink, table = pa.BufferOutputStream(), pa.table(columns)
    with new(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as writer:
        writer.write_table(table, rows_a_batch)
    return sink.getvalue().to_pybytes()


COMPRESSORS = {
    "gz": gzip.compress,
    "xz": partial(lzma.compress, preset=0),
    "bz2": bz2.compress,
    "zst": partial(pa.compress, codec="zstd", asbytes=True),
}


def triples(path, **options):
    return [(r.id, r.prompt, r.message) for r in read_prompts(path, **options)]


def texts(path, **options):
    return [record.prompt for record in read_prompts(path, **options)]


def loaded(path, **options):
    """id -> LoadedImage for everything at `path`."""
    return {item.ref.id: item for item in load_images(ImageSource(path, **options))}


def causes(path, **options):
    """id -> the cause of its error, or None."""
    return {
        identifier: item.error and item.error.partition(":")[0]
        for identifier, item in loaded(path, **options).items()
    }
