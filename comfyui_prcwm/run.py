"""What the nodes and the samplers of one queued run share."""

import re
import secrets
from dataclasses import dataclass, field
from typing import Any

import torch
from comfy_execution.utils import get_executing_context
from torch import Tensor

from prcwm.data.messages import message_text
from prcwm.prc.key import Key
from prcwm.prc.latents import image_id

_ROUNDING = 1e-3  # between two samplers, ComfyUI scales a latent and scales it back


@dataclass(frozen=True)
class Mark:
    key: Key
    message: bytes  # at the key's full length

    @property
    def id(self) -> str:
        """The message as `prcwm detect` prints it."""
        text = message_text(self.message)
        return f"0x{self.message.hex()}" if text is None else text


@dataclass(frozen=True)
class _Leftover:
    """One image's latent, from a sampler that stopped early."""

    mark: Mark
    latent: Tensor
    share: float


@dataclass
class Run:
    prompt: dict[str, Any]
    prompt_id: str
    nonce: bytes = field(default_factory=lambda: secrets.token_bytes(32), repr=False)
    leftovers: list[_Leftover] = field(default_factory=list)

    def mark(self, key: Key, message: str) -> Mark:
        """For what the user typed: nothing, an earlier run's id, or text."""
        typed = message.strip()
        if not typed:
            return Mark(key, image_id(key, self.nonce, "", "") if key.message_bits else b"")
        digits = 2 * len(key.pack_message(None))
        if re.fullmatch(f"0x[0-9a-fA-F]{{{digits}}}", typed):  # as text, it would not fit the key
            return Mark(key, key.pack_message(bytes.fromhex(typed.removeprefix("0x"))))
        return Mark(key, key.pack_message(message))

    def is_executing(self) -> bool:
        return get_executing_context().prompt_id == self.prompt_id

    def keep_leftovers(self, mark: Mark, latents: Tensor, share: float) -> None:
        """`share` is the correlation of their noise with a latent that carries `mark`."""
        self.leftovers += [_Leftover(mark, latent, share) for latent in latents.float().cpu()]

    def marked_share(self, mark: Mark, latents: Tensor) -> float:
        """The least `share` that was kept with these latents; 0 if one of them is new."""
        return min(self._share_of(mark, latent) for latent in latents.float().cpu())

    def _share_of(self, mark: Mark, latent: Tensor) -> float:
        for kept in self.leftovers:
            is_alike = kept.mark == mark and kept.latent.shape == latent.shape
            if is_alike and torch.allclose(kept.latent, latent, rtol=_ROUNDING, atol=_ROUNDING):
                return kept.share
        return 0.0


_latest: Run | None = None


def run_of(prompt: dict[str, Any]) -> Run:
    """ComfyUI hands all nodes of a run the same object. A client may reuse a `prompt_id`."""
    global _latest
    if _latest is None or _latest.prompt is not prompt:
        _latest = Run(prompt, get_executing_context().prompt_id)
    return _latest
