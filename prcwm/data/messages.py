"""A message's bytes as people read them."""


def message_text(message: bytes | None) -> str | None:
    """A message's UTF-8 without its padding, or None if it is no text."""
    try:
        return None if message is None else message.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        return None
