"""Train the model behind `--model demo`, from nothing, on a CPU.

    python -m jobs.train_demo_model PROMPTS WORK prcwm/models/weights/demo

PROMPTS supplies everyday words, which the text encoder learns to ignore. WORK holds checkpoints,
and a rerun resumes from them.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import torch
from diffusers import DPMSolverMultistepScheduler, StableDiffusionPipeline
from transformers import CLIPTokenizer

from jobs.recipes.demo_model.text import Captions, embed, train_text_encoder, train_tokenizer
from jobs.recipes.demo_model.unet import SCHEDULE, train_unet
from jobs.recipes.demo_model.vae import train_vae
from prcwm.data.prompts import read_prompts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts")
    parser.add_argument("work", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--text-steps", type=int, default=1000)
    parser.add_argument("--vae-steps", type=int, default=7000)
    parser.add_argument("--unet-steps", type=int, default=3500)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    captions = Captions([record.prompt for record in read_prompts(args.prompts)])

    # Networks this small gain little from threads, so the VAE trains beside the others instead.
    torch.set_num_threads(1)
    with ProcessPoolExecutor(1, get_context("spawn"), torch.set_num_threads, (1,)) as beside:
        vae = beside.submit(train_vae, args.vae_steps, args.work)
        if not (args.work / "tokenizer").exists():
            train_tokenizer(captions).save_pretrained(args.work / "tokenizer")
        tokenizer = CLIPTokenizer.from_pretrained(args.work / "tokenizer")
        encoder = train_text_encoder(tokenizer, captions, args.text_steps, args.work)
        unet = train_unet(captions, partial(embed, tokenizer, encoder), args.unet_steps, args.work)

    StableDiffusionPipeline(
        vae=vae.result(),
        text_encoder=encoder,
        tokenizer=tokenizer,
        unet=unet,
        scheduler=DPMSolverMultistepScheduler(**SCHEDULE, solver_order=1, steps_offset=1),
        safety_checker=None,
        feature_extractor=None,
        requires_safety_checker=False,
    ).save_pretrained(args.output)


if __name__ == "__main__":
    main()
