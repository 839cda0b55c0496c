"""Count what a scan's files declare about themselves."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

_MOST_EXAMPLES = 8  # of files that are declared but not flagged


@dataclass
class Declared:
    rows: int = 0  # that are declared as made by AI
    flagged: int = 0  # of those
    iptc_labels: int = 0
    aigc_labels: int = 0
    manifests: Counter[tuple[str, str | None]] = field(default_factory=Counter)  # state and signer
    unflagged_examples: list[dict[str, Any]] = field(default_factory=list)  # declared only

    def add(self, table: pa.Table) -> None:
        """Of rows that have a verdict."""
        declared = table.filter(pc.field("declared_ai"))
        unflagged = declared.filter(~pc.field("watermarked"))
        self.rows += len(declared)
        self.flagged += len(declared) - len(unflagged)
        self.iptc_labels += pc.count(table["iptc_source_type"]).as_py()
        self.aigc_labels += pc.count(table["aigc_label"]).as_py()

        with_manifest = table.filter(pc.field("c2pa").is_valid())
        states = with_manifest["c2pa"].to_pylist()
        signers = with_manifest["c2pa_signer"].to_pylist()
        self.manifests.update(zip(states, signers, strict=True))

        room = _MOST_EXAMPLES - len(self.unflagged_examples)
        self.unflagged_examples += unflagged.slice(0, room).to_pylist()
