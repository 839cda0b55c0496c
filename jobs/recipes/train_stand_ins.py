"""Train the stand-ins that `evaluate` runs on the demo model, from nothing, on a CPU.

    python -m jobs.train_stand_ins WORK prcwm/models/weights/stand-ins [SCHEME ...]

WORK holds the training pictures and checkpoints, and a rerun resumes from them.
"""

import argparse
from pathlib import Path

import safetensors.torch
import torch

from jobs.recipes.stand_ins import ssl_watermark, stable_signature, stegastamp
from jobs.recipes.stand_ins.gallery import Gallery
from prcwm.models.diffusion import load_model
from prcwm.models.registry import resolve_model

RECIPES = {"stegastamp": stegastamp, "ssl": ssl_watermark, "stable-signature": stable_signature}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("schemes", nargs="*", default=list(RECIPES), help=", ".join(RECIPES))
    parser.add_argument("--pictures", type=int, default=200)
    parser.add_argument("--steps", type=int, help="in place of each recipe's own")
    args = parser.parse_args()
    if unknown := set(args.schemes) - set(RECIPES):
        parser.error(f"no recipe for {', '.join(unknown)}. Choose from {', '.join(RECIPES)}.")
    for folder in (args.work, args.output):
        folder.mkdir(parents=True, exist_ok=True)

    torch.set_num_threads(1)  # networks this small gain little from more
    torch.manual_seed(0)
    model = load_model(resolve_model("demo"), torch.device("cpu"))
    gallery = Gallery.make(model, args.pictures, args.work / "gallery.safetensors")
    for name in args.schemes:
        torch.manual_seed(0)
        network = RECIPES[name].train(gallery, args.steps or RECIPES[name].STEPS, args.work)
        tensors = {key: value.contiguous() for key, value in network.state_dict().items()}
        safetensors.torch.save_file(tensors, args.output / f"{name}.safetensors")


if __name__ == "__main__":
    main()
