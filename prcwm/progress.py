"""Signs of life from slow work. A job replaces a worker in which none come for too long."""

_ticks = 0


def tick(*_: object) -> None:
    """Say that something has moved. It takes any arguments, so that it can be a hook."""
    global _ticks
    _ticks += 1


def ticks() -> int:
    """How often anything has moved in this process."""
    return _ticks
