"""diffusers' pipelines beyond plain text-to-image, from the shrunk families' own networks."""

import inspect
from functools import cache

import diffusers
import numpy as np
import torch
from PIL import Image

from tests.support.pipelines import WIDTH, shrunk

SIZE = {"width": 128, "height": 192}
PICTURE = Image.fromarray(np.random.default_rng(0).integers(0, 256, (192, 128, 3), dtype=np.uint8))


def mask_of(share):
    """White over that share of the width, from the left."""
    mask = Image.new("L", PICTURE.size)
    mask.paste(255, (0, 0, round(share * mask.width), mask.height))
    return mask


_family = cache(shrunk)


def built(kind, family, **own):
    """A pipeline of the class `kind`. It shares the family's networks, but not its scheduler."""
    kind = getattr(diffusers, kind) if isinstance(kind, str) else kind
    parts = _family(family).components
    parts["scheduler"] = type(parts["scheduler"]).from_config(parts["scheduler"].config)
    parts |= {"requires_safety_checker": False, "add_watermarker": False} | own
    taken = inspect.signature(kind).parameters
    pipeline = kind(**{name: part for name, part in parts.items() if name in taken})
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def _changed(family, **config):
    transformer = _family(family).transformer
    return type(transformer).from_config(transformer.config, **config)


def _controlnet(family):
    unet = _family(family).unet
    return diffusers.ControlNetModel.from_unet(unet, conditioning_embedding_out_channels=[4] * 4)


def _embeddings(mask_name):
    embeddings = torch.ones(1, 4, WIDTH)
    return {"prompt": None, "prompt_embeds": embeddings, mask_name: torch.ones(1, 4)}


def _chroma(kind, **call):
    transformer = diffusers.ChromaTransformer2DModel(
        num_layers=1,
        num_single_layers=1,
        attention_head_dim=8,
        num_attention_heads=2,
        joint_attention_dim=WIDTH,
        axes_dims_rope=(2, 2, 4),
        approximator_hidden_dim=8,
        approximator_layers=1,
    )
    t5 = _family("flux").text_encoder_2
    pipeline = built(kind, "flux", transformer=transformer, text_encoder=t5)
    return pipeline, {"max_sequence_length": 8, **SIZE, **call}


def _adapter():
    adapter = diffusers.T2IAdapter(channels=[8], num_res_blocks=1)
    unet = _family("sd").unet
    # An adapter needs attention in the first block.
    blocks = {"down_block_types": ["CrossAttnDownBlock2D", "DownBlock2D"]}
    unet = type(unet).from_config(unet.config, **blocks)
    return built("StableDiffusionAdapterPipeline", "sd", adapter=adapter, unet=unet), _FROM_PICTURE


def _fill():
    transformer = _changed("flux", in_channels=384, out_channels=64)
    return built("FluxFillPipeline", "flux", transformer=transformer), _MASKED | SIZE | _SHORT


def _qwen_edit(kind):
    call = _FROM_PICTURE | SIZE | _embeddings("prompt_embeds_mask")
    return built(kind, "qwen-image", processor=None), call


def _plain(kind, family, *calls):
    return lambda: (built(kind, family), {k: v for call in calls for k, v in call.items()})


def _controlled(kind, family, call):
    return lambda: (built(kind, family, controlnet=_controlnet(family)), call)


_FROM_PICTURE = {"image": PICTURE}
_REDRAWN = {"image": PICTURE, "strength": 0.7}
_MASKED = {"image": PICTURE, "mask_image": mask_of(0.75), "strength": 0.9}
_SHORT = {"max_sequence_length": 8}
_AS_IT_IS = {"_auto_resize": False, "max_area": 128 * 192}

# Each gives a pipeline, and what a call of it needs beside a prompt.
WORKFLOWS = {
    "sd controlnet": _controlled("StableDiffusionControlNetPipeline", "sd", _FROM_PICTURE),
    "sd controlnet img2img": _controlled(
        "StableDiffusionControlNetImg2ImgPipeline", "sd", _REDRAWN | {"control_image": PICTURE}
    ),
    "sd adapter": _adapter,
    "sd pag": _plain("StableDiffusionPAGPipeline", "sd", SIZE),
    "sd img2img": _plain("StableDiffusionImg2ImgPipeline", "sd", _REDRAWN),
    "sd inpaint": _plain("StableDiffusionInpaintPipeline", "sd", _MASKED, SIZE),
    "sdxl controlnet": _controlled("StableDiffusionXLControlNetPipeline", "sdxl", _FROM_PICTURE),
    "sdxl img2img": _plain("StableDiffusionXLImg2ImgPipeline", "sdxl", _REDRAWN),
    "sdxl inpaint": _plain("StableDiffusionXLInpaintPipeline", "sdxl", _MASKED, SIZE),
    "sd3 img2img": _plain("StableDiffusion3Img2ImgPipeline", "sd3", _REDRAWN, SIZE, _SHORT),
    "flux img2img": _plain("FluxImg2ImgPipeline", "flux", _REDRAWN, SIZE, _SHORT),
    "flux inpaint": _plain("FluxInpaintPipeline", "flux", _MASKED, SIZE, _SHORT),
    "flux kontext": _plain("FluxKontextPipeline", "flux", _FROM_PICTURE, SIZE, _SHORT, _AS_IT_IS),
    "flux fill": _fill,
    "chroma": lambda: _chroma("ChromaPipeline"),
    "chroma img2img": lambda: _chroma("ChromaImg2ImgPipeline", **_REDRAWN),
    "qwen img2img": _plain("QwenImageImg2ImgPipeline", "qwen-image", _REDRAWN, SIZE),
    "qwen edit": lambda: _qwen_edit("QwenImageEditPipeline"),
    "z-image": _plain("ZImagePipeline", "z-image", SIZE, _SHORT),
    "z-image img2img": _plain("ZImageImg2ImgPipeline", "z-image", _REDRAWN, SIZE, _SHORT),
    "z-image inpaint": _plain("ZImageInpaintPipeline", "z-image", _MASKED, SIZE, _SHORT),
    "flux2": _plain("Flux2Pipeline", "flux2", SIZE, _SHORT),
    "flux2 edit": _plain("Flux2Pipeline", "flux2", _FROM_PICTURE, SIZE, _SHORT),
    "flux2 klein": _plain("Flux2KleinPipeline", "flux2-klein", SIZE, _SHORT),
    "flux2 klein inpaint": _plain(
        "Flux2KleinInpaintPipeline", "flux2-klein", _MASKED, SIZE, _SHORT
    ),
}
