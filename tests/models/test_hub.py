"""The real hub client, against a stand-in on loopback that serves the demo model."""

import hashlib
import itertools
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from safetensors.numpy import save_file

from prcwm.errors import ModelError
from prcwm.models.registry import resolve_model
from tests.support.models import DEMO, WEIGHTS

COMMIT, LATER = "0123456789" * 4, "abcdef0123" * 4
NEEDED = {path.relative_to(DEMO).as_posix(): path.read_bytes() for path in DEMO.rglob("*.*")}
UNUSED = ["whole.ckpt", "unet/diffusion_pytorch_model.bin", "unet/model.py"]
FILES = NEEDED | dict.fromkeys([*UNUSED, "vae/diffusion_pytorch_model.fp16.safetensors"], b"unused")
START = """
import sys
def loopback_only(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] != "127.0.0.1":
        raise RuntimeError(f"tests stay on loopback, not {arguments[0]}")
sys.addaudithook(loopback_only)
import time
time.sleep = lambda seconds, sleep=time.sleep: sleep(min(seconds, 0.02))
from prcwm.models.registry import resolve_model
"""
FETCH = """
model = resolve_model("owner/model@v2").pinned()
print(model.revision, resolve_model(model.fetch()).identity)
"""


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        path = self.path.partition("?")[0]
        name = path.split("/", 5)[-1]
        commit = next((c for c in (COMMIT, LATER) if c in path), self.server.head)
        if refusal := self.server.refusal(name):
            self.send_response(refusal[0])
            self.send_header("X-Error-Code", refusal[1])
            self.send_header("Content-Length", "0")
            return self.end_headers()
        if "/resolve/" in path and name in FILES:
            body = FILES[name]
            self.server.asked.add(name)
        elif "/tree/" in path:
            listed = [
                {"type": "file", "path": n, "size": len(b), "oid": etag(b)}
                for n, b in FILES.items()
            ]
            body = json.dumps(listed).encode()
        elif "/revision/" in path:
            siblings = [{"rfilename": name} for name in FILES]
            body = json.dumps({"id": "owner/model", "sha": commit, "siblings": siblings}).encode()
        else:
            return self.send_error(404)
        self.send_response(200)
        self.send_header("X-Repo-Commit", commit)
        self.send_header("ETag", f'"{etag(body)}"')
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return self.wfile.write(body if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


def etag(body):
    return hashlib.sha1(body).hexdigest()


@pytest.fixture
def hub(tmp_path):
    """`.run(script)` gives what a new process prints, since the client reads its settings once."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.asked, server.head, server.refusal = set(), COMMIT, lambda name: None
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        settings = {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "NO_PROXY": "*"}
        settings |= {"HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_XET": "1"}
        settings |= {"HF_HOME": str(tmp_path), "HF_HUB_OFFLINE": "0"}

        def run(script, **more):
            command, environment = [sys.executable, "-c", START + script], os.environ | settings
            done = subprocess.run(command, env=environment | more, capture_output=True, text=True)
            return done.stderr.splitlines()[-1] if done.returncode else done.stdout.split()

        server.run = run
        yield server
        server.shutdown()


def test_a_revision_is_pinned_fetched_and_then_served_from_the_cache(hub):
    for offline, expected in (("0", set(NEEDED)), ("1", set())):
        hub.asked.clear()
        assert hub.run(FETCH, HF_HUB_OFFLINE=offline) == [COMMIT, resolve_model("demo").identity]
        assert hub.asked == expected


@pytest.mark.parametrize("status", [429, 503])
def test_an_overloaded_hub_is_named_and_outlasted_on_a_cold_node(hub, status):
    hub.refusal = lambda name: (status, "") if name != "model_index.json" else None
    failure = hub.run(FETCH, PRCWM_STORAGE_PATIENCE="0.1")
    assert f"StorageError: the Hugging Face hub still answers HTTP {status}" in failure
    turns = itertools.count()
    hub.refusal = lambda name: (status, "") if next(turns) < 30 else None
    assert hub.run(FETCH) == [COMMIT, resolve_model("demo").identity]


def test_a_small_disk_is_refused_before_any_weight(hub):
    small = (
        "import shutil, types\nshutil.disk_usage = lambda _: types.SimpleNamespace(free=10**6)\n"
    )
    assert "or set HF_HOME to a folder on one" in hub.run(small + FETCH)
    assert hub.asked == {"model_index.json"}


def test_a_gated_repository_says_how_to_get_access(hub):
    hub.refusal = lambda name: (401, "GatedRepo")
    assert "Accept its licence at https://huggingface.co/owner/model" in hub.run(FETCH)


def test_a_job_resumes_at_its_commit_when_the_hub_has_moved_on(hub):
    hub.head = LATER
    script = f"""
import prcwm
begun = dict(model="owner/model", model_fingerprint="{COMMIT}")
for kind in (prcwm.GenerationSettings, prcwm.DetectionSettings):
    for name in ("owner/model", "owner/model@{COMMIT[:7]}", "owner/model@{LATER}"):
        record = kind(model=name).pinned(begun).record()
        print(record["model"], record["model_revision"])
"""
    later = [f"owner/model@{LATER}", LATER]
    assert hub.run(script) == (["owner/model", COMMIT] * 2 + later) * 2


def test_a_model_that_is_not_to_be_had_says_what_to_do():
    with pytest.raises(ModelError, match=r"nobody/nothing.*HF_TOKEN.*--model demo"):
        resolve_model("nobody/nothing").pinned()


def test_a_single_file_takes_what_it_lacks_from_its_base_at_the_jobs_commit(hub, tmp_path):
    held = ["model.diffusion_model.input_blocks.0.0.weight", "cond_stage_model.transformer.a"]
    file = tmp_path / "dreamy.safetensors"
    save_file(dict.fromkeys(held, np.zeros((2**14, 4), np.float32)), file)
    script = f"""
import prcwm
settings = prcwm.GenerationSettings(model={str(file)!r})
begun = settings.record() | dict(model_revision="{COMMIT}")
resumed = settings.pinned(begun)
print(resumed.record()["model_revision"], resumed.model_ref.fetch().name)
"""
    hub.head = LATER
    assert hub.run(script) == [COMMIT, COMMIT]
    weights = {name for name in NEEDED if name.endswith(".safetensors")}
    assert hub.asked == set(NEEDED) - weights | {f"vae/{WEIGHTS}"}
    assert hub.run(script, HF_HUB_OFFLINE="1") == [COMMIT, COMMIT]
    assert hub.run(script.replace("pinned(begun)", "pinned()")) == [LATER, LATER]
