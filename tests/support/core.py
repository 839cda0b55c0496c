"""What an environment with prcwm's core alone must be able to do."""

import tomllib
from pathlib import Path

CORE = Path(__file__).parents[2] / "core"
PROJECT = tomllib.loads((CORE / "pyproject.toml").read_text())
# Each file or folder of the core's wheel, and its place there.
FILES = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]

# It prints each code's message, and then whatever heavy package it can see.
PROGRAM = """
from importlib.util import find_spec

import numpy as np
import torch

import prcwm
from prcwm.models.spreading import spread

for code in ("robust", "paper"):
    prcwm.Key.generate(64, code=code).save(f"{code}.key")
    key = prcwm.Key.load(f"{code}.key")
    latents = torch.from_numpy(prcwm.sample_latent(key, (1, 4, 64, 64), code))
    draws = spread(latents, np.array([0.6, 0.8]))
    noise = 0.6 * next(draws) + 0.8 * next(draws)
    print(prcwm.detect_latent(key, noise[0].numpy()).message_text)

print(*filter(find_spec, ["ray", "diffusers", "boto3", "pyarrow", "scipy", "PIL"]))
"""
PRINTED = ["robust", "paper"]
