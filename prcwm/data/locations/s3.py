"""Objects on S3 or a compatible store. boto3 finds the endpoint and the credentials."""

import base64
import errno
import hashlib
import io
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, ClassVar

from prcwm.data.locations.base import Entry, Location
from prcwm.data.locations.ranged import RangedReader
from prcwm.data.locations.s3_listing import Page, list_objects
from prcwm.data.locations.s3_requests import PARSED_OBJECTS, RangePastEnd, request
from prcwm.errors import InputError, StorageError

_PART_BYTES = 64 * 2**20
_MOST_PARTS = 10_000


@dataclass(frozen=True, slots=True)
class S3Location(Location):
    bucket: str
    key: str
    is_local: ClassVar[bool] = False
    schemes: ClassVar[tuple[str, ...]] = ("s3", "s3a")

    @staticmethod
    def from_url(rest: str) -> "S3Location":
        """`rest` follows "s3://". As in the AWS CLI, `%`, `?` and `#` are ordinary characters."""
        bucket, _, key = rest.partition("/")
        if not bucket:
            raise InputError(f"s3://{rest} names no bucket. Write s3://BUCKET/PATH.")
        return S3Location(bucket, key.rstrip("/"))

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.key}" if self.key else f"s3://{self.bucket}"

    def __truediv__(self, relative: str) -> "S3Location":
        return S3Location(self.bucket, self._prefix + relative)

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2] or self.bucket

    @property
    def parent(self) -> "S3Location":
        return S3Location(self.bucket, self.key.rpartition("/")[0])

    @property
    def _prefix(self) -> str:
        return f"{self.key}/" if self.key else ""

    def read_bytes(self, start: int = 0, length: int | None = None) -> bytes:
        return b"" if length == 0 else self._get(start, length)[0]

    def open(self) -> BinaryIO:
        entry = self.stat()
        if entry is None:
            raise FileNotFoundError(errno.ENOENT, "No such object", str(self))

        def fetch(start: int, length: int) -> bytes:
            data, version = self._get(start, length)
            if version != entry.version or len(data) != length:
                raise StorageError(f"{self} changed while it was being read. Try again.")
            return data

        return io.BufferedReader(RangedReader(fetch, entry.size))

    def stat(self) -> Entry | None:
        from botocore.exceptions import ClientError

        def head(client: Any) -> Any:
            try:
                return client.head_object(Bucket=self.bucket, Key=self.key)
            except ClientError as error:
                if error.response["Error"].get("Code") == "400":  # only a GET's answer says why
                    client.get_object(Bucket=self.bucket, Key=self.key, Range="bytes=0-0")
                raise

        try:
            reply = request(self.bucket, self.key, head, reads=True) if self.key else None
        except FileNotFoundError:
            return None
        return reply and Entry(self, self.name, reply["ContentLength"], _version(reply))

    def is_dir(self) -> bool:
        page = self._page(1, {}) if self.key else None
        while page and page.token and not page.objects:
            page = self._page(1, {"ContinuationToken": page.token})
        return page is None or bool(page.objects)

    def walk(self) -> Iterator[Entry]:
        bucket, start = self.bucket, len(self._prefix)
        for key, size, version in list_objects(self._page, self._prefix):
            if not key.endswith("/"):  # consoles make such objects to show folders
                yield Entry(S3Location(bucket, key), key[start:], size, version)

    def write_bytes(self, data: bytes, *, overwrite: bool = True) -> None:
        condition = self._condition(overwrite)
        attempts = 0

        def put(client: Any) -> None:
            nonlocal attempts
            attempts += 1
            client.put_object(Bucket=self.bucket, Key=self.key, **_body(data), **condition)

        try:
            request(self.bucket, self.key, put)
        except FileExistsError:
            # An attempt whose answer was lost may have created the object.
            if attempts == 1 or self.read_bytes() != data:
                raise
        except FileNotFoundError:
            raise StorageError(f"the store will not take the name {self}.") from None

    def write_file(self, source: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        size = Path(source).stat().st_size
        if size <= _PART_BYTES:
            self.write_bytes(Path(source).read_bytes(), overwrite=overwrite)
            return
        condition = self._condition(overwrite)
        started = self._call("create_multipart_upload", Key=self.key)
        upload = {"Key": self.key, "UploadId": started["UploadId"]}
        parts: list[dict[str, Any]] = []
        try:
            with Path(source).open("rb") as file:
                while chunk := file.read(max(_PART_BYTES, size // _MOST_PARTS + 1)):
                    number = len(parts) + 1
                    sent = self._call("upload_part", PartNumber=number, **upload, **_body(chunk))
                    parts.append({"PartNumber": number, "ETag": sent["ETag"]})
            whole = {"MultipartUpload": {"Parts": parts}}
            self._call("complete_multipart_upload", **upload, **whole, **condition)
        except BaseException:
            with suppress(StorageError, FileNotFoundError):  # abandoned parts are billed
                self._call("abort_multipart_upload", **upload)
            raise

    def delete(self) -> None:
        with suppress(FileNotFoundError):
            self._call("delete_object", Key=self.key)

    def _call(self, operation: str, **arguments: Any) -> Any:
        return request(
            self.bucket,
            self.key,
            lambda s3: getattr(s3, operation)(Bucket=self.bucket, **arguments),
        )

    def _get(self, start: int, length: int | None) -> tuple[bytes, str]:
        if not self.key:
            raise IsADirectoryError(errno.EISDIR, "Is a bucket", str(self))
        last = "" if length is None else start + length - 1
        span = {"Range": f"bytes={start}-{last}"} if start or length else {}

        def get(client: Any) -> tuple[bytes, str]:
            reply = client.get_object(Bucket=self.bucket, Key=self.key, **span)
            return reply["Body"].read(), _version(reply)

        try:
            return request(self.bucket, self.key, get, reads=True)
        except RangePastEnd:
            return b"", ""

    def _page(self, most: int, start: dict[str, Any]) -> Page:
        asked = {"Bucket": self.bucket, "Prefix": self._prefix, "MaxKeys": most, **start}
        try:
            reply = request(
                self.bucket, self.key, lambda s3: s3.list_objects_v2(**asked), reads=True
            )
        except FileNotFoundError as error:
            raise InputError(f"{self} cannot be listed: {error.strerror}.") from None
        objects = reply.get(PARSED_OBJECTS) or [
            (item["Key"], item["Size"], _version(item)) for item in reply.get("Contents", ())
        ]
        return Page(objects, reply["NextContinuationToken"] if reply.get("IsTruncated") else None)

    def _condition(self, overwrite: bool) -> dict[str, str]:
        """Some stores ignore If-None-Match. Looking first leaves them only a short race."""
        if not overwrite and self.stat():
            raise FileExistsError(errno.EEXIST, "Object exists", str(self))
        return {} if overwrite else {"IfNoneMatch": "*"}


def _version(reply: dict[str, Any]) -> str:
    return str(reply.get("ETag", "").strip('"') or reply.get("LastModified", ""))


def _body(data: bytes) -> dict[str, Any]:
    digest = hashlib.md5(data, usedforsecurity=False).digest()
    return {"Body": data, "ContentMD5": base64.b64encode(digest).decode()}
