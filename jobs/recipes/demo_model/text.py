"""The demo model's tokenizer and CLIP text encoder, which find scene and colour words."""

import json
import random
import re
from pathlib import Path

import torch
import torch.nn.functional as F
from tokenizers import Tokenizer, models, pre_tokenizers, trainers
from torch import Tensor, nn
from transformers import CLIPTextConfig, CLIPTextModel, CLIPTokenizer

from jobs.recipes.demo_model.loop import fit

WIDTH = 32  # of a token's embedding
MAX_TOKENS = 77  # as in CLIP
# In the order of SCENES and PALETTES.
SCENE_WORDS = [
    "mountain mountains peak peaks alps volcano cliff canyon",
    "hill hills meadow field fields valley countryside farm grass",
    "forest tree trees woods pine pines jungle park",
    "sea ocean waves beach lake river water boat coast",
    "desert dune dunes sand sahara pyramid pyramids",
    "city skyline town buildings building skyscrapers street downtown",
]
COLOUR_WORDS = [
    "red crimson scarlet fire",
    "orange sunset autumn brown",
    "yellow gold golden sunny",
    "green emerald spring",
    "teal turquoise cyan",
    "blue azure navy",
    "purple violet dusk twilight",
    "pink rose dawn sunrise",
    "white snow snowy winter fog grey gray",
    "black night dark moon midnight",
]


class Captions:
    """Ordinary prompts with their own scene and colour words taken out, and chosen ones put in."""

    def __init__(self, prompts: list[str]) -> None:
        self.keywords = " ".join(SCENE_WORDS + COLOUR_WORDS).split()
        known = set(self.keywords)
        split = (re.findall(r"\w+|[^\w\s]", prompt.lower()) for prompt in prompts)
        self.fillers = [[word for word in words if word not in known][:40] for words in split]
        self.random = random.Random(0)

    def write(self, scene: int | None, colour: int | None) -> str:
        words = self.random.choice(self.fillers)[: self.random.choice([0, 2, 5, 40, 40])]
        for choices, index in ((SCENE_WORDS, scene), (COLOUR_WORDS, colour)):
            # Real prompts often name several. The first is the one that counts.
            position = self.random.randint(0, len(words))
            if index is not None:
                if self.random.random() < 0.2:
                    other = self.random.choice(self.random.choice(choices).split())
                    words.insert(self.random.randint(position, len(words)), other)
                words.insert(position, self.random.choice(choices[index].split()))
        return " ".join(words)


def train_tokenizer(captions: Captions) -> CLIPTokenizer:
    learner = Tokenizer(models.BPE(end_of_word_suffix="</w>"))
    learner.pre_tokenizer = pre_tokenizers.Whitespace()
    corpus = [" ".join(words) for words in captions.fillers] + captions.keywords * 100
    trainer = trainers.BpeTrainer(vocab_size=1500, end_of_word_suffix="</w>", show_progress=False)
    learner.train_from_iterator((line for line in corpus if line.isascii()), trainer)
    merges = [tuple(pair) for pair in json.loads(learner.to_str())["model"]["merges"]]
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    tokens = [*alphabet, *(letter + "</w>" for letter in alphabet), *map("".join, merges)]
    tokens = [*dict.fromkeys(tokens), "<|startoftext|>", "<|endoftext|>"]
    vocabulary = {token: index for index, token in enumerate(tokens)}
    return CLIPTokenizer(vocab=vocabulary, merges=merges, model_max_length=MAX_TOKENS)


def embed(tokenizer: CLIPTokenizer, encoder: CLIPTextModel, texts: list[str]) -> Tensor:
    tokens = tokenizer(texts, padding="max_length", truncation=True, return_tensors="pt")
    return encoder(tokens.input_ids)[0]


def train_text_encoder(
    tokenizer: CLIPTokenizer, captions: Captions, steps: int, work: Path
) -> CLIPTextModel:
    config = CLIPTextConfig(
        vocab_size=len(tokenizer),
        hidden_size=WIDTH,
        intermediate_size=2 * WIDTH,
        projection_dim=WIDTH,
        num_hidden_layers=2,
        num_attention_heads=2,
        max_position_embeddings=MAX_TOKENS,
        bos_token_id=tokenizer.bos_token_id,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=tokenizer.pad_token_id,
    )
    encoder = CLIPTextModel(config)
    counts = (len(SCENE_WORDS), len(COLOUR_WORDS))
    heads = [nn.Linear(WIDTH, count + 1) for count in counts]

    def loss_at(_step: int) -> Tensor:
        # A label equal to the count means that the caption does not say.
        labels = [torch.randint(0, count * 3 // 2, (32,)).clamp(max=count) for count in counts]
        texts = [
            captions.write(*(int(i) if i < n else None for i, n in zip(row, counts, strict=True)))
            for row in zip(*labels, strict=True)
        ]
        # The encoder is causal, so only the padding has seen the whole caption.
        padding = embed(tokenizer, encoder, texts)[:, -30:]
        losses = [
            F.cross_entropy(head(padding).mT, label[:, None].expand(-1, 30), label_smoothing=0.1)
            for head, label in zip(heads, labels, strict=True)
        ]
        return losses[0] + losses[1]

    fit(nn.ModuleList([encoder, *heads]), loss_at, steps, 3e-3, work / "text.pt")
    return encoder
