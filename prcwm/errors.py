"""The errors that prcwm raises on purpose. Each message names the cause and the fix."""


class PrcwmError(Exception):
    """Base of every deliberate error. The command line prints it and exits with `exit_status`."""

    exit_status = 1


class InputError(PrcwmError, ValueError):
    """Wrong usage, or an input that cannot be used."""

    exit_status = 2


class KeyFileError(InputError):
    """A key file is missing, damaged or in the way."""


class ModelError(InputError):
    """A model or a reader cannot be loaded."""


class StorageError(PrcwmError):
    """Storage failed for a reason that is no row's fault, so it never becomes an error row."""


class JobError(PrcwmError):
    """A job stopped before its end. Its committed shards are kept."""


class RowError(PrcwmError):
    """One input cannot be processed. A job records `cause: detail` in that row and goes on."""

    exit_status = 2


class ImageError(RowError):
    """A file cannot be read as an image."""


class NonFiniteError(RowError):
    """The model produced NaN or infinity."""

    exit_status = 1


def is_out_of_memory(error: BaseException) -> bool:
    """torch raises a RuntimeError, whose words depend on the device."""
    words = str(error).lower()
    return isinstance(error, MemoryError) or "out of memory" in words or "allocate memory" in words
