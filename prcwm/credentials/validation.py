"""Validate the C2PA manifest that a file holds, offline."""

import io
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import c2pa

from prcwm.credentials.labels import means_ai, source_term
from prcwm.credentials.library import offline_context

Json = dict[str, Any]

_STATES = {"Trusted": "trusted", "Valid": "valid"}  # the library's names. Any other is invalid
_UNTRUSTED = "signingCredential.untrusted"  # no fault of the file's: the state says it already


@dataclass(frozen=True)
class Validation:
    state: str  # "trusted", "valid" or "invalid"
    problem: str | None = None  # the C2PA's codes for what failed
    signer: str | None = None
    source_type: str | None = None  # IPTC's term
    manifest_id: str | None = None


class Validator:
    """Threads may share one."""

    def __init__(self, trust: str | None = None) -> None:
        self._context = offline_context(trust)

    def validate(self, data: bytes, format: str) -> Validation:
        """Of a file that has a manifest store. `format` is as `image_format` names it."""
        try:
            with c2pa.Reader(f"image/{format}", io.BytesIO(data), context=self._context) as reader:
                report = json.loads(reader.json())
        except (c2pa.C2paError, ValueError, RecursionError) as error:
            return Validation("invalid", f"unreadable: {error}")
        manifests = report.get("manifests", {})
        label = report.get("active_manifest")
        active = manifests.get(label, {})
        state = _STATES.get(report.get("validation_state"), "invalid")
        signature = active.get("signature_info", {})
        return Validation(
            state=state,
            problem=_failures(report) if state == "invalid" else None,
            signer=signature.get("issuer") or signature.get("common_name"),  # its organisation
            source_type=_source_type([active, *manifests.values()]),
            manifest_id=label,
        )


def _failures(report: Json) -> str | None:
    codes = dict.fromkeys(status["code"] for status in report.get("validation_status", []))
    codes.pop(_UNTRUSTED, None)
    return ", ".join(codes) or None


def _source_type(manifests: list[Json]) -> str | None:
    """A generated picture that was edited later says so only in an earlier manifest."""
    terms = [term for manifest in manifests for term in _source_terms(manifest)]
    return next(filter(means_ai, terms), terms[0] if terms else None)


def _source_terms(manifest: Json) -> Iterator[str]:
    for assertion in manifest.get("assertions", []):
        data = assertion.get("data")
        if not assertion["label"].startswith("c2pa.actions") or not isinstance(data, dict):
            continue
        for steps in (data.get("actions"), data.get("templates")):
            for step in steps if isinstance(steps, list) else []:
                if isinstance(step, dict) and isinstance(step.get("digitalSourceType"), str):
                    yield source_term(step["digitalSourceType"])
