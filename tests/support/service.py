"""The real `prcwm serve` in a process, and its HTTP side around a stand-in for the detector."""

import hashlib
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx2

from prcwm.data.schemas import SCAN_SCHEMA
from prcwm.errors import InputError, StorageError
from prcwm.pipelines.scan_stage import ScanStage
from prcwm.prc.key import Key
from prcwm.service.app import build_app
from prcwm.service.examiner import Finding
from prcwm.service.manifests import Manifests
from prcwm.service.policy import Policy
from prcwm.service.pool import Pool
from prcwm.service.results import DetectorDescription
from prcwm.service.server import http_server
from prcwm.service.signatures import Signatures
from prcwm.service.worker import PROCESSES

FROZEN = Path(__file__).parents[1] / "frozen"
KEY = Key.load(FROZEN / "key-v3.key")
DETECTOR = DetectorDescription.of(ScanStage(FROZEN / "key-v2.key", "demo", effort="fast"))
PATIENCE = 120  # seconds, for a machine that is busy


def client_of(url):
    return httpx2.Client(base_url=url, timeout=PATIENCE, trust_env=False)


def wait_for(condition):
    end = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)


def scanned_row(data=b"", **cells):
    plain = {"watermarked": False, "log10_p": 0.0, "declared_ai": False}
    digest = {"sha256": hashlib.sha256(data).hexdigest()}
    return dict.fromkeys(SCAN_SCHEMA.names) | plain | digest | cells


@dataclass
class StandIn:
    """It misbehaves as its upload says. Files in `folder` steer it, and tell what it does."""

    folder: Path

    def load(self):
        if (self.folder / "broken").exists():
            raise InputError("the model is gone.")
        with (self.folder / "workers").open("a") as file:
            print(os.getpid(), file=file)

    def examine(self, data):
        if data == b"crash":
            os.abort()
        if data == b"hold":
            (self.folder / "holding").touch()
            wait_for((self.folder / "release").exists)
        if data == b"outage":
            raise StorageError("the bucket is down.")
        if data.startswith(b"bug"):
            os.write(2, data)  # as a decoder in C complains
            raise ValueError(data)
        return Finding(scanned_row(data))


@contextmanager
def stand_in_service(folder, **limits):
    """Gives a client of a service with one worker."""
    policy = Policy(**limits)
    PROCESSES.set_forkserver_preload([__name__])
    with Pool(StandIn(folder), 1, policy) as pool, socket.create_server(("127.0.0.1", 0)) as port:
        app = build_app(pool, Manifests([], False), Signatures([KEY]), DETECTOR, policy)
        server = http_server(app, policy)
        thread = threading.Thread(target=server.run, args=[[port]])
        url = f"http://127.0.0.1:{port.getsockname()[1]}"
        thread.start()
        try:
            with client_of(url) as client:
                yield client
        finally:
            (folder / "release").touch()
            server.should_exit = True
            thread.join()


@contextmanager
def real_service(log, *arguments, **options):
    """Gives the URL and the process. Its standard error goes to the file `log`."""
    command = [sys.executable, "-m", "prcwm", "serve", "--port", "0", *map(str, arguments)]
    with (
        log.open("w") as errors,
        subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=errors, text=True, **options
        ) as process,
    ):
        try:
            line = process.stdout.readline()
            assert line.startswith("Serving on "), log.read_text()
            yield line.split()[-1], process
        finally:
            process.terminate()
