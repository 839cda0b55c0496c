"""The node that goes between a model and its samplers."""

from typing import Any

from comfy.patcher_extension import WrappersMP

from prcwm.errors import InputError

from .keys import FOLDER, key_names, load_key
from .run import run_of
from .sampling import MarkedSampling
from .workflow import NODE_TYPE, check_workflow


class WatermarkNode:
    CATEGORY = "sampling"
    DESCRIPTION = "Watermarks the images of every sampler that gets this model."
    FUNCTION = "mark"
    RETURN_TYPES = ("MODEL", "STRING")
    RETURN_NAMES = ("model", "id")
    OUTPUT_TOOLTIPS = (
        "Connect it to every sampler of the picture.",
        "What `prcwm detect` reads from the images of this run.",
    )

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, Any]:
        key_help = f"A file in models/{FOLDER}. Only its name is saved with the workflow."
        message_help = "Leave it empty for a new id in each run. An earlier id repeats that run."
        return {
            "required": {
                "model": ("MODEL",),
                "key": (key_names(), {"tooltip": key_help}),
                "message": ("STRING", {"default": "", "tooltip": message_help}),
            },
            "hidden": {"prompt": "PROMPT", "node_id": "UNIQUE_ID"},
        }

    @classmethod
    def VALIDATE_INPUTS(cls, key: str | None) -> bool | str:
        """Refuses a key before any model is loaded. It is None where another node gives it."""
        try:
            if key is not None:
                load_key(key)
        except InputError as error:
            return str(error)
        return True

    @classmethod
    def IS_CHANGED(cls, **inputs: Any) -> float:
        """NaN equals nothing, so ComfyUI never takes the id, or the checks, from its cache."""
        return float("nan")  # not math.nan: within a cache key, one object equals itself

    def mark(
        self, model: Any, key: str, message: str, prompt: dict[str, Any], node_id: str
    ) -> dict[str, Any]:
        # ComfyUI notes IS_CHANGED's answer in the prompt, which goes into the PNG. If that prompt
        # were queued again, ComfyUI would trust the note and not ask.
        prompt.get(node_id, {}).pop("is_changed", None)

        if model.get_wrappers(WrappersMP.SAMPLER_SAMPLE, NODE_TYPE):
            raise InputError("This model has passed a PRC Watermark node already. Remove one.")
        check_workflow(prompt, node_id)
        run = run_of(prompt)
        mark = run.mark(load_key(key), message)
        marked = model.clone()
        marked.add_wrapper_with_key(WrappersMP.SAMPLER_SAMPLE, NODE_TYPE, MarkedSampling(run, mark))
        return {"result": (marked, mark.id), "ui": {"text": [mark.id]}}
