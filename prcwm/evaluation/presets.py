"""Named defaults for `evaluate`. Any option that is given overrides its preset's."""

from typing import Any

from prcwm.evaluation.attacks.catalogue import ATTACKS

_RIVALS = ("tree-ring", "gaussian-shading")
_ROBUST = ("prc:code=robust:bits=64", "prc:code=robust:bits=512")
_LEARNED = ("stegastamp", "ssl", "stable-signature")
_PAPER_EDITS = ("brightness", "contrast", "blur", "noise", "jpeg")

PRESETS: dict[str, dict[str, Any]] = {
    # A first look: few images, short sampling and inversion, one strength an attack.
    "quick": {
        "schemes": ("prc", *_ROBUST, "prc-paper:inversion=shared:decode=0", *_RIVALS),
        "attacks": (
            *("brightness:2", "contrast:3", "blur:4", "noise:20", "jpeg:30", "webp:50"),
            *("resize:0.5", "crop:0.9", "flip", "rotate:5", "regen-diffusion:100", "regen-vae:1"),
            "embedding:4",
        ),
        "limit": 4,
        "steps": 10,
        "inversion_steps": 8,
        "attack_steps": 4,
        "variety_images": 4,
    },
    "standard": {
        "schemes": ("prc", *_ROBUST, "prc-paper", *_RIVALS),
        "attacks": (
            *_PAPER_EDITS,
            *("webp", "resize", "crop", "flip", "rotate", "regen-diffusion", "regen-vae"),
        ),
        "limit": 100,
    },
    "paper": {
        "schemes": (
            *("prc", *_ROBUST, "prc-paper:decoder=100", *_RIVALS),
            *("dwt-dct", "dwt-dct-svd", "rivagan", *_LEARNED),
            "prc:sparsity=2",
            *(f"prc:sparsity=4:bits={bits}" for bits in (1024, 2560, 3584)),
        ),
        "attacks": tuple(ATTACKS),
        "limit": 500,
        "classifier_images": 10_000,  # of which 7,500 are trained on
        "classifier_side": 512,
    },
}
