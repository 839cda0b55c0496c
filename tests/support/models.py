"""Altered copies of the demo model."""

import json
import shutil

from safetensors.torch import load_file, save_file

from prcwm.models.registry import SHIPPED

DEMO = SHIPPED / "demo"
WEIGHTS = "diffusion_pytorch_model.safetensors"


def copy_of_demo(folder):
    return shutil.copytree(DEMO, folder)


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def edit_weights(path, change):
    weights = {name: value.clone() for name, value in load_file(path).items()}
    change(weights)
    save_file(weights, path, {"format": "pt"})


def another_model(folder):
    """A fine-tune: it works as the demo model does, and has other weights."""
    weights = copy_of_demo(folder) / "unet" / WEIGHTS
    edit_weights(weights, lambda tensors: [tensor.mul_(1.0001) for tensor in tensors.values()])
    return folder
