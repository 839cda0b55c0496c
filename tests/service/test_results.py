"""What is told, and its signature."""

import json
from datetime import UTC, datetime

import pytest
from joserfc import jwt
from joserfc.errors import BadSignatureError
from joserfc.jwk import KeySet

from prcwm.prc.key import Key
from prcwm.service.examiner import Finding
from prcwm.service.manifests import Manifests
from prcwm.service.results import result_of
from prcwm.service.signatures import Signatures
from tests.support.service import DETECTOR, FROZEN, KEY, scanned_row

MARKED = {"watermarked": True, "log10_p": -123.25, "message": b"ann", "message_text": "ann"}
TRACED = {
    "match": "altered",
    "origin_id": "order-7",
    "origin_source": "s3://private/part-00000.parquet#image/0",
    "prompt": "a red desert",
    "changed_in_copy": "1,2,3,4",
    "manifest_id": None,
}
SHOWN_BY = {
    "p-value": ["-123.25"],
    "message": ['"ann"', b"ann".hex()],
    "prompt": ["a red desert"],
    "original": ["order-7", "1,2,3,4"],
}
AI = "trainedAlgorithmicMedia"


def result(reveal=(), **cells):
    finding = Finding(scanned_row(**cells), datetime(2026, 1, 2, tzinfo=UTC))
    return result_of(finding, Manifests([], False), DETECTOR, reveal)


@pytest.mark.parametrize("revealed", [None, *SHOWN_BY])
def test_only_what_is_revealed_is_told(revealed):
    text = json.dumps(result([revealed], **MARKED, **TRACED))
    for name, words in SHOWN_BY.items():
        assert {word in text for word in words} == {name == revealed}
    assert "s3://" not in text


def test_an_unauthenticated_mark_reads_exactly_as_none():
    forged = result(watermarked=True, log10_p=-500.0, authenticated=False)
    assert forged | {"checked_at": None} == result() | {"checked_at": None}
    assert forged["watermarked"] is False
    assert result(**MARKED, authenticated=None)["watermarked"] is True  # the paper's code


@pytest.mark.parametrize(
    ("cells", "layer"),
    [
        (MARKED | {"c2pa": "valid", "c2pa_source_type": AI}, "watermark"),
        ({"c2pa": "valid", "c2pa_source_type": AI, "iptc_source_type": AI}, "credentials"),
        ({"c2pa": "invalid", "c2pa_source_type": AI, "iptc_source_type": AI}, "label"),
        ({"aigc_label": "{}"}, "label"),
        ({"c2pa": "invalid", "c2pa_source_type": AI}, None),
        ({"c2pa": "trusted", "c2pa_source_type": "digitalCapture"}, None),
    ],
)
def test_the_answer_names_its_layer_and_only_the_watermark_is_a_yes(cells, layer):
    told = result(**cells)
    assert (told["layer"], told["watermarked"]) == (layer, layer == "watermark")


@pytest.mark.parametrize(("match", "words"), [("altered", "altered"), ("different", "is not the")])
def test_the_answer_says_what_became_of_the_original(match, words):
    assert words in result(**MARKED, **TRACED | {"match": match})["answer"]


def test_another_library_verifies_a_result_and_rejects_a_changed_one():
    signatures = Signatures([KEY])
    keys = KeySet.import_key_set(signatures.key_set())
    assert not any(key.is_private for key in keys)
    no, yes = result(), result(**MARKED)
    token = signatures.signed(no)["signature"]
    assert jwt.decode(token, keys, ["ES256"]).claims == no

    spliced = signatures.signed(yes)["signature"].rpartition(".")[0] + token[token.rindex(".") :]
    with pytest.raises(BadSignatureError):
        jwt.decode(spliced, keys, ["ES256"])
    assert signatures.verified(json.dumps(yes | {"signature": spliced}).encode()) is None


def test_a_result_verifies_on_any_replica_however_it_was_saved():
    told = result(c2pa_signer="某公司")
    text = json.dumps(Signatures([KEY]).signed(told), indent=2, ensure_ascii=False, sort_keys=True)
    other = Key.generate(code="indexed")
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        file = text.replace("\n", "\r\n").encode(encoding)
        assert Signatures([other, KEY]).verified(file) == told
    assert Signatures([other]).verified(text.encode()) is None


def test_nothing_else_verifies():
    signatures = Signatures([KEY])
    signed = signatures.signed(result())
    changes = [{"watermarked": True}, {"note": "real"}, {"signature": 7}, {"signature": "a.b.c"}]
    files = [json.dumps(signed | change).encode() for change in changes]
    for file in [*files, b"", b"[]", b"7", b"{}", b"\xff", b"[" * 100_000]:
        assert signatures.verified(file) is None


def test_a_result_that_was_handed_out_still_verifies():
    told = Signatures([KEY]).verified((FROZEN / "result-v1.json").read_bytes())
    assert (told["version"], told["watermarked"]) == (1, True)
    assert told.keys() <= result().keys()
