"""The reader's architecture. Its networks take `features`, (N, F, h, w)."""

from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from prcwm.models.reader.features import feature_count

_DROPOUT = 0.2  # since a reader learns from few images


class ReaderNetwork(nn.Module):
    """Gives the mean and the deviation of each latent value, (N, C, h, w).

    `screen`, if there is one, is a far smaller network that says which views deserve this one.
    """

    def __init__(
        self,
        channels: int = 4,
        width: int = 48,
        blocks: int = 4,
        pixels_per_cell: int = 4,
        screen_width: int = 16,
    ) -> None:
        super().__init__()
        self.width = width
        self.pixels_per_cell = pixels_per_cell
        self.screen_width = screen_width
        inputs = feature_count(pixels_per_cell)
        side = 3 if pixels_per_cell <= 4 else 1  # whole cells are too many inputs for more
        self.stem = nn.Conv2d(inputs, width, side, padding=side // 2)
        self.blocks = nn.Sequential(*(_Block(width, _DROPOUT) for _ in range(blocks)))
        self.head = _head(width, 2 * channels)
        self.screen = ScreenNetwork(inputs, screen_width, channels) if screen_width else None
        self.channels_last()

    @classmethod
    def for_channels(cls, channels: int) -> Self:
        """A latent with more channels holds finer detail, which is read at full size."""
        return cls(channels) if channels <= 4 else cls(channels, 64, 4, 8, 32)

    def renew_heads(self, channels: int) -> None:
        """Replace the last layers with ones that say nothing yet, about so many channels."""
        assert self.screen
        self.head = _head(self.width, 2 * channels)
        self.screen.head = _head(self.screen_width, 2 * channels)
        for head in (self.head, self.screen.head):
            assert head.bias is not None
            nn.init.zeros_(head.bias)
        self.channels_last()

    def channels_last(self) -> Self:
        """The layout in which convolutions run fastest."""
        return self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        mean, doubt = self.head(self.blocks(self.stem(features))).chunk(2, dim=1)
        return mean, 0.05 + torch.sigmoid(doubt + 1.5)


class ScreenNetwork(nn.Module):
    """Gives half the log-odds that each sign is positive, (N, 2C, h, w).

    The first C channels take the image as it is. The others take it for a mirrored one, and are
    still to be flipped: one pass then serves both guesses.
    """

    def __init__(self, inputs: int, width: int, channels: int) -> None:
        super().__init__()
        self.stem = _Pointwise(inputs, width)
        self.block = _Block(width, 0.0)
        self.head = _head(width, 2 * channels)

    def forward(self, features: Tensor) -> Tensor:
        return self.head(self.block(self.stem(features)))


class _Block(nn.Module):
    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.spread = nn.Conv2d(width, width, 3, padding=1)
        self.gate = _Pointwise(width, width)
        self.mix = _Pointwise(width, width)
        self.dropout = dropout

    def forward(self, hidden: Tensor) -> Tensor:
        spread = self.spread(hidden)
        gated = spread * self.gate(spread.abs()).sigmoid_()
        return self.mix(F.dropout2d(gated, self.dropout, self.training)).add_(hidden)


class _Pointwise(nn.Conv2d):
    """A 1 × 1 convolution as a product of matrices, which takes less to set up."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 1)

    def forward(self, hidden: Tensor) -> Tensor:
        cells = hidden.permute(0, 2, 3, 1)
        return F.linear(cells, self.weight.flatten(1), self.bias).permute(0, 3, 1, 2)


def _head(width: int, outputs: int) -> nn.Conv2d:
    head = nn.Conv2d(width, outputs, 3, padding=1)
    nn.init.zeros_(head.weight)
    return head
