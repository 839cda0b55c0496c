"""Proxies that make moto answer as other S3 stores are said to."""

import base64
import http.client
import random
import re
import threading
import zlib
from urllib.parse import parse_qsl, urlencode, urlsplit

from cluster.s3_server import BUCKET
from tests.support.s3 import Relay

_NOT_IMPLEMENTED = (
    b"<Error><Code>NotImplemented</Code><Message>A header you provided implies functionality "
    b"that is not implemented</Message></Error>"
)
_SESSION = (
    b"<CreateSessionResult><Credentials><SessionToken>t</SessionToken>"
    b"<SecretAccessKey>s</SecretAccessKey><AccessKeyId>a</AccessKeyId>"
    b"<Expiration>2100-01-01T00:00:00Z</Expiration></Credentials></CreateSessionResult>"
)
_PAGE = 7  # objects, so that a few make several pages


class OneAtATime(Relay):
    """As S3 itself treats the writes to one name."""

    turn = threading.Lock()

    def forward(self, body, fault):
        with self.turn:
            super().forward(body, fault)


class WithoutConditions(Relay):
    """As Backblaze B2 and OVH are reported to be."""

    bucket = BUCKET

    def forward(self, body, fault):
        if "If-None-Match" in self.headers:
            self.answer(501, {}, _NOT_IMPLEMENTED)
        else:
            super().forward(body, fault)


class DirectoryBucket(Relay):
    """By S3's API reference: sessions, no Content-MD5, no StartAfter, and no order.

    It also insists on a right CRC32, so that a test sees that uploads are still checked.
    """

    bucket = f"{BUCKET}--use1-az4--x-s3"

    def forward(self, body, fault):
        self.path = self.path.replace(self.bucket, BUCKET, 1)
        query = dict(parse_qsl(urlsplit(self.path).query, keep_blank_values=True))
        crc = base64.b64encode(zlib.crc32(body).to_bytes(4, "big")).decode()
        if "session" in query:
            self.answer(200, {}, _SESSION)
        elif "Content-MD5" in self.headers or "start-after" in query:
            self.answer(501, {}, _NOT_IMPLEMENTED)
        elif self.command == "PUT" and self.headers["x-amz-checksum-crc32"] != crc:
            self.answer(400, {}, b"<Error><Code>InvalidRequest</Code></Error>")
        elif "list-type" in query:
            self.answer(200, {}, self.shuffled_page(query))
        else:
            super().forward(body, fault)

    def shuffled_page(self, query):
        """Each listing has an order of its own, which its token carries."""
        token = query.get("continuation-token") or f"{random.getrandbits(32)}-0"
        seed, start = map(int, token.split("-"))
        objects = self.all_objects(query["prefix"])
        random.Random(seed).shuffle(objects)
        end = start + min(_PAGE, int(query["max-keys"]))
        return (
            "<ListBucketResult><EncodingType>url</EncodingType>"
            f"<IsTruncated>{str(end < len(objects)).lower()}</IsTruncated>"
            f"<NextContinuationToken>{seed}-{end}</NextContinuationToken>"
            f"{''.join(objects[start:end])}</ListBucketResult>"
        ).encode()

    def all_objects(self, prefix):
        query = urlencode({"list-type": 2, "encoding-type": "url", "prefix": prefix})
        upstream = http.client.HTTPConnection(self.server.upstream)
        upstream.request("GET", f"/{BUCKET}?{query}", headers=dict(self.headers))
        listing = upstream.getresponse().read().decode()
        upstream.close()
        return re.findall("<Contents>.*?</Contents>", listing, re.DOTALL)
