"""Keys by name. ComfyUI saves each node's inputs in every PNG, so an input is never a path."""

from pathlib import Path

import folder_paths

from prcwm.errors import InputError, KeyFileError
from prcwm.prc.key import Key

# Under models/, since ComfyUI's server hands out the files in input/, output/ and user/.
FOLDER = "prcwm_keys"


def register_key_folder() -> None:
    """extra_model_paths.yaml may name further folders of this kind."""
    folder_paths.add_model_folder_path(FOLDER, str(Path(folder_paths.models_dir) / FOLDER))


def key_names() -> list[str]:
    names = folder_paths.get_filename_list(FOLDER)
    return [name for name in names if name.lower().endswith(".key")]


def load_key(name: str) -> Key:
    """InputError unless the folder has a key of this name, and ComfyUI can mark with it."""
    if name not in key_names():
        raise KeyFileError(
            f"There is no key {name!r} in ComfyUI's folder models/{FOLDER}. Put a key file there, "
            "with a name that ends in .key, reload the page, and choose it in the node."
        )
    key = Key.load(folder_paths.get_full_path(FOLDER, name))
    if key.needs_originals:
        raise InputError(
            f"{name} is an indexed key. Its marks are read only against recorded originals, and "
            "this node records none. Choose a key made with `prcwm key new --code robust`, or "
            "make the images with `prcwm generate`."
        )
    return key
