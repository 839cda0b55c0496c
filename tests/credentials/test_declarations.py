import io
import json
import pickle
import random
import zlib

import c2pa
import pytest
from cryptography import x509
from cryptography.x509.oid import AuthorityInformationAccessOID
from PIL import ExifTags, Image
from PIL.PngImagePlugin import PngInfo

from prcwm.credentials.claims import definition, new_manifest_id
from prcwm.credentials.declarations import DeclarationReader, Declarations
from prcwm.credentials.labels import GENERATED, IPTC_NAMESPACE
from prcwm.credentials.library import offline_context
from prcwm.credentials.options import signer_for
from prcwm.data.images import IMAGE_FORMATS
from tests.support.credentials import CLAIM, issued_files, listening, signed_picture, trial_files
from tests.support.pictures import chunk, picture, png, saved

read = DeclarationReader().read

LABEL = {"Label": "1", "ContentProducer": "某公司", "ProduceID": "7"}
LABEL_TEXT = json.dumps(LABEL, ensure_ascii=False)
XMP_FORMATS = ["PNG", "JPEG", "WEBP", "AVIF", "HEIF", "TIFF"]


def packet(attributes="", children=""):
    return (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/">'
        '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f'<rdf:Description xmlns:i="{IPTC_NAMESPACE}" xmlns:dcterms="http://purl.org/dc/terms/" '
        f'xmlns:TC260="http://www.tc260.org.cn/ns/AIGC/1.0/" {attributes}>{children}'
        "</rdf:Description></rdf:RDF></x:xmpmeta>"
    )


def with_text(keyword, text, **options):
    info = PngInfo()
    info.add_text(keyword, text, **options)
    return saved(picture(), pnginfo=info)


def with_xmp(text, format="JPEG"):
    if format == "PNG":
        return with_text("XML:com.adobe.xmp", text)
    if format == "TIFF":
        return saved(picture(), format, tiffinfo={ExifTags.Base.XMLPacket: text.encode()})
    return saved(picture(), format, xmp=text if isinstance(text, bytes) else text.encode())


def with_comment(comment, format):
    exif = Image.Exif()
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.UserComment] = comment
    return saved(picture(), format, exif=exif.tobytes())


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return trial_files(tmp_path_factory.mktemp("trial"))


@pytest.mark.parametrize("format", [*XMP_FORMATS, "GIF", "BMP"])
def test_a_plain_file_declares_nothing(format):
    assert read(saved(picture(), format)) == Declarations()


@pytest.mark.parametrize("format", IMAGE_FORMATS)
def test_a_signed_file(files, format):
    signed = signed_picture(files, format)
    term = "trainedAlgorithmicMedia"
    assert read(signed.data) == Declarations(
        True, "valid", None, "Acme", term, signed.manifest_id, term
    )


def test_a_signer_is_trusted_by_its_root_and_not_by_its_name(files, tmp_path):
    reader = DeclarationReader(files["sign"])
    assert reader.read(signed_picture(files).data).c2pa == "trusted"
    namesake = signed_picture(trial_files(tmp_path)).data
    assert pickle.loads(pickle.dumps(reader)).read(namesake).c2pa == "valid"


@pytest.mark.parametrize(
    ("name", "state", "problem"),
    [
        ("A", None, None),
        ("CA", "valid", None),
        ("E-dat-CA", "invalid", "assertion.dataHash.mismatch"),
        ("E-sig-CA", "invalid", "claimSignature.mismatch"),
    ],
)
def test_the_c2pas_public_samples(shared_data, name, state, problem):
    found = read((shared_data / "c2pa" / f"adobe-20220124-{name}.jpg").read_bytes())
    assert (found.c2pa, found.c2pa_problem, found.declared_ai) == (state, problem, False)
    assert found.c2pa_signer == ("C2PA Test Signing Cert" if state else None)


@pytest.mark.parametrize("format", XMP_FORMATS)
def test_labels_in_xmp(format):
    text = packet(f'i:DigitalSourceType="{GENERATED}"', f"<TC260:AIGC>{LABEL_TEXT}</TC260:AIGC>")
    found = read(with_xmp(text, format))
    assert (found.declared_ai, found.iptc_source_type) == (True, "trainedAlgorithmicMedia")
    assert json.loads(found.aigc_label) == LABEL


@pytest.mark.parametrize(
    ("children", "is_ai"),
    [
        (f"<i:DigitalSourceType>\n {GENERATED}\n</i:DigitalSourceType>", True),
        (f'<i:DigitalSourceType rdf:resource="{GENERATED}"/>', True),
        ("<i:DigitalSourceType>compositeWithTrainedAlgorithmicMedia</i:DigitalSourceType>", True),
        ("<i:DigitalSourceType>digsrctype:digitalCapture</i:DigitalSourceType>", False),
        (f"<dcterms:title>DigitalSourceType {GENERATED}</dcterms:title>", False),
    ],
)
def test_the_ways_to_write_iptcs_label(children, is_ai):
    assert read(with_xmp(packet(children=children))).declared_ai is is_ai


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_xmp_that_is_not_plain_utf_8(encoding):
    text = packet(f'i:DigitalSourceType="{GENERATED}" dcterms:title="café"') + "\0"
    assert read(with_xmp(text.encode(encoding))).declared_ai


def test_the_ways_to_write_chinas_label():
    wrapped = json.dumps({"AIGC": LABEL}, ensure_ascii=False)
    late = chunk(b"tEXt", b"AIGC\0" + LABEL_TEXT.encode()) + chunk(b"IEND", b"")
    for data in (
        with_text("AIGC", LABEL_TEXT),
        with_text("AIGC", wrapped, zip=True),
        with_text("AIGC", json.dumps(LABEL), zip=True),
        png().replace(chunk(b"IEND", b""), late),
        with_comment(b"ASCII\0\0\0" + wrapped.encode(), "JPEG"),
        with_comment(b"UNICODE\0" + wrapped.encode("utf-16-be"), "WEBP"),
        with_comment(b"UNICODE\0" + wrapped.encode("utf-16-le"), "PNG"),
        with_comment(wrapped.encode(), "AVIF"),
    ):
        found = read(data)
        assert (found.declared_ai, json.loads(found.aigc_label)) == (True, LABEL)


def test_hostile_labels_are_harmless(tmp_path):
    (tmp_path / "term").write_text(GENERATED)
    entity = f'<!DOCTYPE x [<!ENTITY e SYSTEM "{(tmp_path / "term").as_uri()}">]>'
    bomb = chunk(b"zTXt", b"AIGC\0\0" + zlib.compress(bytes(2**24))) + chunk(b"IEND", b"")
    for data in (
        with_xmp(entity + packet(children="<i:DigitalSourceType>&e;</i:DigitalSourceType>")),
        with_text("AIGC", '{"Label":' + "[" * 100_000),
        png().replace(chunk(b"IEND", b""), bomb),
    ):
        assert read(data) == Declarations()
    long = read(with_text("AIGC", json.dumps({"Label": "\ud800" * 9999}))).aigc_label
    assert len(long.encode()) == 2000


@pytest.mark.parametrize("format", IMAGE_FORMATS)
def test_damage_never_raises_and_a_cut_file_is_never_valid(files, format):
    data, draws = signed_picture(files, format).data, random.Random(0)
    states = set()
    for _ in range(60):
        place = draws.randrange(len(data) - 4)
        states.add(read(data[:place] + draws.randbytes(4) + data[place + 4 :]).c2pa)
        assert read(data[:place]).c2pa in (None, "invalid")
    assert "invalid" in states


def naming_a_url(files, url, is_embedded):
    identity = signer_for(**files).identity
    about = c2pa.C2paSignerInfo("es256", identity.chain.encode(), identity.private_key, None)
    manifest = definition(CLAIM, new_manifest_id(), "Acme", "a.b")
    builder = c2pa.Builder(manifest, offline_context())
    builder.set_remote_url(url)
    if not is_embedded:
        builder.set_no_embed()
    target = io.BytesIO()
    builder.sign(c2pa.Signer.from_info(about), "image/png", io.BytesIO(png()), target)
    return target.getvalue()


def test_a_url_in_a_file_or_in_its_certificate_causes_no_request(tmp_path):
    with listening() as (url, paths):
        responder = x509.UniformResourceIdentifier(f"{url}/ocsp")
        access = x509.AccessDescription(AuthorityInformationAccessOID.OCSP, responder)
        files = issued_files(tmp_path, access=x509.AuthorityInformationAccess([access]))
        remote, embedded = (naming_a_url(files, f"{url}/manifest", each) for each in (False, True))
        damaged = remote[:33] + chunk(b"caBX", b"") + remote[33:]  # which the library must read

        reader = DeclarationReader(files["sign"])
        assert reader.read(remote) == Declarations(None, "remote")
        assert reader.read(embedded).c2pa == "trusted"
        assert reader.read(damaged).c2pa == "invalid"
        assert paths == []

        with pytest.raises(c2pa.C2paError):  # left to itself, the library does ask
            c2pa.Reader("image/png", io.BytesIO(remote))
        assert paths == ["/manifest"]
