"""Each family's real diffusers pipeline, shrunk, with random weights."""

from functools import cache

import diffusers
import torch
import transformers

from prcwm.models.families.chat import Flux2, Flux2Klein, ZImage
from tests.support.models import DEMO

FAMILIES = ("sd", "sdxl", "sd3", "flux", "qwen-image")
CHAT_FAMILIES = ("z-image", "flux2", "flux2-klein")  # their text encoders are chat models
FLOWS = (*FAMILIES[2:], *CHAT_FAMILIES)
WIDTH = 16
_BETAS = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear"}
_SMALL = {"num_layers": 1, "attention_head_dim": 8, "num_attention_heads": 2}


@cache
def tokenizer():
    return transformers.CLIPTokenizer.from_pretrained(DEMO / "tokenizer")


def shrunk(family):
    torch.manual_seed(0)
    pipeline = _MAKERS[family]()
    pipeline.set_progress_bar_config(disable=True)
    for part in pipeline.components.values():
        if isinstance(part, torch.nn.Module):
            part.eval().requires_grad_(False)
    return pipeline


def _clip(kind=transformers.CLIPTextModel):
    sizes = dict.fromkeys(("hidden_size", "intermediate_size", "projection_dim"), WIDTH)
    layers = {"num_hidden_layers": 2, "num_attention_heads": 2}
    special = {"bos_token_id": 0, "eos_token_id": 2, "vocab_size": len(tokenizer())}
    return kind(transformers.CLIPTextConfig(**sizes, **layers, **special))


def _t5(width):
    sizes = {"d_model": width, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    return transformers.T5EncoderModel(transformers.T5Config(vocab_size=len(tokenizer()), **sizes))


def _vae(channels, scale, shift=None):
    return diffusers.AutoencoderKL(
        down_block_types=["DownEncoderBlock2D"] * 4,
        up_block_types=["UpDecoderBlock2D"] * 4,
        block_out_channels=[4, 4, 8, 8],
        norm_num_groups=2,
        mid_block_add_attention=False,
        latent_channels=channels,
        scaling_factor=scale,
        shift_factor=shift,
    )


def _unet(**more):
    return diffusers.UNet2DConditionModel(
        sample_size=16,
        down_block_types=["DownBlock2D", "CrossAttnDownBlock2D"],
        up_block_types=["CrossAttnUpBlock2D", "UpBlock2D"],
        block_out_channels=[8, 8],
        layers_per_block=1,
        norm_num_groups=2,
        attention_head_dim=2,
        **more,
    )


def _sd():
    return diffusers.StableDiffusionPipeline(
        *(_vae(4, 0.18215), _clip(), tokenizer(), _unet(cross_attention_dim=WIDTH)),
        diffusers.DDIMScheduler(**_BETAS, steps_offset=1, clip_sample=False),
        *(None, None),
        requires_safety_checker=False,
    )


def _sdxl():
    unet = _unet(
        cross_attention_dim=2 * WIDTH,
        addition_embed_type="text_time",
        addition_time_embed_dim=4,
        projection_class_embeddings_input_dim=6 * 4 + WIDTH,
    )
    return diffusers.StableDiffusionXLPipeline(
        *(_vae(4, 0.13025), _clip(), _clip(transformers.CLIPTextModelWithProjection)),
        *(tokenizer(), tokenizer(), unet),
        diffusers.EulerDiscreteScheduler(**_BETAS, timestep_spacing="leading", steps_offset=1),
        add_watermarker=False,
    )


def _sd3():
    transformer = diffusers.SD3Transformer2DModel(
        **_SMALL,
        sample_size=16,
        joint_attention_dim=2 * WIDTH,
        caption_projection_dim=WIDTH,
        pooled_projection_dim=2 * WIDTH,
    )
    first, second = (_clip(transformers.CLIPTextModelWithProjection) for _ in range(2))
    return diffusers.StableDiffusion3Pipeline(
        *(transformer, diffusers.FlowMatchEulerDiscreteScheduler(shift=3.0)),
        *(_vae(16, 1.5305, 0.0609), first, tokenizer(), second, tokenizer()),
        *(_t5(2 * WIDTH), tokenizer()),
    )


def _flux():
    transformer = diffusers.FluxTransformer2DModel(
        **_SMALL,
        num_single_layers=1,
        joint_attention_dim=WIDTH,
        pooled_projection_dim=WIDTH,
        guidance_embeds=True,
        axes_dims_rope=(2, 2, 4),
    )
    return diffusers.FluxPipeline(
        diffusers.FlowMatchEulerDiscreteScheduler(shift=3.0, use_dynamic_shifting=True),
        *(_vae(16, 0.3611, 0.1159), _clip(), tokenizer(), _t5(WIDTH), tokenizer(), transformer),
    )


def _qwen():
    sizes = {"hidden_size": WIDTH, "intermediate_size": WIDTH}
    text = {"num_hidden_layers": 1, "num_attention_heads": 2, "num_key_value_heads": 2}
    text |= {"vocab_size": len(tokenizer()), "bos_token_id": 0, "eos_token_id": 2}
    text["rope_parameters"] = {"rope_type": "default", "mrope_section": [1, 1, 2]}
    vision = {"depth": 1, "num_heads": 2, "out_hidden_size": WIDTH}
    config = transformers.Qwen2_5_VLConfig(text_config=sizes | text, vision_config=sizes | vision)
    shifts = {"max_shift": 0.9, "max_image_seq_len": 8192, "shift_terminal": 0.02}
    return diffusers.QwenImagePipeline(
        diffusers.FlowMatchEulerDiscreteScheduler(use_dynamic_shifting=True, **shifts),
        diffusers.AutoencoderKLQwenImage(base_dim=4, dim_mult=[1, 1, 2, 2], num_res_blocks=1),
        transformers.Qwen2_5_VLForConditionalGeneration(config),
        tokenizer(),
        diffusers.QwenImageTransformer2DModel(
            **_SMALL, joint_attention_dim=WIDTH, axes_dims_rope=(2, 2, 4)
        ),
    )


def _chat_tokenizer(template):
    own = transformers.CLIPTokenizer.from_pretrained(DEMO / "tokenizer")
    own.chat_template = template
    return own


def _language_model(layers):
    """FLUX.2 reads the states of layers as deep as 30."""
    heads = {"num_attention_heads": 1, "num_key_value_heads": 1, "head_dim": 4}
    sizes = {"hidden_size": WIDTH, "intermediate_size": 4, "vocab_size": len(tokenizer())}
    return {"num_hidden_layers": layers, **heads, **sizes}


def _z_image():
    transformer = diffusers.ZImageTransformer2DModel(
        dim=WIDTH,
        n_layers=1,
        n_refiner_layers=1,
        n_heads=2,
        n_kv_heads=2,
        cap_feat_dim=WIDTH,
        axes_dims=[2, 2, 4],
    )
    return diffusers.ZImagePipeline(
        diffusers.FlowMatchEulerDiscreteScheduler(shift=3.0),
        _vae(16, 0.3611, 0.1159),
        transformers.Qwen3Model(transformers.Qwen3Config(**_language_model(2))),
        _chat_tokenizer(ZImage.template),
        transformer,
    )


def _flux2_parts(guidance_embeds):
    vae = diffusers.AutoencoderKLFlux2(
        block_out_channels=[4, 4, 8, 8],
        layers_per_block=1,
        norm_num_groups=2,
        mid_block_add_attention=False,
    )
    vae.bn.running_mean.normal_(0, 0.3)
    vae.bn.running_var.uniform_(1, 4)
    transformer = diffusers.Flux2Transformer2DModel(
        **_SMALL,
        num_single_layers=1,
        joint_attention_dim=3 * WIDTH,
        axes_dims_rope=(2, 2, 2, 2),
        guidance_embeds=guidance_embeds,
    )
    scheduler = diffusers.FlowMatchEulerDiscreteScheduler(shift=3.0, use_dynamic_shifting=True)
    return {"scheduler": scheduler, "vae": vae, "transformer": transformer}


def _flux2():
    vision = {"hidden_size": 4, "intermediate_size": 4, "num_hidden_layers": 1}
    config = transformers.Mistral3Config(
        text_config={"model_type": "mistral", **_language_model(30)},
        vision_config={"model_type": "pixtral", "num_attention_heads": 1, **vision},
    )
    return diffusers.Flux2Pipeline(
        text_encoder=transformers.Mistral3ForConditionalGeneration(config),
        tokenizer=_chat_tokenizer(Flux2.template),
        **_flux2_parts(guidance_embeds=True),
    )


def _flux2_klein():
    return diffusers.Flux2KleinPipeline(
        text_encoder=transformers.Qwen3ForCausalLM(transformers.Qwen3Config(**_language_model(27))),
        tokenizer=_chat_tokenizer(Flux2Klein.template),
        is_distilled=True,
        **_flux2_parts(guidance_embeds=False),
    )


_MAKERS = {
    "sd": _sd,
    "sdxl": _sdxl,
    "sd3": _sd3,
    "flux": _flux,
    "qwen-image": _qwen,
    "z-image": _z_image,
    "flux2": _flux2,
    "flux2-klein": _flux2_klein,
}
