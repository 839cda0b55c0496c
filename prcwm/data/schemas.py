"""The Parquet schemas of job outputs. Each has one row an input."""

import json
from collections.abc import Sequence

import pyarrow as pa

from prcwm.errors import InputError

FORMAT_VERSION = 1  # of the outputs; a new column at the end does not change it

_OUTCOME = [
    ("id", pa.string()),
    ("status", pa.string()),  # "ok" or "error"
    ("error", pa.string()),  # "cause: detail"
]
_PICTURE = [("width", pa.int32()), ("height", pa.int32()), ("sha256", pa.string())]


def _marker(job: str) -> dict[str, str]:
    return {"prcwm": json.dumps({"job": job, "version": FORMAT_VERSION})}


GENERATE_SCHEMA = pa.schema(
    [
        *_OUTCOME,
        ("prompt", pa.string()),
        ("image", pa.struct([("bytes", pa.binary()), ("path", pa.string())])),
        ("message", pa.binary()),
        ("key_id", pa.string()),
        *_PICTURE,
        ("truncated", pa.bool_()),  # the prompt was cut at the tokenizer's limit
        ("noise_id", pa.binary()),  # from which the key draws the image's noise again
        ("manifest_id", pa.string()),  # of the image's Content Credentials, if it was signed
    ],
    metadata={
        **_marker("generate"),
        # Hugging Face `datasets` decodes the column to PIL images when it finds this.
        "huggingface": json.dumps({"info": {"features": {"image": {"_type": "Image"}}}}),
    },
)

_VERDICT = pa.schema(
    [
        *_OUTCOME,
        ("source", pa.string()),
        ("watermarked", pa.bool_()),  # null on error, never false
        ("log10_p", pa.float64()),
        ("key_id", pa.string()),
        ("message", pa.binary()),
        ("message_text", pa.string()),
        ("stage", pa.string()),
        ("transform", pa.string()),
        *_PICTURE,
        ("frames", pa.string()),  # which were read, in a file of several
        ("model", pa.string()),  # under which the mark showed
        ("version", pa.string()),  # the file's ETag or modification time
    ]
)
_AUTHENTICATED = ("authenticated", pa.bool_())  # null unless flagged, and under the paper's code
_ORIGIN_ID = ("origin_id", pa.string())
_ORIGIN_SOURCE = ("origin_source", pa.string())
# What a file says about itself. `credentials.declarations` explains each.
DECLARED = pa.schema(
    [
        ("declared_ai", pa.bool_()),
        ("c2pa", pa.string()),
        ("c2pa_problem", pa.string()),
        ("c2pa_signer", pa.string()),
        ("c2pa_source_type", pa.string()),
        ("c2pa_manifest_id", pa.string()),
        ("iptc_source_type", pa.string()),
        ("aigc_label", pa.string()),
    ]
)
SCAN_SCHEMA = pa.schema(
    [*_VERDICT, _AUTHENTICATED, _ORIGIN_ID, _ORIGIN_SOURCE, *DECLARED], metadata=_marker("scan")
)
TRACED = pa.schema(
    [
        ("match", pa.string()),  # one of MATCHES
        ("similarity", pa.float64()),
        _ORIGIN_ID,
        ("prompt", pa.string()),  # the original's
        _ORIGIN_SOURCE,
        ("origin_sha256", pa.string()),
        ("changed", pa.string()),  # "left,top,right,bottom; ..." in the original
        ("changed_in_copy", pa.string()),
        ("reason", pa.string()),  # why the match is unknown: "cause: detail"
    ]
)
TRACE_SCHEMA = pa.schema([*_VERDICT, *TRACED, _AUTHENTICATED], metadata=_marker("trace"))
MATCHES = ("different", "altered", "unknown", "same")  # the most suspicious first
SCHEMAS = {"generate": GENERATE_SCHEMA, "scan": SCAN_SCHEMA, "trace": TRACE_SCHEMA}
INDEX_SCHEMA = pa.schema(
    [
        *_OUTCOME,  # the id is the name of a part of the originals
        ("part_version", pa.string()),
        ("part_digest", pa.string()),
        ("entries", pa.binary()),
        ("checksum", pa.string()),
    ],
    metadata=_marker("index"),
)
MANIFESTS_SCHEMA = pa.schema(  # those that an export signed
    [
        ("manifest_id", pa.string()),
        ("binding", pa.binary()),  # the id of the image
        ("binding_alg", pa.string()),
        ("has_prompt", pa.bool_()),
        ("store", pa.binary()),  # of the media type application/c2pa
    ],
    metadata=_marker("manifests"),
)


def has_declarations(schema: pa.Schema) -> bool:
    """An older scan lacks these columns, or has kept some of their names from its input."""
    return set(DECLARED) <= set(schema)


def with_kept(schema: pa.Schema, names: Sequence[str]) -> pa.Schema:
    """With the input's columns at its end, as text. A name that is taken becomes `input_NAME`."""
    for name in names:
        while name in schema.names:
            name = f"input_{name}"
        schema = schema.append(pa.field(name, pa.string()))
    return schema


def job_of(schema: pa.Schema, name: str) -> str | None:
    """The job that wrote the Parquet file `name`, or None if prcwm did not write it."""
    marker = (schema.metadata or {}).get(b"prcwm")
    if marker is None:
        return None
    fields = json.loads(marker)
    if fields["version"] > FORMAT_VERSION:
        raise InputError(
            f"{name} has output format {fields['version']}, and this prcwm reads up to "
            f"{FORMAT_VERSION}. Upgrade prcwm."
        )
    return str(fields["job"])


def error_cause(error: str) -> str:
    """The part of an `error` cell that rows are grouped by."""
    return error.partition(":")[0]
