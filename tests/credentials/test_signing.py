import io
import json
import shutil
import subprocess
from base64 import b64decode
from dataclasses import replace

import c2pa
import encypher_c2pa
import pytest
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID
from PIL import Image

from prcwm.credentials.declarations import DeclarationReader
from prcwm.credentials.labels import GENERATED
from prcwm.credentials.library import offline_context
from prcwm.credentials.metadata import own_manifest_store
from prcwm.credentials.options import signer_for
from prcwm.data.images import IMAGE_FORMATS, decode_image, encode_image
from prcwm.errors import InputError, JobError
from tests.support.credentials import (
    BINDING,
    CLAIM,
    issued_files,
    listening,
    signed_picture,
    trial_files,
)
from tests.support.pictures import distance, picture, png

AUTHORITY_SETTINGS = """
[tsa]
default_tsa = own
[own]
serial = serial
signer_cert = signer.pem
signer_key = key.pem
signer_digest = sha256
default_policy = 1.2.3.4
digests = sha256, sha384, sha512
ess_cert_id_alg = sha256
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return trial_files(tmp_path_factory.mktemp("trial"))


def manifest_in(data, format="png"):
    with c2pa.Reader(f"image/{format}", io.BytesIO(data), context=offline_context()) as reader:
        (manifest,) = json.loads(reader.json())["manifests"].values()
    return manifest | {each["label"]: each["data"] for each in manifest["assertions"]}


def independently(data, format, **options):
    """The state, and the codes of what failed."""
    report = encypher_c2pa.verify(data, f"image/{format}", **options)
    failures = report["validation_results"]["failure"]
    return report["validation_state"], [failure["code"] for failure in failures]


@pytest.mark.parametrize("format", IMAGE_FORMATS)
def test_an_independent_validator_accepts_a_file_and_rejects_a_changed_one(files, format):
    data = signed_picture(files, format).data
    trust = {"trust_pem": files["sign"].read_text()}
    assert independently(data, format, **trust) == ("Trusted", [])
    assert independently(data, format) == ("Valid", ["signingCredential.untrusted"])

    pixels = encode_image(picture(), format)[-40:-20]
    changed = data.replace(pixels, pixels[::-1])
    assert independently(changed, format, **trust) == ("Invalid", ["assertion.dataHash.mismatch"])
    assert DeclarationReader().read(changed).c2pa_problem == "assertion.dataHash.mismatch"


@pytest.mark.parametrize("format", IMAGE_FORMATS)
def test_pixels_stay_and_the_label_goes_with_the_manifest(files, format):
    signed = signed_picture(files, format)
    assert distance(decode_image(signed.data), decode_image(encode_image(picture(), format))) == 0
    assert GENERATED.encode() in Image.open(io.BytesIO(signed.data)).info["xmp"]
    assert own_manifest_store(signed.data, format) == signed.store


def test_a_store_that_spans_several_jpeg_segments_is_put_together(files):
    claim = replace(CLAIM, prompt="long " * 20_000)
    signer = signer_for(**files, sign_prompt=True)
    signed = signer.sign(encode_image(picture(), "jpeg"), "jpeg", claim)
    assert own_manifest_store(signed.data, "jpeg") == signed.store


def test_what_a_manifest_says(files):
    signed = signed_picture(files, binding_alg="com.example.prcwm.1")
    manifest = manifest_in(signed.data)
    created, marked = manifest["c2pa.actions.v2"]["actions"]
    assert (created["action"], marked["action"]) == ("c2pa.created", "c2pa.watermarked.bound")
    assert created["digitalSourceType"] == GENERATED
    assert created["softwareAgent"]["name"] == "demo"
    assert created["when"] == "2026-01-02T03:04:05+00:00"
    assert manifest["signature_info"]["issuer"] == "Acme"
    assert manifest["label"] == signed.manifest_id
    assert manifest["c2pa.soft-binding"]["alg"] == "com.example.prcwm.1"
    assert b64decode(manifest["c2pa.soft-binding"]["blocks"][0]["value"]) == BINDING


def test_the_prompt_stays_out_unless_it_is_asked_for(files):
    assert CLAIM.prompt.encode() not in signed_picture(files).data
    assert CLAIM.prompt.encode() in signed_picture(files, sign_prompt=True).data


def test_a_plain_image_claims_no_watermark_and_a_models_folder_stays_private(files):
    claim = replace(CLAIM, binding=None, model="/home/ann/models/mine.safetensors")
    data = signer_for(**files).sign(png(), "png", claim).data
    (created,) = manifest_in(data)["c2pa.actions.v2"]["actions"]
    assert created["softwareAgent"]["name"] == "mine.safetensors"
    assert b"soft-binding" not in data


@pytest.mark.parametrize("format", IMAGE_FORMATS)
def test_signing_again_leaves_nothing_of_the_earlier_manifest(files, format):
    first = signed_picture(files, format, sign_prompt=True)
    second = signer_for(**files).sign(first.data, format, CLAIM)
    assert CLAIM.prompt.encode() not in second.data
    assert independently(second.data, format)[0] == "Valid"


def test_a_signer_does_not_show_its_key(files):
    assert "PRIVATE" not in repr(signer_for(**files))
    assert files["sign_key"].stat().st_mode & 0o077 == 0


@pytest.fixture
def authority(tmp_path):
    """Answers as an RFC 3161 timestamp authority."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not on PATH")
    folder = tmp_path / "authority"
    purposes = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.TIME_STAMPING])
    chain = issued_files(folder, subject="CN=Clock,O=Clock", purposes=purposes)["sign"].read_text()
    (folder / "signer.pem").write_text(chain[chain.rindex("-----BEGIN") :])
    (folder / "settings").write_text(AUTHORITY_SETTINGS)

    def answer(query):
        (folder / "query").write_bytes(query)
        command = ["openssl", "ts", "-reply", "-config", "settings", "-queryfile", "query"]
        reply = subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout
        return 200, "application/timestamp-reply", reply

    return answer


def test_a_timestamp_makes_a_signature_outlast_its_certificate(tmp_path, authority):
    files = issued_files(tmp_path)
    with listening(authority) as (url, _):
        stamped = signed_picture(files, timestamp_url=url).data
    roots = files["sign"].read_text()
    later = {"trust_pem": roots, "tsa_trust_pem": roots, "validation_time": "2099-01-01T00:00:00Z"}
    assert independently(stamped, "png", **later) == ("Trusted", [])
    assert (
        "claimSignature.outsideValidity"
        in independently(signed_picture(files).data, "png", **later)[1]
    )


def test_an_authority_is_tried_again_and_never_silently_left_out(files, authority, monkeypatch):
    failures = []

    def answer(query):
        return failures.pop() if failures else authority(query)

    outage = 503, "text/plain", b""
    with listening(answer) as (url, _):
        signer = signer_for(**files, timestamp_url=url)
        failures.append(outage)
        assert "time" in manifest_in(signer.sign(png(), "png", CLAIM).data)["signature_info"]

        failures += [outage] * 9
        monkeypatch.setenv("PRCWM_STORAGE_PATIENCE", "0")
        with pytest.raises(JobError, match="--timestamp-url"):
            signer.sign(png(), "png", CLAIM)
        with pytest.raises(InputError, match="--timestamp-url"):
            signer_for(**files, timestamp_url=url)
