"""`SharedModel` under the name that version 0.1 gave it, for users' schemes."""

from prcwm.evaluation.shared_model import Images, Latents
from prcwm.evaluation.shared_model import SharedModel as Studio

__all__ = ["Images", "Latents", "Studio"]
