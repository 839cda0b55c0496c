"""The indexed code, which has no redundancy: every sign is a fresh pseudorandom bit.

There is nothing to decode, and nothing for an outsider to find. An image is read only against the
known noise of its original (`known_noise.py`), and its message stays in the table of originals.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

from prcwm.errors import InputError
from prcwm.prc.code import LENGTHS, Code, CodeParameters
from prcwm.prc.xof import Field

NOISE_ID_BYTES = 16  # a trillion images share an id with a chance below 2^−48

_NATS_FOR_THE_SEARCH = 35  # what a verdict pays for a billion originals and for its views
_NATS_A_VALUE = 0.5  # of the ln 2 that a sign holds, about what an undamaged latent shows


@dataclass(frozen=True)
class IndexedParameters(CodeParameters):
    name = "indexed"
    version = 3
    authenticates = True
    needs_originals = True

    message_bits: int = 0  # the latent carries none

    @classmethod
    def checked(cls, **given: Any) -> Self:
        parameters = super().checked(**given)
        if parameters.message_bits:
            raise InputError(
                "the indexed code keeps messages of any length in the table of originals. "
                "Leave out --message-bits."
            )
        return parameters

    def id_fields(self) -> tuple[Field, ...]:
        return self.name, self.fpr.hex()

    def fits(self, n: int) -> bool:
        return int(n) in LENGTHS and _NATS_A_VALUE * n > self._nats_needed

    def faintest_rho(self, n: int) -> float:
        """Known noise shows about n·ρ² / 2 nats."""
        return min(math.sqrt(2 * self._nats_needed / n), 1.0)

    def expand(self, secret: bytes, n: int) -> Code:
        raise InputError(
            "an indexed key has nothing to decode: its marks are read only against their "
            "originals. Give those to a Detector; Originals.from_latents takes your own noise."
        )

    def _changes_that_fit(self, n: int) -> list[str]:
        return []

    @property
    def _nats_needed(self) -> float:
        return _NATS_FOR_THE_SEARCH - math.log(self.fpr)
