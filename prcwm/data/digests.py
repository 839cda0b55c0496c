"""Short digests of what identifies an input. Manifests store them, so they can never change."""

import hashlib


def digest_of(*fields: object) -> bytes:
    return hashlib.blake2b(ascii(fields).encode(), digest_size=12).digest()
