"""c2pa-python, which is an extra, set up so that it fetches nothing."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from prcwm.errors import InputError

if TYPE_CHECKING:
    import c2pa

INSTALL = "pip install 'prcwm[c2pa]'"


def is_installed() -> bool:
    return all(find_spec(name) for name in ("c2pa", "cryptography"))


def require_library(purpose: str) -> None:
    if not is_installed():
        raise InputError(f"{purpose} needs the C2PA library. Run `{INSTALL}`.")


def offline_context(trust: str | None = None) -> "c2pa.Context":
    """By default the library would follow the URLs that a file or a certificate names.

    Args:
        trust: The certificates, in PEM, whose signers count as trusted.
    """
    import c2pa

    settings: dict[str, Any] = {
        "verify": {"remote_manifest_fetch": False, "ocsp_fetch": False},
        "core": {"allowed_network_hosts": []},
        "builder": {"thumbnail": {"enabled": False}},
    }
    if trust:
        settings["trust"] = {"trust_anchors": trust}
    return c2pa.Context.from_dict(settings)
