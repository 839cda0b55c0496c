"""What it takes to read the manifests and receipts of version 0.1."""

# It recorded no version of its own, in either.
UNSTATED_VERSION = "0.1.0"

# It recorded the fingerprint of a shipped reader as if the user had chosen that reader.
READERS_OF_0_1 = (
    "9656fec37a6c212929e6fec20b9022ffc3ee891a7c746ca2181985957ec473af",
    "acd5c4d079bf9fc0aac32c5d10182a813de7b03399aada4172c3f53854189277",
)

# Its presets for `evaluate` lacked these.
SCHEMES_SINCE_0_1 = (
    "prc:code=robust:bits=64",
    "prc:code=robust:bits=512",
    "stegastamp",
    "ssl",
    "stable-signature",
)
