"""Objects on S3 or a compatible store. boto3 finds the endpoint and the credentials."""

import base64
import hashlib
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO, ClassVar

from prcwm.data.locations import objects
from prcwm.data.locations.objects import Head, ObjectLocation
from prcwm.data.locations.paging import Object, Page, Start, list_serially
from prcwm.data.locations.s3_service import PARSED_OBJECTS, S3Service
from prcwm.data.locations.service import Fault, Unsupported
from prcwm.data.locations.sorting import in_key_order
from prcwm.errors import StorageError

_MOST_PARTS = 10_000  # S3's limit for one object
_DIRECTORY_SUFFIXES = ("--x-s3", "--xa-s3")  # reserved for directory buckets and access points


class S3Location(ObjectLocation):
    __slots__ = ()
    schemes = ("s3", "s3a")
    service: ClassVar[S3Service] = S3Service()
    bucket_names = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,254}")

    @property
    def _is_in_directory_bucket(self) -> bool:
        return self.bucket.endswith(_DIRECTORY_SUFFIXES)

    def _objects(self) -> Iterator[Object]:
        if self._is_in_directory_bucket:  # it lists in any order, and a job resumes by the order
            return in_key_order(list_serially(self._page))
        return super()._objects()

    def _head(self) -> Head:
        from botocore.exceptions import ClientError

        def head(client: Any) -> Any:
            try:
                return client.head_object(Bucket=self.bucket, Key=self.key)
            except ClientError as error:
                if error.response["Error"].get("Code") == "400":  # only a GET's answer says why
                    client.get_object(Bucket=self.bucket, Key=self.key, Range="bytes=0-0")
                raise

        reply = self._request(head, reads=True)
        return Head(reply["ContentLength"], _version(reply), _version(reply))

    def _get(self, start: int, length: int | None) -> tuple[bytes, str]:
        last = "" if length is None else start + length - 1
        span = {"Range": f"bytes={start}-{last}"} if start or length else {}

        def get(client: Any) -> tuple[bytes, str]:
            reply = client.get_object(Bucket=self.bucket, Key=self.key, **span)
            return reply["Body"].read(), _version(reply)

        return self._request(get, reads=True)

    def _list(self, most: int, start: Start) -> Page:
        asked = {"Bucket": self.bucket, "Prefix": self._prefix, "MaxKeys": most}
        if start.token:
            asked["ContinuationToken"] = start.token
        elif start.after:
            asked["StartAfter"] = start.after
        reply = self._request(lambda client: client.list_objects_v2(**asked), reads=True)
        found = reply.get(PARSED_OBJECTS) or [
            (item["Key"], item["Size"], _version(item)) for item in reply.get("Contents", ())
        ]
        return Page(found, reply["NextContinuationToken"] if reply.get("IsTruncated") else None)

    def _put(self, data: bytes, overwrite: bool) -> None:
        self._commit("put_object", overwrite, Body=data, **self._checksum(data))

    def _put_on_condition(self, data: bytes) -> None:
        self._call("put_object", Body=data, IfNoneMatch="*", **self._checksum(data))

    def _put_in_parts(self, file: BinaryIO, size: int, overwrite: bool) -> None:
        algorithm = {"ChecksumAlgorithm": "CRC32"} if self._is_in_directory_bucket else {}
        upload = self._call("create_multipart_upload", **algorithm)["UploadId"]
        part_bytes = max(objects.PART_BYTES, size // _MOST_PARTS + 1)
        parts: list[dict[str, Any]] = []
        try:
            while data := file.read(part_bytes):
                parts.append(self._put_part(upload, len(parts) + 1, data))
            whole = {"Parts": parts}
            self._commit(
                "complete_multipart_upload", overwrite, UploadId=upload, MultipartUpload=whole
            )
        except BaseException:
            with suppress(StorageError, FileNotFoundError):  # abandoned parts are billed
                self._call("abort_multipart_upload", UploadId=upload)
            raise

    def _put_part(self, upload: str, number: int, data: bytes) -> dict[str, Any]:
        """Returns what the store must be told of this part at the end."""
        checksum = self._checksum(data)
        reply = self._call("upload_part", UploadId=upload, PartNumber=number, Body=data, **checksum)
        part = {"PartNumber": number, "ETag": reply["ETag"]}
        return part | checksum if self._is_in_directory_bucket else part

    def _commit(self, operation: str, overwrite: bool, **arguments: Any) -> None:
        """The request that makes the object appear."""
        if overwrite:
            self._call(operation, **arguments)
            return
        if self.service.takes_conditions(self.bucket):
            with suppress(Unsupported):
                self._call(operation, **arguments, IfNoneMatch="*")
                return
        self._commit_unless_seen(operation, **arguments)
        # Only now is it sure that the condition was what the store lacked.
        self.service.note_lack_of_conditions(self.bucket)

    def _commit_unless_seen(self, operation: str, **arguments: Any) -> None:
        """Each try looks anew, since another writer may have come during a pause."""

        def send(client: Any) -> None:
            if self._is_seen_by(client):
                raise FileExistsError
            getattr(client, operation)(Bucket=self.bucket, Key=self.key, **arguments)

        self._request(send)

    def _is_seen_by(self, client: Any) -> bool:
        from botocore.exceptions import ClientError

        try:
            client.head_object(Bucket=self.bucket, Key=self.key)
        except ClientError as error:
            if self.service.fault_of(error) is Fault.MISSING:
                return False
            raise
        return True

    def _remove(self) -> None:
        self._call("delete_object")

    def _call(self, operation: str, **arguments: Any) -> Any:
        def send(client: Any) -> Any:
            return getattr(client, operation)(Bucket=self.bucket, Key=self.key, **arguments)

        return self._request(send)

    def _checksum(self, data: bytes) -> dict[str, str]:
        """Every other store takes an MD5, and many take nothing else."""
        if self._is_in_directory_bucket:
            crc = zlib.crc32(data).to_bytes(4, "big")
            return {"ChecksumCRC32": base64.b64encode(crc).decode()}
        digest = hashlib.md5(data, usedforsecurity=False).digest()
        return {"ContentMD5": base64.b64encode(digest).decode()}


def _version(reply: dict[str, Any]) -> str:
    return str(reply.get("ETag", "").strip('"') or reply.get("LastModified", ""))
