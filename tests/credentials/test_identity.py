import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from prcwm.cli.main import main
from prcwm.credentials.declarations import DeclarationReader
from prcwm.credentials.options import signer_for
from prcwm.errors import InputError
from tests.support.credentials import issued_files, key_usage, signed_picture, trial_files

KEYS = {
    "P-384": lambda: ec.generate_private_key(ec.SECP384R1()),
    "P-521": lambda: ec.generate_private_key(ec.SECP521R1()),
    "Ed25519": ed25519.Ed25519PrivateKey.generate,
    "RSA": lambda: rsa.generate_private_key(65537, 2048),
}
FLAWS = {
    "expired on": {"days": (-9, -1)},
    "not valid until": {"days": (1, 9)},
    "self-signed": {"subject": "CN=Root,O=Authority"},
    "certificate authority": {"constraints": x509.BasicConstraints(ca=True, path_length=None)},
    "lacks digitalSignature": {"usage": key_usage(key_agreement=True)},
    "lacks emailProtection": {"purposes": x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])},
    "no authority key identifier": {"authority": None},
    "no organisation": {"subject": "CN=Signer"},
    "kind of signing key": {"key": ec.generate_private_key(ec.SECP256K1())},
}
SAVED_AS = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "a byte order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "notes above": lambda text: f"Bag Attributes\n    friendlyName: é\n{text}".encode("cp1252"),
}


def state_with(files):
    return DeclarationReader(files["sign"]).read(signed_picture(files).data).c2pa


@pytest.mark.parametrize("kind", KEYS)
def test_every_kind_of_key_that_the_c2pa_allows_signs(tmp_path, kind):
    assert state_with(issued_files(tmp_path, KEYS[kind]())) == "trusted"


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_certificate_that_cannot_work_is_refused_with_the_cause(tmp_path, flaw):
    with pytest.raises(InputError, match=flaw):
        signer_for(**issued_files(tmp_path, **FLAWS[flaw]))


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_other_programs_save_them(tmp_path, form):
    files = trial_files(tmp_path)
    for file in files.values():
        file.write_bytes(SAVED_AS[form](file.read_text()))
    assert state_with(files) == "trusted"


def test_an_older_form_of_key_in_one_file_with_its_chain(tmp_path):
    key = ec.generate_private_key(ec.SECP256R1())
    both = issued_files(tmp_path, key)["sign"]
    older = serialization.PrivateFormat.TraditionalOpenSSL
    text = key.private_bytes(serialization.Encoding.PEM, older, serialization.NoEncryption())
    both.write_bytes(text + both.read_bytes())
    assert state_with({"sign": both, "sign_key": both}) == "trusted"
    assert b"PRIVATE" not in signed_picture({"sign": both, "sign_key": both}).data


def test_wrong_files_are_named_and_never_quoted(tmp_path):
    key = ec.generate_private_key(ec.SECP256R1())
    chain, key_file = issued_files(tmp_path, key).values()
    other = issued_files(tmp_path / "other")["sign_key"]
    locked = tmp_path / "locked.pem"
    password = serialization.BestAvailableEncryption(b"word")
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    locked.write_bytes(key.private_bytes(*form, password))
    cases = {
        "belongs to no certificate": (chain, other),
        "holds none": (key_file, chain),
        "holds no private key": (chain, chain),
        "locked with a password": (chain, locked),
        "there is no file": (chain, tmp_path / "gone.pem"),
        "not its content": (chain, key_file.read_text()),
        "takes both": (chain, None),
    }
    for words, files in cases.items():
        with pytest.raises(InputError, match=words) as raised:
            signer_for(*files)
        assert key_file.read_text().splitlines()[1] not in str(raised.value)


@pytest.mark.parametrize(
    "option", [{"binding_alg": "no dots"}, {"timestamp_url": "http://ann:word@127.0.0.1/"}]
)
def test_options_that_cannot_work(tmp_path, option):
    with pytest.raises(InputError, match=next(iter(option)).replace("_", "-")):
        signer_for(**trial_files(tmp_path), **option)


def test_the_command_warns_and_replaces_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["certificate", "chain.pem", "key.pem", "--name", "Acme Ü"]) == 0
    assert "Nobody else will trust" in capsys.readouterr().out
    assert main(["certificate", "chain.pem", "new.pem"]) == 2
    assert main(["certificate", "new.pem", "key.pem"]) == 2
    assert not (tmp_path / "new.pem").exists()
    assert signer_for("chain.pem", "key.pem").identity.provider == "Acme Ü"
