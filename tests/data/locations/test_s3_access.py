"""Credentials that come and go, buckets that are not one's own, and names that cannot exist."""

import botocore.session
import pytest

from benchmarks.support.listing_server import CONTENT, listing_server
from prcwm.data.images import ImageSource, load_images
from prcwm.data.locations import Location, S3Location
from prcwm.data.locations.s3_service import S3Service
from prcwm.errors import StorageError
from tests.support.s3 import use_server

FILE, DENIED = Location.parse("s3://bucket/a.png"), (403, "AccessDenied")


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(S3Location, "service", S3Service())  # one that has had no credentials
    with listing_server(["a.png"]) as running:
        use_server(running.variables, monkeypatch)
        yield running


def lookups_fail(monkeypatch, times):
    real, left = botocore.session.Session.get_credentials, iter(range(times))

    def lookup(session):
        return real(session) if next(left, None) is None else None

    monkeypatch.setattr(botocore.session.Session, "get_credentials", lookup)


def test_a_failed_credentials_lookup_is_tried_again(server, monkeypatch):
    server.gate = lambda _, headers: None if "Authorization" in headers else DENIED
    lookups_fail(monkeypatch, 2)
    assert FILE.read_bytes() == CONTENT


def test_without_credentials_a_public_bucket_reads_and_a_private_one_says_why(server, monkeypatch):
    monkeypatch.setenv("PRCWM_STORAGE_PATIENCE", "0.2")
    server.gate = lambda path, _: DENIED if "private" in path else None
    lookups_fail(monkeypatch, 999)
    assert [loaded.error for loaded in load_images(ImageSource(FILE.parent))] == [None]
    with pytest.raises(StorageError, match="Unable to locate credentials"):
        Location.parse("s3://private/a.png").read_bytes()


@pytest.mark.parametrize(
    ("variable", "lets_in"),
    [
        ("PRCWM_PUBLIC_BUCKETS", lambda headers: "Authorization" not in headers),
        ("PRCWM_REQUESTER_PAYS", lambda headers: headers.get("x-amz-request-payer") == "requester"),
    ],
)
def test_a_refusal_names_the_variable_that_opens_the_bucket(server, monkeypatch, variable, lets_in):
    server.gate = lambda _, headers: None if lets_in(headers) else DENIED
    with pytest.raises(StorageError, match=variable):
        FILE.read_bytes()
    monkeypatch.setenv(variable, "other,bucket")
    assert [loaded.error for loaded in load_images(ImageSource(FILE.parent))] == [None]
    assert FILE.stat().size == len(CONTENT)
    with pytest.raises(StorageError):
        Location.parse("s3://unnamed/a.png").read_bytes()


def test_impossible_names_and_archived_objects_are_error_rows(server, tmp_path):
    server.gate = lambda path, _: (400, "InvalidBucketName") if "/UP_/" in path else None
    entries = ["my bucket/a.png", f"bucket/{'é' * 600}.png", "UP_/a.png", "bucket/a.png"]
    (tmp_path / "list.txt").write_text("".join(f"s3://{entry}\n" for entry in entries))
    errors = [loaded.error for loaded in load_images(ImageSource(tmp_path / "list.txt"))]
    assert [error and error.partition(":")[0] for error in errors] == [*["missing"] * 3, None]
    server.hold(["cold/a.png"])
    server.gate = lambda path, _: (403, "InvalidObjectState") if "/cold/" in path else None
    (loaded,) = load_images(ImageSource("s3://bucket/cold"))
    assert loaded.error == "archived: restore it from Glacier first"
