"""All that a file declares about how it was made. It is never evidence of a watermark."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from prcwm.credentials.labels import labels_of, means_ai
from prcwm.credentials.library import INSTALL, is_installed, require_library
from prcwm.credentials.metadata import Metadata, metadata_of
from prcwm.data.locations import LocationLike
from prcwm.data.pixels.formats import SNIFF_BYTES, image_format

if TYPE_CHECKING:
    from prcwm.credentials.validation import Validator

_MOST_CHARACTERS = 2000  # of a stranger's text, in one cell


@dataclass(frozen=True)
class Declarations:
    """The fields are a scan's columns.

    Attributes:
        declared_ai: Whether the file says, in any of these ways, that a model made it. None if
            only a manifest that was not read could tell.
        c2pa: None without a manifest. `trusted`: intact, and from a signer on the trust list.
            `valid`: intact, and from anyone. `invalid`. `remote`: kept elsewhere, and not fetched.
            `unchecked`: the C2PA library is not installed.
        c2pa_problem: Why it is invalid or unchecked.
        c2pa_signer: The organisation that the certificate names.
        c2pa_source_type: How the manifests say that the picture was made, as IPTC's term.
        c2pa_manifest_id: The active manifest's label.
        iptc_source_type: The term in the file's XMP, such as `trainedAlgorithmicMedia`.
        aigc_label: China's label, as JSON.
    """

    declared_ai: bool | None = False
    c2pa: str | None = None
    c2pa_problem: str | None = None
    c2pa_signer: str | None = None
    c2pa_source_type: str | None = None
    c2pa_manifest_id: str | None = None
    iptc_source_type: str | None = None
    aigc_label: str | None = None


class DeclarationReader:
    """It fetches nothing, and loads the C2PA library only once a file has a manifest.

    Args:
        trust: A PEM file of the certificates whose signers count as trusted.

    Raises:
        InputError: That file cannot be used.
    """

    def __init__(self, trust: LocationLike | None = None) -> None:
        self.trust: str | None = None
        if trust is not None:
            require_library("--trust")
            from prcwm.credentials.pem import as_pem, read_certificates

            self.trust = as_pem(read_certificates(trust, "--trust"))

    def __getstate__(self) -> dict[str, str | None]:
        return {"trust": self.trust}  # a validator belongs to its process

    def read(self, data: bytes) -> Declarations:
        """Of a file's bytes, however damaged."""
        format = image_format(data[:SNIFF_BYTES])
        metadata = metadata_of(data, format) if format else Metadata()
        labels = labels_of(metadata)
        cells = {"iptc_source_type": labels.source_type, "aigc_label": labels.aigc}
        if format and metadata.has_c2pa:
            cells |= self._manifest_cells(data, format)
        elif labels.names_remote_manifest:
            cells["c2pa"] = "remote"
        tidied = {name: _tidied(text) for name, text in cells.items() if text}
        return Declarations(_declares_ai(tidied), **tidied)

    def cells(self, data: bytes) -> dict[str, Any]:
        """`read`, as part of a row."""
        return vars(self.read(data))

    def _manifest_cells(self, data: bytes, format: str) -> dict[str, str | None]:
        if self._validator is None:
            return {"c2pa": "unchecked", "c2pa_problem": f"no library: run `{INSTALL}`"}
        validation = self._validator.validate(data, format)
        return {
            "c2pa": validation.state,
            "c2pa_problem": validation.problem,
            "c2pa_signer": validation.signer,
            "c2pa_source_type": validation.source_type,
            "c2pa_manifest_id": validation.manifest_id,
        }

    @cached_property
    def _validator(self) -> "Validator | None":
        if not is_installed():
            return None
        from prcwm.credentials.validation import Validator

        return Validator(self.trust)


def _declares_ai(cells: dict[str, str]) -> bool | None:
    source_types = (cells.get("c2pa_source_type"), cells.get("iptc_source_type"))
    if "aigc_label" in cells or any(map(means_ai, source_types)):
        return True
    return None if cells.get("c2pa") in ("remote", "unchecked") else False


def _tidied(text: str) -> str:
    """Short, and valid Unicode: JSON can spell half of a surrogate pair, which Parquet refuses."""
    return text[:_MOST_CHARACTERS].encode(errors="replace").decode()
