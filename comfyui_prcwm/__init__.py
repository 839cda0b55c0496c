"""A ComfyUI node pack that watermarks a sampler's images. prcwm's docs/comfyui.md is its manual.

ComfyUI imports this folder under a name of its own choosing, so imports within it are relative.
"""

from importlib.util import find_spec

if find_spec("prcwm") is None:
    raise ImportError(
        "The PRC Watermark node needs prcwm's core. In prcwm's repository, run "
        "`python -m pip install ./core` with the Python that runs ComfyUI."
    )

from .keys import register_key_folder
from .node import WatermarkNode
from .workflow import NODE_TYPE

register_key_folder()

NODE_CLASS_MAPPINGS = {NODE_TYPE: WatermarkNode}
NODE_DISPLAY_NAME_MAPPINGS = {NODE_TYPE: "PRC Watermark"}
