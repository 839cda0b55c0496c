"""A headless Chromium that loads local files and nothing else."""

import io
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from PIL import Image
from playwright.sync_api import Browser, Page, Route, sync_playwright

_FLAGS = (
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)
_STILL = "*, ::before, ::after { transition: none !important; animation: none !important }"
_USUAL_PLACEHOLDER = ("800", "600")


@dataclass(frozen=True)
class Screen:
    width: int  # in CSS pixels
    height: int
    density: float  # the screen's pixels to one of those


@contextmanager
def chromium(allowed_host: str | None = None) -> Iterator[Browser]:
    """It can reach no host but `allowed_host`."""
    rules = "MAP * ~NOTFOUND" + (f", EXCLUDE {allowed_host}" if allowed_host else "")
    flags = [*_FLAGS, f"--host-resolver-rules={rules}"]
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        raise SystemExit("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=flags)


@contextmanager
def opened(browser: Browser, file: Path, screen: Screen) -> Iterator[Page]:
    """The page, with slots.js loaded into it."""
    with browser.new_context(
        viewport={"width": screen.width, "height": screen.height},
        device_scale_factor=screen.density,
    ) as context:
        context.route(re.compile("^(?!file:)"), _answer_locally)
        tab = context.new_page()
        tab.goto(file.as_uri())
        tab.add_style_tag(content=_STILL)
        tab.add_script_tag(path=Path(__file__).with_name("slots.js"))
        yield tab


def screenshot(tab: Page) -> Image.Image:
    return Image.open(io.BytesIO(tab.screenshot())).convert("RGB")


def _answer_locally(route: Route) -> None:
    """A remote picture becomes a blank of the size that its address names, to keep the layout."""
    if route.request.resource_type != "image":
        route.abort()
        return
    named = re.search(r"(\d+)x(\d+)", route.request.url)
    width, height = named.groups() if named else _USUAL_PLACEHOLDER
    blank = f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"/>'
    route.fulfill(body=blank, content_type="image/svg+xml")
