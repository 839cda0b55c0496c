"""A read-only S3 stand-in on loopback, which lists a million keys cheaply and answers slowly."""

import hashlib
import io
import threading
import time
from bisect import bisect, bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, quote_plus, urlsplit

from PIL import Image

Refusal = tuple[int, str]  # the status and S3's code
Gate = Callable[[str, Mapping[str, str]], Refusal | None]  # takes the path and the headers

Image.new("RGB", (8, 8)).save(_buffer := io.BytesIO(), "PNG")
CONTENT = _buffer.getvalue()  # of every object
_ETAG = hashlib.md5(CONTENT).hexdigest()
_OBJECT = (
    "<Contents><Key>{}</Key><LastModified>2026-01-01T00:00:00.000Z</LastModified>"
    f"<ETag>&quot;{_ETAG}&quot;</ETag><Size>{len(CONTENT)}</Size>"
    "<StorageClass>STANDARD</StorageClass></Contents>"
)


class ListingServer(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, keys: Iterable[str], delay: float) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.delay, self.listings = delay, 0
        self.gate: Gate = lambda path, headers: None
        self.hold(keys)
        self.variables = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.server_port}",
            "AWS_ACCESS_KEY_ID": "loopback",
            "AWS_SECRET_ACCESS_KEY": "loopback",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def hold(self, keys: Iterable[str]) -> None:
        self.keys = sorted(keys)
        self.rendered = [_OBJECT.format(quote_plus(key, "/")).encode() for key in self.keys]

    def handle_error(self, *_: Any) -> None:
        """Clients are killed on purpose."""


@contextmanager
def listing_server(keys: Iterable[str], delay: float = 0.0) -> Iterator[ListingServer]:
    """Every bucket holds these keys. Each request takes `delay` seconds."""
    with ListingServer(keys, delay) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: ListingServer

    def do_GET(self) -> None:
        time.sleep(self.server.delay)
        query = dict(parse_qsl(urlsplit(self.path).query))
        if refusal := self.server.gate(self.path, dict(self.headers)):
            self._answer(refusal[0], f"<Error><Code>{refusal[1]}</Code></Error>".encode())
        else:
            self._answer(200, self._page(query) if "list-type" in query else CONTENT)

    do_HEAD = do_GET

    def _page(self, query: dict[str, str]) -> bytes:
        self.server.listings += 1
        keys, prefix = self.server.keys, query.get("prefix", "")
        start = max(bisect_left(keys, prefix), bisect(keys, query.get("start-after", "")))
        start = int(query.get("continuation-token", start))
        last = bisect_left(keys, prefix + "\U0010ffff")
        end = min(start + min(int(query.get("max-keys", 1000)), 1000), last)
        head = (
            '<ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/">'
            f"<EncodingType>url</EncodingType><IsTruncated>{str(end < last).lower()}</IsTruncated>"
            f"<NextContinuationToken>{end}</NextContinuationToken>"
        )
        return b"".join([head.encode(), *self.server.rendered[start:end], b"</ListBucketResult>"])

    def _answer(self, status: int, body: bytes) -> None:
        self.send_response_only(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", f'"{_ETAG}"')
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")
