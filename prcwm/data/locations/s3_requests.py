"""Requests to S3: one client a process, and back-off through outages."""

import errno
import logging
import os
import re
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar
from urllib.parse import unquote_plus

from prcwm.data.locations.backoff import PATIENCE_VARIABLE, Backoff
from prcwm.data.locations.base import Archived
from prcwm.errors import StorageError

T = TypeVar("T")

PUBLIC_VARIABLE, REQUESTER_PAYS_VARIABLE = "PRCWM_PUBLIC_BUCKETS", "PRCWM_REQUESTER_PAYS"
PARSED_OBJECTS = "prcwm.objects"  # in the reply to a listing
_FIELDS = (
    re.compile(r"<Key>([^<&\r]+)</Key>"),
    re.compile(r"<Size>(\d+)</Size>"),
    re.compile(r'<ETag>(?:"|&quot;|&#34;)?([^<&"]+)(?:"|&quot;|&#34;)?</ETag>'),
)
_PAGE_FIELDS = ("<IsTruncated", "<NextContinuationToken", "<EncodingType")
_PATIENCE_FOR_FIRST_CREDENTIALS = 10.0  # most likely there are none
_BUCKET_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,254}")
_LONGEST_KEY = 1024  # bytes
# "400" is all that a HEAD request, which has no body, says of an expired token.
_EXPIRED = {"ExpiredToken", "ExpiredTokenException", "TokenRefreshRequired", "InvalidToken", "400"}
_PASSING = {
    *("SlowDown", "Throttling", "ThrottlingException", "RequestLimitExceeded", "RequestTimeout"),
    *("ConditionalRequestConflict", "OperationAborted", "BadDigest", "IncompleteBody"),
}

_log = logging.getLogger(__name__)
_client_lock = threading.Lock()
_requesting: set[int] = set()  # threads
_found_public: set[str] = set()  # buckets that were read for want of credentials
_has_had_credentials = threading.Event()


class RangePastEnd(Exception):
    """A read began at or after the end of the object."""


def request(bucket: str, key: str, send: Callable[[Any], T], reads: bool = False) -> T:
    """`send(client)`, repeated with jittered back-off for as long as its failure may pass.

    The retries are ours because boto3's cover neither a body that breaks off nor expired
    credentials. A request that only `reads` may go unsigned.
    """
    if not _BUCKET_NAME.fullmatch(bucket):
        raise FileNotFoundError(errno.ENOENT, f"no bucket can be called {bucket!r}")
    if len(key.encode(errors="replace")) > _LONGEST_KEY:
        raise FileNotFoundError(errno.ENOENT, f"no key is longer than {_LONGEST_KEY} bytes")
    _requesting.add(threading.get_ident())
    try:
        return _persist(bucket, f"s3://{bucket}/{key}".removesuffix("/"), send, reads)
    finally:
        _requesting.discard(threading.get_ident())


def requests_in_flight() -> int:
    return len(_requesting)


def _persist(bucket: str, url: str, send: Callable[[Any], T], reads: bool) -> T:
    from boto3.exceptions import Boto3Error
    from botocore.exceptions import BotoCoreError, ClientError, NoCredentialsError
    from urllib3.exceptions import HTTPError

    backoff = Backoff(first=0.1, longest=20.0)
    while True:
        try:
            return _send(bucket, send, reads)
        except (ClientError, BotoCoreError, Boto3Error, HTTPError) as error:
            _raise_if_lasting(error, url)
            waited = backoff.waited
            never_had = isinstance(error, NoCredentialsError) and not _has_had_credentials.is_set()
            if not backoff.left or (never_had and waited >= _PATIENCE_FOR_FIRST_CREDENTIALS):
                raise StorageError(
                    f"{url} still fails after {waited:.0f} s of retries: {error}. Check the "
                    f"endpoint and the credentials, or raise {PATIENCE_VARIABLE}."
                ) from error
            if backoff.pause > 3:
                _log.warning("retrying %s: %s", url, error)
        backoff.sleep()


def _send(bucket: str, send: Callable[[Any], T], reads: bool) -> T:
    from botocore.exceptions import ClientError, NoCredentialsError

    if reads and (bucket in _found_public or _is_named(bucket, PUBLIC_VARIABLE)):
        try:
            return send(_client(signed=False))
        except ClientError as error:
            if _status(error) != 403:
                raise
    try:
        answer = send(_client())
    except NoCredentialsError as none:
        _new_client.cache_clear()  # a client keeps its failed lookup
        if not reads or _has_had_credentials.is_set():
            raise
        try:
            _found_public.add(bucket)
            return send(_client(signed=False))
        except ClientError as error:
            if _status(error) != 403:
                raise
            _found_public.discard(bucket)
            raise none from None
    _has_had_credentials.set()
    return answer


def _is_named(bucket: str, variable: str) -> bool:
    return bucket in os.environ.get(variable, "").replace(",", " ").split()


def _status(error: Any) -> int:
    return int(error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0))


def _raise_if_lasting(error: Exception, url: str) -> None:
    from botocore import exceptions as boto
    from urllib3.exceptions import HTTPError

    broken_transport = (
        boto.ConnectionError,
        boto.HTTPClientError,
        boto.IncompleteReadError,
        boto.CredentialRetrievalError,
        boto.NoCredentialsError,  # also what one slow answer of the instance's metadata gives
        HTTPError,
    )
    if isinstance(error, broken_transport):
        return
    if not isinstance(error, boto.ClientError):
        raise StorageError(f"cannot reach {url}: {error}. Check the AWS_* settings.") from error
    code, status = error.response.get("Error", {}).get("Code", ""), _status(error)
    if code in _EXPIRED:
        _new_client.cache_clear()  # a new session reads the credentials again
    elif code == "NoSuchBucket":
        raise StorageError(f"the bucket of {url} does not exist. Create it, or correct the name.")
    elif code in ("InvalidBucketName", "KeyTooLongError"):
        raise FileNotFoundError(errno.ENOENT, f"no object can have this name ({code})") from None
    elif status == 404:
        raise FileNotFoundError(errno.ENOENT, "No such object", url) from None
    elif status == 412:
        raise FileExistsError(errno.EEXIST, "Object exists", url) from None
    elif status == 416:
        raise RangePastEnd from None
    elif code == "InvalidObjectState":
        raise Archived(errno.EACCES, "restore it from Glacier first", url) from None
    elif not (code in _PASSING or status in (408, 429) or (status >= 500 and status != 501)):
        # Even a denial is no row's fault: revoked credentials look just the same.
        raise StorageError(
            f"{url} was refused: {error}. Check the credentials and the bucket's policy. Name a "
            f"public bucket in {PUBLIC_VARIABLE}, and one that charges its readers in "
            f"{REQUESTER_PAYS_VARIABLE}."
        ) from error


def _client(signed: bool = True) -> Any:
    chosen_by = ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_PROFILE", "AWS_ACCESS_KEY_ID")
    with _client_lock:
        return _new_client(signed, os.getpid(), *map(os.environ.get, chosen_by))


@lru_cache(maxsize=2)
def _new_client(signed: bool, *_cache_key: object) -> Any:
    import boto3
    from botocore import UNSIGNED
    from botocore.config import Config

    config = Config(
        retries={"total_max_attempts": 1},
        connect_timeout=10,
        read_timeout=60,
        max_pool_connections=128,
        signature_version=None if signed else UNSIGNED,
        # Many S3-compatible stores reject the newer checksums. Uploads carry an MD5 instead.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    try:
        client = boto3.Session().client("s3", config=config)
    except ValueError as error:
        raise StorageError(f"{error}. Correct AWS_ENDPOINT_URL.") from error
    client.meta.events.register("before-parameter-build.s3", _agree_to_pay)
    # The wildcard puts it before botocore's search for an error, which parses the whole body too.
    client.meta.events.register("before-parse.*.ListObjectsV2", _parse_objects)
    return client


def _agree_to_pay(params: dict[str, Any], model: Any, **_: Any) -> None:
    can_pay = "RequestPayer" in model.input_shape.members
    if can_pay and _is_named(params.get("Bucket", ""), REQUESTER_PAYS_VARIABLE):
        params["RequestPayer"] = "requester"


def _parse_objects(
    response_dict: dict[str, Any], customized_response_dict: dict[str, Any], **_: Any
) -> None:
    """Take the objects out of a listing before botocore, which needs ten times as long for them."""
    body = response_dict["body"] if response_dict["status_code"] == 200 else b""
    start, end = body.find(b"<Contents>"), body.rfind(b"</Contents>") + len(b"</Contents>")
    if start < 0 or not body.isascii():  # keys are asked for in URL encoding
        return
    listed, rest = body[start:end].decode(), body[:start] + body[end:]
    keys, sizes, tags = (pattern.findall(listed) for pattern in _FIELDS)
    is_plain = len(keys) == len(sizes) == len(tags) == listed.count("<Contents>")
    if not is_plain or any(name in listed for name in _PAGE_FIELDS):
        return  # botocore parses whatever is unusual
    if b"<EncodingType>url<" in rest:
        keys = [unquote_plus(key) if "%" in key or "+" in key else key for key in keys]
    customized_response_dict[PARSED_OBJECTS] = list(zip(keys, map(int, sizes), tags, strict=True))
    response_dict["body"] = rest
