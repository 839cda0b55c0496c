"""The shrunk pipelines as single files, under their authors' names."""

import re
import shutil

import torch
from safetensors.torch import save_file

from prcwm.models.families import FAMILIES
from prcwm.models.families.original_names import has_swapped_halves, original_layers

DENOISER = "model.diffusion_model."
# Norms and tables, which no LoRA changes, so that prcwm has no need of their names.
_NORMS = {
    "sd3": [(r"pos_embed\.pos_embed", "pos_embed")],
    "z-image": [(r"attention\.norm_([qk])", r"attention.\1_norm")],
    "flux": [
        (r"(double_blocks\.\d+)\.attn\.norm_added_(.)\.weight", r"\1.txt_attn.norm.\2_norm.scale"),
        (r"(double_blocks\.\d+)\.attn\.norm_(.)\.weight", r"\1.img_attn.norm.\2_norm.scale"),
        (r"(single_blocks\.\d+)\.attn\.norm_(.)\.weight", r"\1.norm.\2_norm.scale"),
        (r"q_norm", "query_norm"),
        (r"k_norm", "key_norm"),
    ],
}
_NORMS["flux2"] = _NORMS["flux2-klein"] = _NORMS["flux"]
_VAE = [
    (r"down_blocks\.(\d)\.resnets", r"down.\1.block"),
    (r"down_blocks\.(\d)\.downsamplers\.0", r"down.\1.downsample"),
    (r"up_blocks\.(\d)\.resnets", lambda found: f"up.{3 - int(found[1])}.block"),
    (r"up_blocks\.(\d)\.upsamplers\.0", lambda found: f"up.{3 - int(found[1])}.upsample"),
    (r"mid_block\.resnets\.(\d)", lambda found: f"mid.block_{int(found[1]) + 1}"),
    (r"conv_shortcut", "nin_shortcut"),
    (r"conv_norm_out", "norm_out"),
]
_OPEN_CLIP = [
    (r"^text_model\.", ""),
    (r"embeddings\.position_embedding\.weight", "positional_embedding"),
    (r"embeddings\.token_embedding", "token_embedding"),
    (r"final_layer_norm", "ln_final"),
    (r"encoder\.layers", "transformer.resblocks"),
    (r"layer_norm(\d)", r"ln_\1"),
    (r"fc1", "c_fc"),
    (r"fc2", "c_proj"),
    (r"self_attn", "attn"),
]


def family_named(name):
    return next(family for family in FAMILIES if family.name == name)


def renamed(tensors, rules):
    for pattern, replacement in rules:
        tensors = {re.sub(pattern, replacement, name): value for name, value in tensors.items()}
    return tensors


def under(prefix, tensors):
    return {prefix + name: value for name, value in tensors.items()}


def original_denoiser(name, denoiser, state=None):
    """diffusers' loader turns these names back, which checks prcwm's table of them."""
    family, state, tensors = family_named(name), state or denoiser.state_dict(), {}
    for kind in (".weight", ".bias"):
        layers = [each.removesuffix(kind) for each in state if each.endswith(kind)]
        for original, names in original_layers(family, denoiser, layers).items():
            rows = [state[each + kind] for each in names]
            if has_swapped_halves(family, denoiser, original):
                rows = rows[0].chunk(2)[::-1]
            tensors[original + kind] = torch.cat(rows)
    tensors |= {each: state[each] for each in state if not each.endswith((".weight", ".bias"))}
    return renamed(tensors, _NORMS.get(name, []))


def clip(encoder):
    state = renamed(encoder.state_dict(), [(r"^text_model\.", "")])
    return renamed(state, [(r"^(?!text_projection)", "text_model.")])


def open_clip(encoder):
    tensors = renamed(encoder.state_dict(), _OPEN_CLIP)
    for name in [name for name in tensors if ".q_proj." in name]:
        stacked = [tensors.pop(name.replace("q_proj", f"{each}_proj")) for each in "qkv"]
        tensors[name.replace("q_proj.", "in_proj_")] = torch.cat(stacked)
    if "text_projection.weight" in tensors:
        tensors["text_projection"] = tensors.pop("text_projection.weight").T
    return tensors


def original_tensors(name, pipeline):
    """With the networks that such files usually hold: from FLUX on, the denoiser alone."""
    denoiser = original_denoiser(name, getattr(pipeline, family_named(name).denoiser))
    if name not in ("sd", "sdxl", "sd3"):
        return denoiser
    tensors = under(DENOISER, denoiser)
    tensors |= under("first_stage_model.", renamed(pipeline.vae.state_dict(), _VAE))
    if name == "sd":
        return tensors | under("cond_stage_model.transformer.", clip(pipeline.text_encoder))
    if name == "sdxl":
        tensors |= under("conditioner.embedders.0.transformer.", clip(pipeline.text_encoder))
        return tensors | under("conditioner.embedders.1.model.", open_clip(pipeline.text_encoder_2))
    tensors |= under("text_encoders.clip_l.transformer.", clip(pipeline.text_encoder))
    tensors |= under("text_encoders.clip_g.transformer.", clip(pipeline.text_encoder_2))
    return tensors | under("text_encoders.t5xxl.transformer.", pipeline.text_encoder_3.state_dict())


def save(tensors, path, metadata=None):
    save_file({name: value.contiguous().clone() for name, value in tensors.items()}, path, metadata)
    return path


def with_base(file, folder, without):
    """Puts `folder` beside `file`, less the weights of the networks `without`."""
    base = shutil.copytree(folder, file.with_suffix(".base"))
    for network in without:
        for weights in (base / network).glob("*.safetensors"):
            weights.unlink()
    return file
