"""What each model's authors call the layers of its denoiser. Many LoRAs go by those names.

diffusers renamed the layers, and split some that the authors had stacked into one matrix.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from prcwm.models.families import Family

# A rule is a pattern for the start of diffusers' name, and what replaces that start. Every rule
# is tried in turn. Layers that end up with one name are stacked in the order of _STACKING.
Rules = Sequence[tuple[str, str]]

_STACKING = ("to_q", "add_q_proj", "to_k", "add_k_proj", "to_v", "add_v_proj", "proj_mlp")
# The authors' layer of this name gives shift, then scale. diffusers' gives them the other way.
SWAPPED = "final_layer.adaLN_modulation.1"

_UNET: Rules = (
    (r"conv_in", "input_blocks.0.0"),
    (r"conv_norm_out", "out.0"),
    (r"conv_out", "out.2"),
    (r"time_embedding\.linear_1", "time_embed.0"),
    (r"time_embedding\.linear_2", "time_embed.2"),
    (r"add_embedding\.linear_1", "label_emb.0.0"),
    (r"add_embedding\.linear_2", "label_emb.0.2"),
    (r"(.*resnets\.\d+)\.norm1", r"\1.in_layers.0"),
    (r"(.*resnets\.\d+)\.conv1", r"\1.in_layers.2"),
    (r"(.*resnets\.\d+)\.norm2", r"\1.out_layers.0"),
    (r"(.*resnets\.\d+)\.conv2", r"\1.out_layers.3"),
    (r"(.*resnets\.\d+)\.time_emb_proj", r"\1.emb_layers.1"),
    (r"(.*resnets\.\d+)\.conv_shortcut", r"\1.skip_connection"),
    (r"mid_block\.resnets\.0", "middle_block.0"),
    (r"mid_block\.attentions\.0", "middle_block.1"),
    (r"mid_block\.resnets\.1", "middle_block.2"),
)
_FLUX: Rules = (
    (r"x_embedder", "img_in"),
    (r"context_embedder", "txt_in"),
    (r"time_\w+_embed\.timestep_embedder", "time_in"),
    (r"time_\w+_embed\.guidance_embedder", "guidance_in"),
    (r"time_text_embed\.text_embedder", "vector_in"),
    (r"(\w+_in)\.linear_1", r"\1.in_layer"),
    (r"(\w+_in)\.linear_2", r"\1.out_layer"),
    (r"(\w+_stream_modulation\w*)\.linear", r"\1.lin"),
    (r"norm_out\.linear", SWAPPED),
    (r"proj_out", "final_layer.linear"),
    (r"transformer_blocks", "double_blocks"),
    (r"(double_blocks\.\d+)\.norm1\.linear", r"\1.img_mod.lin"),
    (r"(double_blocks\.\d+)\.norm1_context\.linear", r"\1.txt_mod.lin"),
    (r"(double_blocks\.\d+)\.attn\.to_[qkv]", r"\1.img_attn.qkv"),
    (r"(double_blocks\.\d+)\.attn\.add_[qkv]_proj", r"\1.txt_attn.qkv"),
    (r"(double_blocks\.\d+)\.attn\.to_out\.0", r"\1.img_attn.proj"),
    (r"(double_blocks\.\d+)\.attn\.to_add_out", r"\1.txt_attn.proj"),
    (r"(double_blocks\.\d+)\.ff_context", r"\1.txt_mlp"),
    (r"(double_blocks\.\d+)\.ff", r"\1.img_mlp"),
    (r"(.*_mlp)\.(?:net\.0\.proj|linear_in)", r"\1.0"),
    (r"(.*_mlp)\.(?:net\.2|linear_out)", r"\1.2"),
    (r"single_transformer_blocks", "single_blocks"),
    (r"(single_blocks\.\d+)\.norm\.linear", r"\1.modulation.lin"),
    (r"(single_blocks\.\d+)\.(?:attn\.to_[qkv]|proj_mlp|attn\.to_qkv_mlp_proj)", r"\1.linear1"),
    (r"(single_blocks\.\d+)\.(?:proj_out|attn\.to_out)", r"\1.linear2"),
)
_SD3: Rules = (
    (r"transformer_blocks", "joint_blocks"),
    (r"(joint_blocks\.\d+)\.(attn2?)\.to_[qkv]", r"\1.x_block.\2.qkv"),
    (r"(joint_blocks\.\d+)\.(attn2?)\.to_out\.0", r"\1.x_block.\2.proj"),
    (r"(joint_blocks\.\d+)\.attn\.add_[qkv]_proj", r"\1.context_block.attn.qkv"),
    (r"(joint_blocks\.\d+)\.attn\.to_add_out", r"\1.context_block.attn.proj"),
    (r"(joint_blocks\.\d+)\.norm1\.linear", r"\1.x_block.adaLN_modulation.1"),
    (r"(joint_blocks\.\d+)\.norm1_context\.linear", r"\1.context_block.adaLN_modulation.1"),
    (r"(joint_blocks\.\d+)\.ff_context", r"\1.context_block.mlp"),
    (r"(joint_blocks\.\d+)\.ff", r"\1.x_block.mlp"),
    (r"(.*\.mlp)\.net\.0\.proj", r"\1.fc1"),
    (r"(.*\.mlp)\.net\.2", r"\1.fc2"),
    (r"pos_embed\.proj", "x_embedder.proj"),
    (r"time_text_embed\.timestep_embedder", "t_embedder"),
    (r"time_text_embed\.text_embedder", "y_embedder"),
    (r"(\w_embedder)\.linear_1", r"\1.mlp.0"),
    (r"(\w_embedder)\.linear_2", r"\1.mlp.2"),
    (r"norm_out\.linear", SWAPPED),
    (r"proj_out", "final_layer.linear"),
)
_Z_IMAGE: Rules = (
    (r"all_(x_embedder|final_layer)\.2-1", r"\1"),
    (r"(.*\.attention)\.to_[qkv]", r"\1.qkv"),
    (r"(.*\.attention)\.to_out\.0", r"\1.out"),
)
_FLOWS = {"sd3": _SD3, "flux": _FLUX, "flux2": _FLUX, "flux2-klein": _FLUX, "z-image": _Z_IMAGE}


def original_layers(family: Family, denoiser: Any, names: Iterable[str]) -> dict[str, list[str]]:
    """diffusers' `names`, under the name of the authors' layer of which they are the rows."""
    rules = _FLOWS.get(family.name, ()) if family.is_flow else (*_UNET, *_unet_blocks(denoiser))
    patterns = [(re.compile(rf"^{start}\b"), replacement) for start, replacement in rules]
    layers = defaultdict[str, list[str]](list)
    for name in sorted(names, key=_place_in_stack):
        original = name
        for pattern, replacement in patterns:
            original = pattern.sub(replacement, original)
        layers[original].append(name)
    return dict(layers)


def has_swapped_halves(family: Family, denoiser: Any, original: str) -> bool:
    """Whether diffusers holds the second half of that layer's rows first."""
    if family.name == "sd3":  # the last block ends the text's stream as the final layer does
        last = len(denoiser.transformer_blocks) - 1
        return original in (SWAPPED, f"joint_blocks.{last}.context_block.adaLN_modulation.1")
    return original == SWAPPED and family.name != "z-image"


def _place_in_stack(name: str) -> int:
    last = name.rpartition(".")[2]
    return _STACKING.index(last) if last in _STACKING else 0


def _unet_blocks(unet: Any) -> Rules:
    """The authors number the blocks through, with a resampler as a block or at a block's end."""
    rules = []
    number = 1  # the first convolution is block 0
    for level, block in enumerate(unet.down_blocks):
        own = rf"down_blocks\.{level}"
        for layer in range(len(block.resnets)):
            rules.append((rf"{own}\.resnets\.{layer}", f"input_blocks.{number}.0"))
            rules.append((rf"{own}\.attentions\.{layer}", f"input_blocks.{number}.1"))
            number += 1
        rules.append((rf"{own}\.downsamplers\.0\.conv", f"input_blocks.{number}.0.op"))
        number += 1
    number = 0
    for level, block in enumerate(unet.up_blocks):
        own = rf"up_blocks\.{level}"
        for layer in range(len(block.resnets)):
            rules.append((rf"{own}\.resnets\.{layer}", f"output_blocks.{number}.0"))
            rules.append((rf"{own}\.attentions\.{layer}", f"output_blocks.{number}.1"))
            number += 1
        place = 2 if hasattr(block, "attentions") else 1
        rules.append((rf"{own}\.upsamplers\.0", f"output_blocks.{number - 1}.{place}"))
    return rules
