"""Screenshots of real images in other people's web templates, rendered once and then kept.

A page counts if at least half of its marked picture shows, in a box of at least 128 px each way.
One that does not is drawn again. What shows is measured, by putting a flat colour in the picture's
place, so it allows for frames, bars, cards and tints alike.
"""

import json
import os
import subprocess
import tarfile
import tempfile
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.random import Generator
from PIL import Image
from playwright.sync_api import Browser, Page

from benchmarks.support.browser import Screen, chromium, opened, screenshot
from benchmarks.support.images import RealImage, photos, real_images

CACHE = Path(os.environ.get("PRCWM_PAGES", Path.home() / ".cache" / "prcwm" / "pages"))


@dataclass(frozen=True)
class Template:
    """An npm package at a pinned version, and those of its pages that have room for a picture."""

    package: str
    pages: tuple[str, ...] = ("dist/index.html",)

    def installed(self) -> Path:
        """Its folder. The package is only unpacked, so none of its install scripts runs."""
        folder = CACHE / "templates" / self.package.replace("/", "+")
        if folder.exists():
            return folder
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            command = ["npm", "pack", "--ignore-scripts", "--silent", self.package]
            subprocess.run(command, cwd=scratch, check=True, stdout=subprocess.DEVNULL)
            with tarfile.open(next(Path(scratch).glob("*.tgz"))) as archive:
                archive.extractall(scratch, filter="data")
            (Path(scratch) / "package").rename(folder)
        return folder


# No template is in both splits.
# Material Design Lite is under the Apache License 2.0, and all the others under the MIT License.
TEMPLATES = {
    "train": (
        Template("startbootstrap-creative@7.0.7"),
        Template("startbootstrap-grayscale@7.0.6"),
        Template("startbootstrap-shop-homepage@5.0.6"),
        Template("startbootstrap-business-casual@7.0.9", ("dist/index.html", "dist/products.html")),
        Template(
            "startbootstrap-modern-business@5.0.7",
            ("dist/index.html", "dist/blog-home.html", "dist/portfolio-overview.html"),
        ),
        Template(
            "admin-lte@3.2.0",
            ("pages/gallery.html", "pages/examples/profile.html", "pages/examples/e-commerce.html"),
        ),
        Template(
            "gentelella@1.4.0", ("production/media_gallery.html", "production/e_commerce.html")
        ),
        Template("sneat-bootstrap-html-admin-template-free@1.0.0", ("html/cards-basic.html",)),
        Template("startbootstrap-full-width-pics@5.0.6"),
        Template("startbootstrap-one-page-wonder@6.0.6"),
        Template("startbootstrap-personal@1.0.1", ("dist/projects.html",)),
        Template(
            "bootstrap@3.1.1",
            ("docs/examples/carousel/index.html", "docs/examples/dashboard/index.html"),
        ),
        Template(
            "bulma-templates@0.6.0",
            ("templates/photo-stream.html", "templates/blog.html", "templates/product.html"),
        ),
        Template("notus-js@1.1.0", ("pages/landing.html", "pages/profile.html")),
        Template("paper-kit-2@2.1.0", ("examples/landing.html", "examples/profile.html")),
        Template("shards-ui@3.0.0", ("dist/agency-landing.html", "dist/app-promo.html")),
        Template("sleek-dashboard@1.0.0-beta.5", ("dist/card.html", "dist/carousel.html")),
        Template("soft-ui-design-system@1.0.4", ("pages/about-us.html", "pages/author.html")),
        Template("spectre.css@0.5.9", ("docs/components/cards.html", "docs/elements/media.html")),
        Template("tabler-ui@0.0.34", ("dist/gallery.html", "dist/blog.html")),
        Template("uikit@3.25.29", ("tests/card.html", "tests/overlay.html")),
        Template("admin-lte@2.4.18", ("pages/widgets.html", "pages/examples/profile.html")),
    ),
    "test": (
        Template("startbootstrap-agency@7.0.12"),
        Template("startbootstrap-freelancer@7.0.7"),
        Template("startbootstrap-landing-page@6.0.6"),
        Template("startbootstrap-clean-blog@6.0.9", ("dist/post.html",)),
        Template("startbootstrap-blog-home@5.0.9"),
        Template("startbootstrap-stylish-portfolio@6.0.6"),
        Template("startbootstrap-shop-item@5.0.6"),
        Template("startbootstrap-small-business@5.0.6"),
        Template("startbootstrap-sb-admin-2@4.1.4", ("index.html",)),
        Template("@creative-tim-official/argon-dashboard@2.0.4", ("pages/profile.html",)),
        Template("material-kit@2.0.4", ("examples/profile-page.html",)),
        Template("stisla@2.3.0", ("components-article.html", "components-gallery.html")),
        Template(
            "material-design-lite@1.3.0",
            ("dist/templates/portfolio/index.html", "dist/templates/android-dot-com/index.html"),
        ),
        Template("semantic-ui@2.5.0", ("examples/components/card.html", "examples/homepage.html")),
    ),
}


Edges = Sequence[float]  # left, top, right and bottom, in the screenshot's pixels

SMALLEST_SIDE = 128
LEAST_SHOWING = 0.5
MOST_IMAGES = 96  # of a family; only sd's training images are more
KINDS = (
    "own shape",
    "cover",
    "side by side",
    "on a photograph",
    "card over a corner",
    "small tiles",
    "white edge",
    "scrolled away",
)
_KINDS_FOR_BACKGROUNDS = ("cover", "card over a corner", "white edge", "scrolled away")
_FIXED_FRAMES = {"side by side": (0, 0, 7, 8), "small tiles": (0, 0, 1, 1)}  # as in slots.js
_ROUNDED_OFF = 0.005  # of a picture, by its frame's corners
_SCREENS = (
    Screen(1920, 1080, 1),
    Screen(1366, 768, 1),
    Screen(1536, 864, 1.25),
    Screen(1280, 800, 2),
    Screen(375, 667, 2),
    Screen(390, 844, 3),
    Screen(412, 915, 2.625),
)
_TRIES_A_TEMPLATE = 3
_PHOTOS_A_PAGE = 12
_GAPS = (0, 2, 4, 8)  # CSS pixels between pictures
_LARGEST_TILE = 200  # pixels
_SCROLLED_AWAY = (0.1, 0.45)  # of the frame's height
_WHITE = 0.04  # of the side, up to which a white edge is pure
_FADED = 0.15  # and by which it has faded into the picture
_SLACK = 3  # pixels by which a picture can be drawn outside its frame
_PROBE = (255, 0, 255)
_HALF_THE_PROBE = 127  # levels by which its red and blue then exceed its green


@dataclass(frozen=True)
class Screenshot:
    """A page, and where its marked picture lies."""

    file: str  # within the cache
    template: str
    kind: str
    whole: Edges  # with what its frame or the screen cuts off
    visible: Edges
    others: list[Edges]  # the frames of the page's other pictures, on the screen or not

    @property
    def path(self) -> Path:
        return CACHE / self.file


def pages_of(split: str, family: str) -> list[tuple[RealImage, Screenshot]]:
    listed = real_images(split, family)
    chosen = np.linspace(0, len(listed) - 1, min(len(listed), MOST_IMAGES)).round().astype(int)
    images = [listed[number] for number in chosen]
    return list(zip(images, screenshots(split, images), strict=True))


def screenshots(split: str, images: Sequence[RealImage]) -> list[Screenshot]:
    """One for each image. Its place in the list chooses the kind of page and the first template."""
    records = [CACHE / split / f"{n}-{real.path.stem}.json" for n, real in enumerate(images)]
    missing = [number for number, record in enumerate(records) if not record.exists()]
    if missing:
        (CACHE / split).mkdir(parents=True, exist_ok=True)
        with chromium() as browser:
            for number in missing:
                file = records[number].with_suffix(".png")
                shot = _first_that_counts(browser, TEMPLATES[split], number, images[number], file)
                records[number].write_text(json.dumps(asdict(shot)))
    return [Screenshot(**json.loads(record.read_text())) for record in records]


def _first_that_counts(
    browser: Browser, templates: Sequence[Template], number: int, real: RealImage, file: Path
) -> Screenshot:
    rng = np.random.default_rng(zlib.crc32(file.stem.encode()))
    kind = _kind_for(number, real.size)
    picture = _with_white_edge(real.image, rng) if kind == "white edge" else real.image
    first = int(rng.integers(len(templates)))
    for attempt in range(_TRIES_A_TEMPLATE * len(templates)):
        template = templates[(first + attempt // _TRIES_A_TEMPLATE) % len(templates)]
        page = template.installed() / rng.choice(template.pages)
        with opened(browser, page, _SCREENS[rng.integers(len(_SCREENS))]) as tab:
            if visible := _show(tab, picture, kind, rng, file):
                frame, *others = tab.evaluate("slots.frames()")
                name = str(file.relative_to(CACHE))
                whole = _covering(frame, picture.size)
                return Screenshot(name, template.package, kind, whole, visible, others)
    raise RuntimeError(f"no template has room for {real.path.name} as '{kind}'")


def _kind_for(number: int, size: tuple[int, int]) -> str:
    """They take turns. A picture of which a kind's frame cannot show half gets another frame."""
    kind = KINDS[number % len(KINDS)]
    if kind not in _FIXED_FRAMES:
        return kind
    frame = _FIXED_FRAMES[kind]
    showing = _area(frame) / _area(_covering(frame, size))
    return kind if showing > LEAST_SHOWING + _ROUNDED_OFF else "cover"


def _show(tab: Page, picture: Image.Image, kind: str, rng: Generator, file: Path) -> Edges | None:
    """If the page counts, save it as `file`, and return the box of what shows of the picture."""
    others = rng.choice([path.resolve().as_uri() for path in photos()], _PHOTOS_A_PAGE, False)
    slots = tab.evaluate("photos => slots.fill(photos)", others.tolist())
    roomy = [number for number, slot in enumerate(slots) if _has_room(slot, kind, picture.size)]
    if not roomy:
        return None
    with tempfile.TemporaryDirectory() as scratch:
        probe, marked = Path(scratch, "probe.bmp"), Path(scratch, "marked.bmp")
        Image.new("RGB", picture.size, _PROBE).save(probe)
        picture.save(marked)
        draw = {
            "kind": kind,
            "slot": int(rng.choice(roomy)),
            "picture": probe.as_uri(),
            "photos": others[::-1].tolist(),
            "gap": int(rng.choice(_GAPS)),
            "tile": int(rng.integers(SMALLEST_SIDE, _LARGEST_TILE + 1)),
            "hidden": rng.uniform(*_SCROLLED_AWAY),
            "chance": rng.random(),
        }
        tab.evaluate("draw => slots.arrange(draw)", draw)
        probed = screenshot(tab)
        visible = _visible_box(probed, tab.evaluate("slots.frames()")[0], picture.size, kind)
        if visible:
            tab.evaluate("url => slots.replace(url)", marked.as_uri())
            tab.screenshot(path=file)
        return visible


def _has_room(slot: dict[str, Any], kind: str, size: tuple[int, int]) -> bool:
    frame = slot["frame"]
    if min(_sides(frame)) < SMALLEST_SIDE * (2 if kind == "side by side" else 1):
        return False
    if slot["is_image"] and kind != "cover":
        return True
    is_half_shown = _area(frame) >= LEAST_SHOWING * _area(_covering(frame, size))
    return kind in _KINDS_FOR_BACKGROUNDS and is_half_shown


def _visible_box(
    probed: Image.Image, frame: Edges, size: tuple[int, int], kind: str
) -> Edges | None:
    """None unless the page counts."""
    left, top = (round(edge) - _SLACK for edge in frame[:2])
    right, bottom = (round(edge) + _SLACK for edge in frame[2:])
    near = probed.crop((left, top, right, bottom))
    red, green, blue = np.moveaxis(np.asarray(near, np.int16), 2, 0)
    shows = np.minimum(red, blue) - green > _HALF_THE_PROBE
    x, y, width, height = cv2.boundingRect(shows.astype(np.uint8))
    if min(width, height) < SMALLEST_SIDE:
        return None
    if shows.sum() < LEAST_SHOWING * _area(_covering(frame, size)):
        return None
    if kind == "scrolled away" and height >= _sides(frame)[1] - _SLACK:  # the page cannot scroll
        return None
    return [left + x, top + y, left + x + width, top + y + height]


def _with_white_edge(picture: Image.Image, rng: Generator) -> Image.Image:
    """Blown out towards one side, as a bright sky or a product's backdrop is."""
    quarters = int(rng.integers(4))
    pixels = np.rot90(np.asarray(picture, np.float32), quarters)
    whiteness = np.interp(np.linspace(0, 1, len(pixels)), (_WHITE, _FADED), (1, 0))
    faded = pixels + (255 - pixels) * whiteness[:, None, None]
    return Image.fromarray(np.rot90(faded, -quarters).round().astype(np.uint8))


def _covering(frame: Edges, size: tuple[int, int]) -> Edges:
    """The box of a picture of `size` that is centred on `frame` and just covers it."""
    centre = np.add(frame[:2], frame[2:]) / 2
    half = np.multiply(size, max(np.divide(_sides(frame), size))) / 2
    return [*(centre - half).tolist(), *(centre + half).tolist()]


def _sides(box: Edges) -> tuple[float, float]:
    return box[2] - box[0], box[3] - box[1]


def _area(box: Edges) -> float:
    width, height = _sides(box)
    return width * height
