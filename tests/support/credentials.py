"""Certificates, signed files, and a loopback server that counts its requests."""

import threading
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from prcwm.credentials.claims import Claim
from prcwm.credentials.options import signer_for
from prcwm.credentials.pem import as_pem, as_pkcs8
from prcwm.credentials.trial import write_trial_certificate
from prcwm.data.images import encode_image
from tests.support.pictures import picture

BINDING = bytes(range(16))
CLAIM = Claim("demo", datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC), "a private prompt", BINDING)
ROOT_KEY = ec.generate_private_key(ec.SECP256R1())
ROOT_NAME = x509.Name.from_rfc4514_string("CN=Root,O=Authority")


def trial_files(folder, provider="Acme"):
    """The keywords that sign."""
    files = {"sign": folder / "chain.pem", "sign_key": folder / "key.pem"}
    write_trial_certificate(*files.values(), provider)
    return files


def signed_picture(files, format="png", **options):
    return signer_for(**files, **options).sign(encode_image(picture(), format), format, CLAIM)


def key_usage(**allowed):
    names = (
        *("digital_signature", "content_commitment", "key_encipherment", "data_encipherment"),
        *("key_agreement", "key_cert_sign", "crl_sign", "encipher_only", "decipher_only"),
    )
    return x509.KeyUsage(**dict.fromkeys(names, False) | allowed)


def certificate(key, subject="CN=Signer,O=Acme", days=(-1, 30), **changes):
    """One that can sign, unless `changes` replace an extension or drop it."""
    extensions = {
        "constraints": x509.BasicConstraints(ca=False, path_length=None),
        "usage": key_usage(digital_signature=True),
        "purposes": x509.ExtendedKeyUsage([ExtendedKeyUsageOID.EMAIL_PROTECTION]),
        "own": x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        "authority": x509.AuthorityKeyIdentifier.from_issuer_public_key(ROOT_KEY.public_key()),
    } | changes
    start, end = (datetime.now(UTC) + timedelta(days=count) for count in days)
    name = x509.Name.from_rfc4514_string(subject)
    serial = x509.random_serial_number()
    draft = x509.CertificateBuilder(ROOT_NAME, name, key.public_key(), serial, start, end)
    for role, extension in extensions.items():
        if extension is not None:
            draft = draft.add_extension(extension, role in ("constraints", "usage", "purposes"))
    return draft.sign(ROOT_KEY, hashes.SHA256())


def root_certificate():
    authority = {
        "constraints": x509.BasicConstraints(ca=True, path_length=None),
        "usage": key_usage(key_cert_sign=True),
        "purposes": None,
    }
    return certificate(ROOT_KEY, ROOT_NAME.rfc4514_string(), **authority)


def issued_files(folder, key=None, **changes):
    """As `trial_files`, from an authority. The root comes first, as in some bundles."""
    key = key or ec.generate_private_key(ec.SECP256R1())
    folder.mkdir(exist_ok=True)
    (folder / "chain.pem").write_text(as_pem([root_certificate(), certificate(key, **changes)]))
    (folder / "key.pem").write_bytes(as_pkcs8(key))
    return {"sign": folder / "chain.pem", "sign_key": folder / "key.pem"}


@contextmanager
def listening(answer=lambda body: (404, "text/plain", b"")):
    """Gives a loopback URL, and the list of the paths that were asked for."""
    paths = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            paths.append(self.path)
            status, kind, body = answer(self.rfile.read(int(self.headers["Content-Length"] or 0)))
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", paths
        finally:
            server.shutdown()
