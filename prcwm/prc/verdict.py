"""What a detection concludes."""

from dataclasses import dataclass
from numbers import Real

from prcwm.data.messages import message_text
from prcwm.errors import InputError

MIN_FPR = 1e-100  # far below any real need, and far above where a float underflows


@dataclass(frozen=True)
class Verdict:
    """An input made without the key reaches a p this small with probability at most p.

    Attributes:
        watermarked: Exactly p ≤ the false-positive rate.
        log10_p: Finite, and at most 0.
        message: With its zero padding. None if it could not be read, or the key holds none.
        key_id: The key that matched, if watermarked.
        stage: For an image, the estimator that settled it, or else the last that ran.
        transform: For a watermarked image, what had been done to it.
        frames: For a file of several frames or pages, which were sampled: `1, 4, 7, 10 of 10`.
        model: For a watermarked image, the model under which the mark showed.
        authenticated: For a watermarked input, whether only a holder of the key can have made the
            mark. False may mean forged or altered. None under the paper's code, which cannot tell.
        origin_id: The `id` of the original whose noise the image shows, if originals were given.
        origin_source: That original's row, as `PART#image/NUMBER`, if it is in storage.
    """

    watermarked: bool
    log10_p: float
    message: bytes | None = None
    key_id: str | None = None
    stage: str | None = None
    transform: str | None = None
    frames: str | None = None
    model: str | None = None
    authenticated: bool | None = None
    origin_id: str | None = None
    origin_source: str | None = None

    @property
    def is_conclusive(self) -> bool:
        """Whether the mark was read whole, so that looking further can add nothing."""
        return self.message is not None or self.origin_id is not None or bool(self.authenticated)

    @property
    def message_text(self) -> str | None:
        """The message without its padding, if that is UTF-8."""
        return message_text(self.message)


def checked_fpr(fpr: float) -> float:
    if not isinstance(fpr, Real) or not MIN_FPR <= fpr < 1:
        raise InputError(
            f"the false-positive rate must be at least {MIN_FPR:g} and below 1, not {fpr!r}."
        )
    return float(fpr)
