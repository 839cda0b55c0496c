"""Keys that version 0.1 pickled name this module."""

from prcwm.prc.paper.keygen import PaperParameters as Parameters

__all__ = ["Parameters"]
