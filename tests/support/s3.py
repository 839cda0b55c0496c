"""S3 servers for tests, and a proxy that makes one unreliable."""

import http.client
import secrets
import threading
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from cluster.s3_server import BUCKET, s3_server
from prcwm.data.locations import Location

AWKWARD_NAMES = (
    *("with space.png", "plus+sign.png", "per%20cent.png", "what?#.png", "a&b=c;d.png"),
    *('<it\'s> "so".png', "[2024]*.png", "日本語/ñ 🦊.png", "deep/er/still.png", "back\\slash.png"),
)
_REFUSALS = {
    "503": (503, "SlowDown"),
    "expired": (400, "ExpiredToken"),
    "403": (403, "AccessDenied"),
}


@pytest.fixture(scope="session")
def s3_servers():
    """Gives the variables for "moto" or "rclone", and starts each on first use."""
    with ExitStack() as stack:
        running = {}

        def variables(kind):
            if kind not in running:
                running[kind] = stack.enter_context(s3_server(kind))
            return running[kind]

        yield variables


@pytest.fixture(params=["moto", "rclone"])
def s3(request, s3_servers, monkeypatch):
    """An empty prefix, on each server in turn."""
    return use_server(s3_servers(request.param), monkeypatch)


@pytest.fixture
def proxy(s3, request, s3_servers, monkeypatch):
    """Stands between this test and the server of `s3`."""
    endpoint = s3_servers(request.node.callspec.params["s3"])["AWS_ENDPOINT_URL"]
    with unreliable(endpoint) as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        yield server


def use_server(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    return Location.parse(f"s3://{BUCKET}/{secrets.token_hex(4)}")


@contextmanager
def unreliable(endpoint, handler=None):
    """A proxy whose `.fault(method, path)` chooses what befalls each request; see `Relay`."""
    with _Proxy(("127.0.0.1", 0), handler or Relay) as server:
        server.upstream = endpoint.removeprefix("http://")
        server.endpoint = f"http://127.0.0.1:{server.server_port}"
        server.fault = lambda method, path: None
        server.injected = []
        server.handle_error = lambda *_: None  # clients that the tests kill
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def in_turn(*faults, method=None):
    """These faults for the next requests, and then none."""
    left = iter(faults)
    return lambda seen, path: next(left, None) if method in (None, seen) else None


class _Proxy(ThreadingHTTPServer):
    request_queue_size = 64  # racing writers all connect at once


class Relay(BaseHTTPRequestHandler):
    """A fault is one of the names below, or a whole answer: the status, headers and body."""

    protocol_version = "HTTP/1.1"

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.fault(self.command, self.path)
        if fault:
            self.server.injected.append(fault)
        self.close_connection = True
        if isinstance(fault, tuple):
            self.answer(*fault)
        elif fault in _REFUSALS:
            status, code = _REFUSALS[fault]
            self.answer(status, {}, f"<Error><Code>{code}</Code></Error>".encode())
        elif fault != "drop":
            self.forward(body, fault)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def forward(self, body, fault):
        upstream = http.client.HTTPConnection(self.server.upstream)
        headers = dict(self.headers)
        if fault == "ignore condition":
            headers.pop("If-None-Match", None)
        if fault == "cut upload" and body:
            upstream.request(self.command, self.path, body[: len(body) // 2], headers)
            upstream.close()
            return
        upstream.request(self.command, self.path, body, headers)
        reply = upstream.getresponse()
        data = reply.read()
        upstream.close()
        if fault != "lose answer":
            self.answer(reply.status, dict(reply.getheaders()), data, fault == "cut download")

    def answer(self, status, headers, data, cut=False):
        self.send_response_only(status)
        headers = {name.title(): value for name, value in headers.items()}
        headers.pop("Transfer-Encoding", None)
        for name, value in {"Content-Length": len(data), **headers, "Connection": "close"}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data[: len(data) // 2] if cut else data)
