"""The settings that a row of prompts may give for its own image."""

import re

from prcwm.data.tables.columns import Role

ROW_SETTINGS = {  # each with the names of its column
    "negative_prompt": ("negative_prompt", "negative_prompts", "negativeprompt", "negative"),
    "width": ("width",),
    "height": ("height",),
    "steps": ("steps", "num_inference_steps"),
    "guidance": ("guidance", "guidance_scale", "cfg", "cfg_scale", "cfgscale"),
    "seed": ("seed",),
}
TEXT_SETTINGS = ("negative_prompt",)  # the others are numbers

# Before exactly three digits, a comma may also set off thousands.
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,(?!\d{3}$)\d+")


def setting_in(column: str) -> bool:
    """Whether a column of this name holds one of ROW_SETTINGS."""
    own = [column.rpartition(".")[2]]
    return any(Role(setting, names).candidates(own) for setting, names in ROW_SETTINGS.items())


def setting_value(setting: str, cell: str) -> str:
    """The cell as a flag would be given it: 7,5 becomes 7.5."""
    if setting in TEXT_SETTINGS:
        return cell
    number = cell.strip()
    return number.replace(",", ".") if _DECIMAL_COMMA.fullmatch(number) else number
