"""Read certificates and private keys from users' files. No error quotes any part of a file."""

import codecs
import os
from collections.abc import Iterable

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from prcwm.data.locations import Location, LocationLike
from prcwm.errors import InputError, KeyFileError

_MOST_BYTES = 2**22  # a browser's whole list of roots is a twentieth of this
_PEM_START = b"-----BEGIN"


def read_certificates(location: LocationLike, flag: str) -> list[x509.Certificate]:
    """Those of a PEM file, or the one of a DER file. `flag` is the option that named it."""
    source, data = _read(location, flag)
    try:
        if _PEM_START in data:
            return x509.load_pem_x509_certificates(data)
        return [x509.load_der_x509_certificate(data)]
    except (ValueError, x509.InvalidVersion):
        raise InputError(
            f"{flag} takes certificates in PEM, and {source} holds none, or a damaged one. "
            "Give the file that starts with -----BEGIN CERTIFICATE-----. From a .p12 or .pfx "
            "file, `openssl pkcs12 -nokeys` writes it."
        ) from None


def read_private_key(location: LocationLike, flag: str) -> PrivateKeyTypes:
    """In PEM or DER, and in PKCS #8 or in OpenSSL's older forms."""
    source, data = _read(location, flag)
    try:
        if _PEM_START in data:
            return serialization.load_pem_private_key(data, password=None)
        return serialization.load_der_private_key(data, password=None)
    except TypeError:
        problem = "is locked with a password. `openssl pkey` writes a copy without one"
    except (ValueError, UnsupportedAlgorithm):
        problem = "holds no private key, or a damaged one. Give the certificate's key, in PEM"
    raise KeyFileError(f"{source}, which {flag} names, {problem}.")


def as_pem(certificates: Iterable[x509.Certificate]) -> str:
    return "".join(each.public_bytes(serialization.Encoding.PEM).decode() for each in certificates)


def as_pkcs8(key: PrivateKeyTypes) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _read(location: LocationLike, flag: str) -> tuple[Location, bytes]:
    if not isinstance(location, Location) and _PEM_START.decode() in os.fspath(location):
        raise InputError(f"{flag} takes the location of a file, not its content.")
    source = Location.parse(location)
    try:
        data = source.read_bytes(0, _MOST_BYTES + 1)
    except FileNotFoundError:
        raise InputError(
            f"there is no file {source}, which {flag} names. Check the path. "
            "`prcwm certificate` makes a certificate and a key for trying things out."
        ) from None
    except OSError as error:
        raise InputError(f"cannot read {source}, which {flag} names: {error.strerror}.") from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"{source} is too large to be what {flag} takes. Check the path.")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as PowerShell's > writes
        data = data.decode("utf-16", errors="replace").encode()
    return source, data
