"""Tracing: what `trace` says of honest copies, patched ones and forgeries. It takes 20 minutes.

copies      real images under the other benchmarks' edits, compared by their verdict's transform
cut-outs    real images with their background erased, compared in their true place
pairs       real pictures from one noise, of both splits
forgeries   the demo model's, which carry the original's message
join        the time and memory of finding originals among millions
"""

import math
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, cycle
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageEnhance, ImageFilter, ImageOps

import prcwm
from benchmarks.support.edits import ALL_DAMAGE, MOVING_EDITS, Damage
from benchmarks.support.images import (
    MODELS,
    RealImage,
    fast_detector,
    photos,
    real_images,
    saved,
    verdict_on,
)
from benchmarks.support.latents import robust_key
from benchmarks.support.running import Part, Targets, command_line, in_own_process, print_row, run
from prcwm.data.images import decode_image
from prcwm.data.pixels.uploads import as_upload, decode_upload
from prcwm.data.schemas import GENERATE_SCHEMA, SCAN_SCHEMA
from prcwm.engine.session import ray_session
from prcwm.tracing.align import compare_by_transform
from prcwm.tracing.erased import as_seen

Edit = Callable[[Image.Image, Generator], Image.Image | bytes]

EDITS_AN_IMAGE = 3
WIDE_EVERY = 7  # of the sd images, every seventh also takes an edit that needs the slow search
PATCHED = "patched"
PATCHED_AREA = 0.1
BACKGROUNDS = ("transparent", "white", "black", "#00b140")  # the last is a green screen's
SUBJECT_AREAS = (0.6, 0.3, 0.1)  # of a picture, that a cut-out keeps
OUTLINE_CORNERS = 180
OUTLINE_LOBES = range(2, 7)  # of its waves around its centre
FORGED_ORIGINALS = 20
FORGERIES = ("another scene", "another colour of the same scene", "a photograph, pushed")
SCENES = ("mountains", "hills", "forest", "sea", "desert", "city")
COLOURS = ("red", "green", "blue", "yellow", "purple")
STEPS = 12
PUSHES = 0.02 * 1.5 ** np.arange(10)  # tried from the weakest, until the photograph decodes


@dataclass(frozen=True)
class Copy:
    kind: str
    file: bytes
    transform: str
    original: Image.Image


def patched(image: Image.Image, rng: Generator) -> Image.Image:
    """By part of a photograph or, one time in four, by one colour."""
    aspect = rng.uniform(0.6, 1.6)
    side = math.sqrt(PATCHED_AREA)
    size = round(image.width * side * aspect), round(image.height * side / aspect)
    patch = ImageOps.fit(Image.open(rng.choice(np.array(photos()))).convert("RGB"), size)
    if rng.random() < 0.25:
        patch = Image.new("RGB", size, tuple(rng.integers(0, 256, 3).tolist()))
    image = image.copy()
    image.paste(patch, tuple(rng.integers(np.subtract(image.size, size) + 1).tolist()))
    return image


def damaged(damage: Damage, image: Image.Image, _: Generator) -> Image.Image | bytes:
    return damage.apply(image)


def honest_edits() -> list[tuple[str, Edit]]:
    """The layouts and crops come twice, since they are far fewer than the others."""
    in_place: dict[str, Edit] = {damage.label: partial(damaged, damage) for damage in ALL_DAMAGE}
    in_place["grey"] = lambda image, _: image.convert("L")
    in_place["saturated"] = lambda image, _: ImageEnhance.Color(image).enhance(2)
    in_place["mirrored"] = lambda image, _: ImageOps.mirror(image)
    moving = MOVING_EDITS["basic"].items()
    return [*in_place.items(), *moving, *moving]


def edited_copies(split: str) -> Iterator[Copy]:
    """Those whose message is read, with the verdict's transform."""
    basic = cycle(honest_edits())
    wide = cycle(MOVING_EDITS["wide"].items())
    listed = [(family, real) for family in MODELS for real in real_images(split, family)]
    for number, (family, real) in enumerate(listed):
        rng = np.random.default_rng(number)
        image = real.image
        key = real.replay_key(robust_key(number), b"original")
        chosen = [("basic", *next(basic)) for _ in range(EDITS_AN_IMAGE)]
        chosen.append(("basic", PATCHED, patched))
        if family == "sd" and number % WIDE_EVERY == 0:
            chosen.append(("wide", *next(wide)))
        for geometry, name, edit in chosen:
            copy = edit(image, rng)
            file = copy if isinstance(copy, bytes) else saved(copy)
            detector = fast_detector(key, MODELS[family], geometry=geometry, sizes=[real.size])
            verdict = verdict_on(file, detector)
            if verdict.message and verdict.transform:
                yield Copy(name, file, verdict.transform, image)


def untouched_copies(split: str) -> Iterator[Copy]:
    for real in real_images(split):
        yield Copy("untouched", real.path.read_bytes(), "none", real.image)


def same_noise_pairs(split: str) -> Iterator[Copy]:
    by_noise = defaultdict[str, list[RealImage]](list)
    for real in real_images(split):
        by_noise[real.noise_name].append(real)
    for images in by_noise.values():
        for first, second in combinations(images, 2):
            yield Copy("same noise", second.path.read_bytes(), "none", first.image)


def outline(size: tuple[int, int], area: float, rng: Generator) -> Image.Image:
    """The opacity of a lumpy, soft-edged subject that covers about `area` of a picture."""
    angles = np.linspace(0, 2 * np.pi, OUTLINE_CORNERS, endpoint=False)
    waves = np.zeros(OUTLINE_CORNERS)
    for lobes in OUTLINE_LOBES:
        waves += rng.normal(0, 0.2 / lobes) * np.cos(lobes * angles + rng.uniform(0, 7))
    radii = np.sqrt(area / np.pi) * (1 + waves)
    centre = rng.uniform(0.4, 0.6, 2)
    points = (centre + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])) * size
    mask = Image.new("L", size)
    ImageDraw.Draw(mask).polygon(points.ravel().tolist(), fill=255)
    return mask.filter(ImageFilter.GaussianBlur(rng.uniform(0, 0.006) * max(size)))


def erased(image: Image.Image, opacity: Image.Image, background: str) -> bytes:
    if background == "transparent":
        return saved(Image.merge("RGBA", (*image.split(), opacity)), "WEBP")
    return saved(Image.composite(image, Image.new("RGB", image.size, background), opacity))


def cut_outs(copies: Iterable[Copy]) -> Iterator[tuple[float, Copy]]:
    """As a background remover leaves them: each copy at each area, on the backgrounds in turn."""
    rng = np.random.default_rng(0)
    backgrounds = cycle(BACKGROUNDS)
    for copy in copies:
        image = decode_image(copy.file)
        for area in SUBJECT_AREAS:
            file = erased(image, outline(image.size, area, rng), next(backgrounds))
            yield area, replace(copy, file=file)


def forgeries(seed: int) -> Iterator[Copy]:
    """The demo model's, of each kind in FORGERIES, that carry the original's message."""
    # Imported here, since torch would add to the memory of the join.
    import torch

    from prcwm.models.pixels import as_image, as_pixels

    key = robust_key(seed)
    rng = np.random.default_rng(seed)
    marker = prcwm.Watermarker(key, "demo", steps=STEPS)
    detector = fast_detector(key, "demo")
    model = marker.diffusion_model

    def pushed(picture: Image.Image, noise: torch.Tensor) -> Iterator[Image.Image]:
        pixels = as_pixels(picture)[None]
        latent = model.encode(pixels)
        for strength in PUSHES:
            change = model.decode(latent + strength * noise) - model.decode(latent)
            yield as_image((pixels + change)[0])

    for number in range(FORGED_ORIGINALS):
        scenes = rng.permutation(SCENES)
        colours = rng.permutation(COLOURS)
        (original,) = marker.generate(f"{colours[0]} {scenes[0]}", "original", seeds=[number])
        noise = torch.from_numpy(detector.recover(original))
        noise /= noise.std()
        from_noise = partial(model.sample, latents=noise, steps=STEPS, guidance=marker.guidance)
        photo = ImageOps.fit(Image.open(photos()[4 * number]).convert("RGB"), original.size)
        attempts = (
            from_noise([f"{colours[number % 2]} {scenes[1]}"]),
            from_noise([f"{colours[1]} {scenes[0]}"]),
            pushed(photo, noise),
        )
        for kind, images in zip(FORGERIES, attempts, strict=True):
            for image in images:
                (verdict,) = detector.detect(as_upload(image))
                if verdict.message and verdict.transform:
                    yield Copy(kind, saved(image, "PNG"), verdict.transform, original)
                    break


# What `trace` says of those copies.

Matches = Counter[str]  # how many copies are the same, altered and different


def match_of(copy: Copy) -> str:
    seen = as_seen(decode_upload(copy.file), copy.file)
    return compare_by_transform(seen, copy.transform, copy.original).match


def print_matches(label: str, matches: Matches) -> None:
    print_row(label, matches.total(), matches["same"], matches["altered"], matches["different"])


def matches_when_cut_out(label: str, copies: Iterable[Copy]) -> list[Matches]:
    """For each of SUBJECT_AREAS. It prints their rows."""
    by_area = {area: Matches() for area in SUBJECT_AREAS}
    for area, copy in cut_outs(copies):
        by_area[area][match_of(copy)] += 1
    for area, matches in by_area.items():
        print_matches(f"{label}, cut out to {area:.0%}", matches)
    return list(by_area.values())


def measure_copies(split: str) -> Targets:
    honest = Matches()
    patched = Matches()
    for copy in edited_copies(split):
        match = match_of(copy)
        if copy.kind == PATCHED:
            patched[match] += 1
            continue
        honest[match] += 1
        if match != "same":
            print(f"  {copy.kind}, {copy.transform}: {match}")
    print_matches("honest", honest)
    print_matches(PATCHED, patched)
    return {
        "honest copies: 98% same": honest["same"] >= 0.98 * honest.total(),
        "honest copies: none different": not honest["different"],
        "patched: 90% altered": patched["altered"] >= 0.9 * patched.total(),
    }


def measure_cut_outs(split: str) -> Targets:
    large, middling, small = matches_when_cut_out("honest", untouched_copies(split))
    enough = large + middling
    return {
        "honest cut-outs: 95% same": enough["same"] >= 0.95 * enough.total(),
        "honest cut-outs: none different": not (enough + small)["different"],
    }


def measure_pairs() -> Targets:
    """With no target, since some pairs are nearly identical."""
    for split in ("train", "test"):
        label = f"same noise, {split}"
        print_matches(label, Matches(map(match_of, same_noise_pairs(split))))
        matches_when_cut_out(label, same_noise_pairs(split))
    return {}


def measure_forgeries(split: str) -> Targets:
    forged = list(forgeries(seed=1 if split == "test" else 0))
    targets = {}
    for kind in FORGERIES:
        matches = Matches(match_of(copy) for copy in forged if copy.kind == kind)
        print_matches(kind, matches)
        targets[f"{kind}: none same"] = matches.total() > 0 and not matches["same"]
    by_area = matches_when_cut_out("forgeries", forged)
    targets["forgeries, cut out: none same"] = not any(matches["same"] for matches in by_area)
    return targets


# The join: 10,000 flagged rows against one and ten million originals, which have no pictures.

FLAGGED = 10_000
PART_ROWS = 10_000
ALL_PARTS = 1000
FEW_PARTS = ALL_PARTS // 10  # which hold every flagged row's original
MOST_GROWTH = 11  # of the time, for ten times the originals
MOST_BYTES = 2e9


def write_part(path: Path, schema: pa.Schema, **columns: pa.Array) -> None:
    rows = len(columns["message"])
    filled = {"key_id": pa.repeat("k", rows), "status": pa.repeat("ok", rows), **columns}
    path.parent.mkdir(parents=True, exist_ok=True)
    arrays = [filled.get(field.name, pa.nulls(rows, field.type)) for field in schema]
    pq.write_table(pa.table(arrays, schema=schema), path)


def write_inputs(folder: Path) -> None:
    """The first FEW_PARTS have a folder of their own."""
    rng = np.random.default_rng(0)
    flagged = []
    for number in range(ALL_PARTS):
        random_bytes = rng.integers(0, 256, (PART_ROWS, 8), np.uint8)
        messages = pa.array([row.tobytes() for row in random_bytes])
        ids = pa.array(np.arange(PART_ROWS) + number * PART_ROWS).cast(pa.string())
        group = "few" if number < FEW_PARTS else "more"
        part = folder / "originals" / group / f"part-{number:05}.parquet"
        write_part(part, GENERATE_SCHEMA, id=ids, prompt=ids, message=messages)
        if number < FEW_PARTS:
            flagged.append(messages[: FLAGGED // FEW_PARTS])
    write_part(
        folder / "scan" / "part-00000.parquet",
        SCAN_SCHEMA,
        id=pa.array(np.arange(FLAGGED)).cast(pa.string()),
        message=pa.concat_arrays(flagged),
        watermarked=pa.repeat(True, FLAGGED),
    )


def seconds_to_join(folder: Path, originals: str) -> float:
    """Of a dry run, which does the whole join."""
    with ray_session():
        start = time.perf_counter()
        summary = prcwm.trace(folder / "scan", folder / originals, folder / "out", dry_run=True)
        seconds = time.perf_counter() - start
    assert summary.inputs == FLAGGED
    return seconds


def measure_join() -> Targets:
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        few, few_peak = in_own_process(seconds_to_join, Path(folder), "originals/few")
        many, many_peak = in_own_process(seconds_to_join, Path(folder), "originals")
    print(f"{FEW_PARTS * PART_ROWS:,} originals: {few:.1f} s, {few_peak / 1e9:.2f} GB")
    print(f"{ALL_PARTS * PART_ROWS:,} originals: {many:.1f} s, {many_peak / 1e9:.2f} GB")
    return {
        f"join: {many / few:.1f}× the time; limit {MOST_GROWTH}×": many <= MOST_GROWTH * few,
        f"join: under {MOST_BYTES / 1e9:.0f} GB": many_peak < MOST_BYTES,
    }


def main() -> None:
    args = command_line(__doc__, has_splits=True).parse_args()
    parts: dict[str, Part] = {
        "copies": partial(measure_copies, args.split),
        "cut-outs": partial(measure_cut_outs, args.split),
        "pairs": measure_pairs,
        "forgeries": partial(measure_forgeries, args.split),
        "join": measure_join,
    }
    run(parts, args.parts)


if __name__ == "__main__":
    main()
