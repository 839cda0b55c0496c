"""Speed: the CPU time of a `fast` verdict on unmarked files, decoding included, beside 0.2's.

Each detector has a process of its own and one thread. They take each file in turn, and every ratio
is the median of the files' own ratios. Each part takes a few minutes.

  photos        photographs of seven sizes, under several models and keys
  wide          a few of them, with `--geometry wide`
  png           generated images, as they leave a model
  screenshots   the pages of `make bench-pages`
  start-up      `prcwm detect` on one file, on its first run and on later ones
  flops         the networks' work at each effort, counted
"""

import compileall
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, get_args
from unittest.mock import patch

import numpy as np
import torch
from diffusers import (
    AutoencoderKL,
    DPMSolverMultistepScheduler,
    StableDiffusionPipeline,
    UNet2DConditionModel,
)
from diffusers.models.autoencoders.vae import Decoder, Encoder
from PIL import Image
from torch import nn
from torch.utils.flop_counter import FlopCounterMode
from transformers import CLIPTextConfig, CLIPTextModel, CLIPTokenizer

from benchmarks.support import FROZEN, ROOT, SD21
from benchmarks.support.images import (
    MODELS,
    UPLOAD_SIZES,
    photo_uploads,
    photos,
    real_images,
    saved,
)
from benchmarks.support.latents import SHAPE, robust_key, seeded_key
from benchmarks.support.race import arm, code_of_0_2, median_ratio, pillow_alone, race
from benchmarks.support.running import Targets, command_line, print_row, run
from benchmarks.support.screenshots import pages_of
from prcwm import Key
from prcwm.models.reader.features import feature_count
from prcwm.models.reader.network import ReaderNetwork, ScreenNetwork
from prcwm.models.reader.torch_network import TorchNetwork
from prcwm.models.registry import SHIPPED
from prcwm.watermark.detection.detector import Detector
from prcwm.watermark.settings import Effort

WIDE_FILES = 2 * len(UPLOAD_SIZES)  # each takes version 0.2 several seconds


@dataclass(frozen=True)
class Row:
    name: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    limit: float | None = None  # times version 0.2's time
    keys: Sequence[Key] = (robust_key(0),)


SD = Row("`sd2.1`")
SIZED_FLUX = Row("`flux`, `--size 1024x1024`", {"model": "flux", "sizes": [(1024, 1024)]})
WIDE = Row("`sd2.1`, `--geometry wide`", {"geometry": "wide"}, limit=0.4)
ON_PHOTOS = [
    Row("`sd2.1`", limit=0.75),
    Row("`sd2.1`, `--size 512x512`", {"sizes": [(512, 512)]}),
    Row("`sd2.1`, a paper key", keys=[seeded_key(0)]),
    Row("`sd2.1`, ten keys", keys=[robust_key(number) for number in range(10)]),
    Row("`sdxl`", {"model": "sdxl"}),
    Row("`flux`", {"model": "flux"}, limit=0.5),
    SIZED_FLUX,
    Row("five models", {"model": list(MODELS.values())}, limit=0.4),
]


def compare(rows: Sequence[Row], files: Sequence[bytes]) -> Targets:
    print_row(f"{len(files)} files", "Median ms", "Mean", "99th percentile", "× Pillow", "× 0.2")
    warm_ups = min(len(UPLOAD_SIZES), len(files) // 4)
    targets = {}
    with code_of_0_2() as released:
        for row in rows:
            with (
                arm(ROOT, row.keys, **row.settings) as own_arm,
                arm(released, row.keys, **row.settings) as earlier_arm,
            ):
                own, earlier, decoding = race([own_arm, earlier_arm, pillow_alone], files, warm_ups)
            seconds = np.median(own), own.mean(), np.percentile(own, 99)
            milliseconds = [f"{1000 * each:.0f}" for each in seconds]
            to_pillow = median_ratio(own, decoding)
            to_earlier = median_ratio(own, earlier)
            print_row(row.name, *milliseconds, f"{to_pillow:.1f}", f"{to_earlier:.2f}")
            if row.limit:
                target = f"{row.name} takes {to_earlier:.2f}× version 0.2; limit {row.limit}×"
                targets[target] = to_earlier <= row.limit
    return targets


def measure_photos() -> Targets:
    return compare(ON_PHOTOS, photo_uploads())


def measure_wide() -> Targets:
    return compare([WIDE], photo_uploads()[:WIDE_FILES])


def measure_png() -> Targets:
    small = [path.read_bytes() for path in SD21.glob("pairs/*.png")]
    squares = [real for real in real_images("test") if real.size == (1024, 1024)]
    large = [saved(real.image, "PNG") for real in squares[::2]]
    return compare([SD], small) | compare([SIZED_FLUX], large)


def measure_screenshots() -> Targets:
    pages = [*pages_of("test", "sd"), *pages_of("test", "sdxl")]
    return compare([SD, SIZED_FLUX], [shot.path.read_bytes() for _, shot in pages])


# Start-up: the CPU time of `prcwm detect --effort fast` on one file, from start to exit.

DETECT_OPTIONS = ("--key", str(FROZEN / "key-v2.key"), "--effort", "fast")
INSTALLS = 5  # of which the median counts, since one compilation varies by a sixth
START_UP_LIMIT = 0.5  # times version 0.2's time


def measure_start_up() -> Targets:
    cases = {
        "marked": ([str(FROZEN / "key-v2-image.png"), "--model", "demo"], ": WATERMARKED"),
        "unmarked": ([str(photos()[0])], ": no watermark"),
    }
    print_row("File", "Run", "Seconds", "Under 0.2", "× 0.2")
    targets = {}
    with code_of_0_2() as released:
        for name, (arguments, verdict) in cases.items():
            seconds = partial(detect_seconds, arguments=arguments, verdict=verdict)
            pairs = defaultdict[str, list[tuple[float, float]]](list)
            for _ in range(INSTALLS):
                with installed(ROOT) as own, installed(released) as earlier:
                    for which in ("first", "later"):
                        pairs[which].append((seconds(own), seconds(earlier)))
            for which, times in pairs.items():
                now, before = np.median(times, axis=0)
                ratio = now / before
                print_row(name, which, f"{now:.1f}", f"{before:.1f}", f"{ratio:.2f}")
                target = f"{name}, a {which} run takes {ratio:.2f}× 0.2; limit {START_UP_LIMIT}×"
                targets[target] = ratio <= START_UP_LIMIT
    return targets


@contextmanager
def installed(code: Path) -> Iterator[Path]:
    """A folder with the package as pip leaves it: with Python's bytecode, and none of numba's."""
    with tempfile.TemporaryDirectory() as folder:
        package = Path(folder, "prcwm")
        shutil.copytree(code / "prcwm", package, ignore=shutil.ignore_patterns("__pycache__"))
        compileall.compile_dir(package, quiet=1)
        yield Path(folder)


def detect_seconds(folder: Path, arguments: Sequence[str], verdict: str) -> float:
    variables = {
        "PYTHONPATH": str(folder),
        "NUMBA_CACHE_DIR": str(folder / "numba"),
        "XDG_CACHE_HOME": str(folder / "cache"),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, "-P", "-m", "prcwm", "detect", *arguments, *DETECT_OPTIONS]
    start = childrens_seconds()
    done = subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, check=False
    )
    if verdict not in done.stdout:
        raise RuntimeError(f"expected {verdict!r}, and got: {done.stdout}{done.stderr}")
    return childrens_seconds() - start


def childrens_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


# FLOPs: what each effort spends on an unmarked image, counted on the SD2.1 architecture.

LEAST_SAVING = {"standard": 50, "fast": 100_000}  # times fewer FLOPs than the `paper` effort


def random_sd21() -> StableDiffusionPipeline:
    """Stable Diffusion 2.1-base at full size, with random weights."""
    unet = UNet2DConditionModel(
        sample_size=64,
        block_out_channels=(320, 640, 1280, 1280),
        attention_head_dim=(5, 10, 20, 20),
        cross_attention_dim=1024,
        use_linear_projection=True,
    )
    vae = AutoencoderKL(
        sample_size=768,
        block_out_channels=(128, 256, 512, 512),
        down_block_types=("DownEncoderBlock2D",) * 4,
        up_block_types=("UpDecoderBlock2D",) * 4,
        layers_per_block=2,
        scaling_factor=0.18215,
    )
    text = CLIPTextConfig(
        hidden_size=1024,
        intermediate_size=4096,
        num_hidden_layers=23,
        num_attention_heads=16,
        hidden_act="gelu",
    )
    with torch.device("cpu"):  # its tables are real even where the networks are only shapes
        scheduler = DPMSolverMultistepScheduler(
            beta_start=0.00085, beta_end=0.012, beta_schedule="scaled_linear", steps_offset=1
        )
    return StableDiffusionPipeline(
        vae=vae,
        text_encoder=CLIPTextModel(text),
        tokenizer=CLIPTokenizer.from_pretrained(SHIPPED / "demo" / "tokenizer"),
        unet=unet,
        scheduler=scheduler,
        safety_checker=None,
        feature_extractor=None,
        requires_safety_checker=False,
    )


def counted(work: Callable[[], object]) -> int:
    with FlopCounterMode(display=False) as counter:
        work()
    return int(counter.get_total_flops())


def prices() -> dict[type, int]:
    """The decoder runs only in decoder inversion, so its price includes the backward pass."""
    reader = ReaderNetwork()
    assert reader.screen
    features = torch.zeros(1, feature_count(SHAPE[0]), *SHAPE[1:])
    reading = counted(partial(reader, features))
    screening = counted(partial(reader.screen, features))
    with torch.device("meta"):
        model = random_sd21()
        vae = model.vae.requires_grad_(False)
        latent = torch.zeros(1, *SHAPE, requires_grad=True)
        return {
            ReaderNetwork: reading,
            ScreenNetwork: screening,
            Encoder: counted(lambda: vae.encode(torch.zeros(1, 3, 512, 512))),
            Decoder: counted(lambda: vae.decode(1 * latent).sample.sum().backward()),
            UNet2DConditionModel: counted(lambda: model.unet(latent, 1, torch.zeros(1, 77, 1024))),
        }


def measure_flops() -> Targets:
    """The real detector runs on the demo model, which has SD2.1's shapes, and every call of a
    network is tallied. Each call is then priced on SD2.1's networks, without weights.
    """
    price = prices()
    calls = Counter[type]()

    def count_call(module: nn.Module, inputs: Any) -> None:
        if type(module) in price:
            calls[type(module)] += len(inputs[0])

    total = {}
    # The hook sees only torch's networks, so the reader runs under torch here.
    under_torch = patch(
        "prcwm.models.reader.reading.CpuNetwork", partial(TorchNetwork, device="cpu")
    )
    with under_torch, nn.modules.module.register_module_forward_pre_hook(count_call):
        for effort in get_args(Effort):
            calls.clear()
            Detector(seeded_key(0), "demo", effort).detect(Image.open(SD21 / "pairs/whole_a1.png"))
            total[effort] = sum(count * price[kind] for kind, count in calls.items())
            shown = {kind.__name__: count for kind, count in calls.items()}
            print(f"{effort:9} {total[effort] / 1e9:12,.1f} GFLOP  {shown}", flush=True)
    targets = {}
    for effort, least in LEAST_SAVING.items():
        saving = total["paper"] / total[effort]
        targets[f"{effort}: {saving:,.0f}× fewer FLOPs; target {least:,}×"] = saving >= least
    return targets


PARTS = {
    "photos": measure_photos,
    "wide": measure_wide,
    "png": measure_png,
    "screenshots": measure_screenshots,
    "start-up": measure_start_up,
    "flops": measure_flops,
}

if __name__ == "__main__":
    run(PARTS, command_line(__doc__).parse_args().parts)
