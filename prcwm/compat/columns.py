"""The columns that earlier versions wrote. All the parts of an output must have the same."""

import pyarrow as pa

from prcwm.data.schemas import DECLARED, job_of

# By job: the columns that a released version did not write.
_ADDED_AFTER_0_2 = {
    "generate": ["noise_id", "manifest_id"],
    "scan": ["authenticated", "origin_id", "origin_source", *DECLARED.names],
    "trace": ["authenticated"],
}
_ADDED_AFTER_0_1 = _ADDED_AFTER_0_2 | {
    "scan": ["frames", "model", "version", *_ADDED_AFTER_0_2["scan"]]
}
_ADDED_AFTER = {"0.1.0": _ADDED_AFTER_0_1, "0.2.0": _ADDED_AFTER_0_2}


def schema_as_of(version: str, schema: pa.Schema) -> pa.Schema:
    """The columns of an output that prcwm `version` began."""
    job = str(job_of(schema, "a schema"))
    added = _ADDED_AFTER.get(version, {}).get(job, [])
    return pa.schema([field for field in schema if field.name not in added], schema.metadata)
