"""A ResNet-18 that learns, without any key, to tell two sets of images apart."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import safetensors.torch
import torch
from PIL import Image
from torch import Tensor, nn

from prcwm.models.pixels import as_pixels

Example = tuple[bytes, bool]  # a PNG file, and whether it holds the mark
_RATE = 1e-4  # Adam's
_LARGEST_BATCH = 128  # images
_FEWEST_BATCHES = 16  # in an epoch, so that a small set still gets enough steps


class Classifier(nn.Module):
    """Pixels in levels, of any size, to the logit of "marked"."""

    def __init__(self, side: int) -> None:
        from transformers import ResNetConfig, ResNetModel

        super().__init__()
        widths = [64, 128, 256, 512]
        shape = ResNetConfig(layer_type="basic", depths=[2] * 4, hidden_sizes=widths)
        self.side = side
        self.body = ResNetModel(shape)
        self.head = nn.Linear(widths[-1], 1)

    def forward(self, pixels: Tensor) -> Tensor:
        small = nn.functional.adaptive_avg_pool2d(pixels, self.side)
        return self.head(self.body(small / 127.5 - 1).pooler_output.flatten(1))[:, 0]

    def to_bytes(self) -> bytes:
        return safetensors.torch.save({k: v.cpu() for k, v in self.state_dict().items()})

    @classmethod
    def from_bytes(cls, data: bytes, side: int) -> Self:
        classifier = cls(side)
        classifier.load_state_dict(safetensors.torch.load(data))
        return classifier.eval().requires_grad_(False)


@dataclass(frozen=True)
class Training:
    classifier: Classifier  # after the last epoch: choosing the best one would flatter it
    train_accuracy: list[float]  # during each epoch
    held_out_accuracy: list[float]  # after each epoch


def as_example(image: Image.Image, side: int) -> bytes:
    file = io.BytesIO()
    image.resize((side, side), Image.Resampling.BOX).save(file, "PNG", compress_level=1)
    return file.getvalue()


def train_classifier(
    train: Sequence[Example],
    held_out: Sequence[Example],
    side: int,
    epochs: int,
    device: torch.device,
) -> Training:
    """The paper's recipe: a rate of 1e-4, and batches of 128 where the set is large enough."""
    torch.manual_seed(0)
    classifier = Classifier(side).to(device)
    optimizer = torch.optim.Adam(classifier.parameters(), _RATE, fused=True)
    size = max(8, min(_LARGEST_BATCH, len(train) // _FEWEST_BATCHES))
    result = Training(classifier, [], [])

    def accuracy(examples: Sequence[Example], order: Tensor) -> float:
        right = 0
        for batch in order.tensor_split(max(1, len(order) // size)):
            files, labels = zip(*(examples[index] for index in batch.tolist()), strict=True)
            pixels = torch.stack([as_pixels(Image.open(io.BytesIO(file))) for file in files])
            marked = torch.tensor(labels, device=device)
            with torch.set_grad_enabled(classifier.training):
                logits = classifier(pixels.to(device))
                if classifier.training:
                    optimizer.zero_grad()
                    nn.functional.binary_cross_entropy_with_logits(
                        logits, marked.float()
                    ).backward()
                    optimizer.step()
            right += int(((logits > 0) == marked).sum())
        return right / len(order)

    for _ in range(epochs):
        classifier.train()
        result.train_accuracy.append(accuracy(train, torch.randperm(len(train))))
        classifier.eval()
        result.held_out_accuracy.append(accuracy(held_out, torch.arange(len(held_out))))
    return result
