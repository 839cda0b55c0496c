"""The reader on an accelerator, where the views of several images share a batch."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from prcwm.models.reader.features import Floats
from prcwm.models.reader.reading import Reader
from prcwm.overlap import batched


class BatchedReader(Reader):
    def soft_signs(self, features: Tensor) -> Floats:
        return np.stack(batched(self._soft_signs_of, features.split(1), is_brief=True))

    def rough_signs(self, features: Tensor) -> tuple[Floats, Floats]:
        pairs = batched(self._rough_signs_of, features.split(1), is_brief=True)
        plain, mirrored = zip(*pairs, strict=True)
        return np.stack(plain), np.stack(mirrored)

    def _soft_signs_of(self, views: Sequence[Tensor]) -> list[Floats]:
        return list(super().soft_signs(torch.cat(list(views))))

    def _rough_signs_of(self, views: Sequence[Tensor]) -> list[tuple[Floats, Floats]]:
        plain, mirrored = super().rough_signs(torch.cat(list(views)))
        return list(zip(plain, mirrored, strict=True))
