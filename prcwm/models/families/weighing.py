"""How much memory a network takes, from its settings alone. No weight is read or allocated."""

import json
from functools import lru_cache
from itertools import chain
from typing import Any

import torch

QUANTISED = torch.float8_e4m3fn


@lru_cache(maxsize=64)
def held_bytes(kind: Any, settings: bytes, dtype: torch.dtype, is_quantised: bool) -> int:
    """Of a network of the class `kind`, whose config.json is `settings`."""
    config = json.loads(settings)
    with torch.device("meta"):
        if hasattr(kind, "config_class"):  # one of transformers'
            network = kind(kind.config_class.from_dict(config))
        else:
            network = kind.from_config(config)
    if is_quantised:  # diffusers leaves norms and embeddings as they are
        network.enable_layerwise_casting(QUANTISED, dtype)
    tensors = chain(network.parameters(), network.buffers())
    return sum(tensor.numel() * min(tensor.itemsize, dtype.itemsize) for tensor in tensors)
