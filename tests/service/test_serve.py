"""The real command, as a program and as a visitor use it."""

import base64
import hashlib
import io
import json
import os
import shutil
import socket
import sys
import zlib
from datetime import datetime

import c2pa
import jsonschema
import psutil
import pyarrow.parquet as pq
import pytest
from PIL import Image

import prcwm
from benchmarks.support.browser import chromium
from prcwm.cli.main import main
from prcwm.credentials.library import offline_context
from prcwm.credentials.metadata import own_manifest_store
from prcwm.data.images import decode_image
from tests.support.credentials import listening, signed_picture, trial_files
from tests.support.pictures import chunk, picture, png, saved, texture
from tests.support.service import FROZEN, PATIENCE, client_of, real_service, wait_for

ROW = pq.read_table(FROZEN / "generated-signed").to_pylist()[0]
SIGNED = ROW["image"]["bytes"]
STORE = own_manifest_store(SIGNED, "jpeg")
CROPPED = saved(decode_image(SIGNED).crop((0, 64, 512, 448)), "JPEG", quality=80)
ALG = "com.example.prcwm.1"
MARKUP = "<img src=x onerror=document.title='ran'><b>"
ROBUST = ["--key", str(FROZEN / "key-v2.key")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With a signed output, and one of version 0.2 that an export has signed."""
    folder = tmp_path_factory.mktemp("service")
    for name in ("generated-signed", "generated-0.2"):
        shutil.copytree(FROZEN / name, folder / "originals" / name)
    prcwm.export(folder / "originals/generated-0.2", folder / "exported", **trial_files(folder))
    (folder / "tmp").mkdir()
    return folder


@pytest.fixture(scope="module")
def url(folder):
    """Afterwards: it has kept nothing, has logged no request, and leaves no process."""
    arguments = [*ROBUST, "--key", FROZEN / "key-v3.key", "--originals", "originals"]
    arguments += ["--trust", FROZEN / "generated-signed.pem", "--workers", 1, "--max-megapixels", 2]
    options = {"cwd": folder, "env": os.environ | {"TMPDIR": str(folder / "tmp")}}
    with real_service(folder / "log", *arguments, **options) as (url, process):
        files = set(folder.rglob("*"))
        logged = (folder / "log").read_text()
        children = psutil.Process(process.pid).children(recursive=True)
        yield url
        assert set(folder.rglob("*")) == files
        process.terminate()
        assert (process.wait(), process.stdout.read()) == (0, "")
    assert (folder / "log").read_text() == logged
    wait_for(lambda: not any(map(is_running, children)))


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture
def client(url):
    with client_of(url) as client:
        yield client


def detect(client, data):
    return client.post("/detect", content=data).raise_for_status().json()


def ids_in(response):
    return [match["manifestId"] for match in response.raise_for_status().json()["matches"]]


def test_a_signed_original(client, url):
    assert url.startswith("http://127.0.0.1:")
    result = detect(client, SIGNED)
    assert (result["watermarked"], result["layer"]) == (True, "watermark")
    assert (result["declared"]["c2pa"], result["original"]["match"]) == ("trusted", "same")
    assert result["sha256"] == hashlib.sha256(SIGNED).hexdigest()
    assert (result["detector"]["models"], result["detector"]["effort"]) == (["demo"], "fast")
    job = json.loads((FROZEN / "generated-signed/_job.json").read_text())
    begun, made = map(datetime.fromisoformat, (job["created"], result["original"]["made_at"]))
    assert 0 <= (made - begun).total_seconds() < 600
    for private in (ROW["id"], ROW["prompt"], "log10_p", "message", "originals"):
        assert private not in json.dumps(result | {"signature": None})

    assert client.post("/verify", json=result).json()["valid"] is True
    changed = result | {"watermarked": False}
    assert client.post("/verify", json=changed).json() == {"valid": False, "result": None}


def test_an_altered_copy_and_a_stranger(client):
    patched = decode_image(SIGNED)
    patched.paste(texture(0, 150), (40, 300))
    assert detect(client, saved(patched))["original"]["match"] == "altered"
    plain = saved(texture(1, 512))
    result = detect(client, plain)
    assert (result["watermarked"], result["layer"], result["original"]) == (False, None, None)
    assert ids_in(client.post("/matches/byContent", content=plain)) == []


def test_a_mark_without_an_original_is_read_with_the_key_alone(client):
    image = Image.open(FROZEN / "key-v2-image.png")
    result = detect(client, saved(image))
    assert (result["watermarked"], result["original"]) == (True, None)


def test_a_screenshot_leads_back_to_its_manifest(client):
    screenshot = Image.new("RGB", (900, 700), "white")
    screenshot.paste(decode_image(SIGNED).resize((400, 400)), (130, 170))
    found = ids_in(client.post("/matches/byContent", content=saved(screenshot)))
    assert found[0] == ROW["manifest_id"]
    response = client.get(f"/manifests/{found[0]}")
    assert (response.headers["Content-Type"], response.content) == ("application/c2pa", STORE)
    original = io.BytesIO(SIGNED)
    with c2pa.Reader("image/jpeg", original, response.content, context=offline_context()) as reader:
        assert json.loads(reader.json())["validation_state"] == "Valid"


def test_a_copy_of_an_old_output_leads_to_the_manifest_of_its_export(client, folder):
    data = min((folder / "exported").glob("*.j*g")).read_bytes()
    (found,) = ids_in(client.post("/matches/byContent", content=saved(decode_image(data))))
    assert client.get(f"/manifests/{found}").content == own_manifest_store(data, "jpeg")


def test_queries_by_binding(client):
    query = {"alg": ALG, "value": base64.b64encode(ROW["noise_id"]).decode()}
    found = ids_in(client.get("/matches/byBinding", params=query))
    assert ROW["manifest_id"] in found
    assert ids_in(client.post("/matches/byBinding", json=query)) == found
    bare = query | {"value": base64.urlsafe_b64encode(ROW["noise_id"]).decode().rstrip("=")}
    assert ids_in(client.get("/matches/byBinding", params=bare | {"maxResults": 1})) == found[:1]
    assert {"alg": ALG} in client.get("/services/supportedAlgorithms").json()["watermarks"]

    for wrong in ({"alg": ALG}, query | {"value": "é!"}):
        assert client.get("/matches/byBinding", params=wrong).status_code == 400
        assert client.post("/matches/byBinding", json=wrong).status_code == 400
    assert client.get("/manifests/urn:c2pa:other").status_code == 404


def test_bad_files_are_refused_with_their_cause(client):
    header = (9000).to_bytes(4) * 2 + bytes([8, 2, 0, 0, 0])
    huge = png()[:8] + chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(b""))
    for data, status, words in [
        (b"", 400, "empty"),
        (SIGNED[: len(SIGNED) // 2], 400, "truncated"),
        (saved(picture(), "TIFF", compression="tiff_lzw")[:8] + b"garbled", 400, "TIFF"),
        (b"%PDF-1.7", 415, "PDF"),
        (huge, 413, "2 megapixels"),
        (saved(picture(size=(1500, 1500)), "WEBP"), 413, "2 megapixels"),
    ]:
        response = client.post("/detect", content=data)
        assert (response.status_code, words in response.json()["detail"]) == (status, True)
    assert "--data-binary" in client.post("/detect", files={"file": SIGNED}).json()["detail"]


def test_it_takes_no_urls(client):
    with listening() as (url, paths):
        assert client.post("/detect", content=url).status_code == 415
        assert client.post("/detect", json={"url": url}, params={"url": url}).status_code == 415
        assert client.post("/matches/byReference", json={"referenceUrl": url}).status_code == 404
        assert paths == []


def test_openapi_describes_the_result_and_states_the_limits(client):
    document = client.get("/openapi.json").json()
    responses = document["paths"]["/detect"]["post"]["responses"]
    schema = responses["200"]["content"]["application/json"]["schema"]
    jsonschema.validate(detect(client, CROPPED), schema | {"components": document["components"]})
    assert "2 megapixels" in responses["413"]["description"]
    assert client.get("/health").json() == {"status": "ok"}


def test_a_port_in_use_and_a_missing_extra_are_named(capsys, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["serve", *ROBUST, "--port", str(taken.getsockname()[1])]) == 2
    assert "another --port" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "fastapi", None)
    assert main(["serve", *ROBUST]) == 2
    assert "prcwm[serve]" in capsys.readouterr().err


@pytest.fixture(scope="module")
def browser():
    if not (shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    with chromium(allowed_host="127.0.0.1") as browser:
        yield browser


@pytest.fixture
def tab(browser, url):
    """On a narrow phone. Afterwards: no script failed, and only the service was asked."""
    with browser.new_context(viewport={"width": 320, "height": 640}, is_mobile=True) as context:
        tab, failures, requests = context.new_page(), [], []
        tab.set_default_timeout(1000 * PATIENCE)
        tab.on("pageerror", lambda error: failures.append(error))
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("filechooser", lambda _: None)  # a first listener takes effect only after a while
        tab.goto(url)
        yield tab
        assert tab.evaluate("document.documentElement.scrollWidth") <= 320
        assert failures == []
        assert all(each.removeprefix("blob:").startswith(url) for each in requests)


def choose_by_keyboard(tab, name, data):
    tab.keyboard.press("Tab")
    with tab.expect_file_chooser() as chooser:
        tab.keyboard.press("Space")
    chooser.value.set_files({"name": name, "mimeType": "", "buffer": data})


def download_by_keyboard(tab):
    tab.keyboard.press("Tab")
    with tab.expect_download() as download:
        tab.keyboard.press("Enter")
    return download.value.path().read_bytes()


def text_once(tab, selector, words):
    tab.locator(selector, has_text=words).wait_for()
    return tab.inner_text(selector)


def test_in_chromium_a_stripped_and_cropped_copy_leads_to_its_manifest(tab):
    choose_by_keyboard(tab, "copy.jpg", CROPPED)
    text = text_once(tab, "#result", "was made with our AI model")
    for words in ("invisible watermark", "24 December 2026", "Not altered", "None in this file"):
        assert words in text
    result = download_by_keyboard(tab)
    assert download_by_keyboard(tab) == STORE

    choose_by_keyboard(tab, "result.json", result)
    assert hashlib.sha256(CROPPED).hexdigest() in text_once(tab, "#verification", "We signed")
    forged = result.replace(b'"same"', b'"altered"')
    tab.set_input_files("#saved", {"name": "result.json", "mimeType": "", "buffer": forged})
    assert "changed" in text_once(tab, "#verification", "not a result that we signed")


def drop(tab, name, data):
    script = """([name, bytes]) => {
        const dataTransfer = new DataTransfer();
        dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
        document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
    }"""
    tab.evaluate(script, [name, list(data)])


def test_in_chromium_a_name_and_a_signer_that_hold_html_stay_text(tab, tmp_path):
    drop(tab, f"{MARKUP}.png", signed_picture(trial_files(tmp_path, MARKUP)).data)
    text = text_once(tab, "#result", "Content Credentials say that AI made it")
    assert (text.count(MARKUP), "Nothing here vouches" in text) == (2, True)
    assert tab.locator("#result b, #result img:not(#preview)").count() == 0

    drop(tab, "notes.txt", b"<b>no image</b>")
    assert "<b>no image</b>" in text_once(tab, "#result", "was not checked")
    drop(tab, "plain.png", png())
    assert "does not show that it is real" in text_once(tab, "#result", "was not found.")
