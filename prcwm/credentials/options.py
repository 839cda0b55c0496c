"""From a job's signing options to a signer. Importing this needs no extra."""

from typing import TYPE_CHECKING

from prcwm.credentials.library import require_library
from prcwm.data.locations import LocationLike
from prcwm.errors import InputError

if TYPE_CHECKING:
    from prcwm.credentials.signing import Signer

# The C2PA keeps a list of algorithms' names, and this one is not on it.
DEFAULT_BINDING_ALG = "local.prcwm.1"


def signer_for(
    sign: LocationLike | None,
    sign_key: LocationLike | None,
    sign_prompt: bool = False,
    timestamp_url: str | None = None,
    binding_alg: str | None = None,
) -> "Signer | None":
    """A signer that has made a valid signature already, or None if nothing is to be signed.

    Args:
        sign: A PEM file with the signer's certificate and those of its issuers.
        sign_key: The file of that certificate's private key.
        sign_prompt: Put each image's prompt into its manifest, where anyone can read it.
        timestamp_url: An RFC 3161 timestamp authority, so that signatures outlast the certificate.
        binding_alg: The reverse-domain name under which manifests list the watermark.

    Raises:
        InputError: The options are incomplete, or the certificate cannot work.
    """
    if sign is None and sign_key is None and not (sign_prompt or timestamp_url or binding_alg):
        return None
    if sign is None or sign_key is None:
        raise InputError(
            "signing takes both --sign CHAIN.pem and --sign-key KEY.pem. "
            "`prcwm certificate` makes a pair for trying things out."
        )
    require_library("--sign")
    from prcwm.credentials.identity import Identity
    from prcwm.credentials.signing import Signer

    identity = Identity.load(sign, sign_key)
    signer = Signer(identity, binding_alg or DEFAULT_BINDING_ALG, sign_prompt, timestamp_url)
    signer.check()
    return signer
