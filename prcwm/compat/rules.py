"""How each release read its inputs.

A job resumes only if its input gives the rows that it began with. So a change that gives other
rows for the same files is a rule here, and is off for a job that an earlier release began.
"""

import re
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Rules:
    """The defaults are today's."""

    # Since 0.2.
    inventories: bool = True  # an S3 Inventory stands for the objects that it lists
    newer_formats: bool = True  # Arrow, xz, bzip2, Zstandard, zipped text, tables with no suffix
    table_folders: bool = True  # what Hive, Spark, Delta Lake and `datasets` mean by their folders
    text_layouts: bool = True  # text can be JSON, a table or a web UI's, whatever its name
    untidy_csv: bool = True  # Spark's \", rows broken over lines, and numbers that are no header
    several_images: bool = True  # a table's further binary columns, its lists, and base64
    listed_versions: bool = True  # the files of a list are looked up for their size and time
    tar_end_marker: bool = True  # a tar without one was cut short

    # Since 0.3.
    hidden_columns: bool = True  # images in nested, sparse and mixed columns, and in text tables
    documents: bool = True  # the pictures in office documents
    other_formats: bool = True  # PDF, SVG, video and the like are named, and never read as lists
    untidy_entries: bool = True  # labels, quotes, backslashes and accents in a list of paths
    caption_files: bool = True  # .caption files in a folder hold prompts
    nan_settings: bool = True  # a row's setting that is NaN is no blank
    strict_skipping: bool = True  # --skip-done tells apart files of one name and time


_OF_0_2 = Rules(
    hidden_columns=False,
    documents=False,
    other_formats=False,
    untidy_entries=False,
    caption_files=False,
    nan_settings=False,
    strict_skipping=False,
)
_OF_0_1 = replace(
    _OF_0_2,
    inventories=False,
    newer_formats=False,
    table_folders=False,
    text_layouts=False,
    untidy_csv=False,
    several_images=False,
    listed_versions=False,
    tar_end_marker=False,
)
_BY_RELEASE = {"0.1": _OF_0_1, "0.2": _OF_0_2}

# In a folder, 0.1 passed over files whose names end so.
_NEWER_SUFFIXES = (".xz", ".bz2", ".zst", ".zstd", ".txz", ".tzst", ".tbz2", ".arrow", ".feather")


def rules_of(version: str) -> Rules:
    """Those of the prcwm with this version, as a manifest records it."""
    release = re.match(r"\d+\.\d+", version)
    if release is None:
        return Rules()
    return _BY_RELEASE.get(release[0], Rules())


def is_too_new(name: str, rules: Rules) -> bool:
    """Whether a file of this name has a format that these rules do not know."""
    return not rules.newer_formats and name.lower().endswith(_NEWER_SUFFIXES)
