import socket

import pytest


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    """Stops a cloud's client before it reaches for any other host, such as a metadata address."""
    others, look_up = [], socket.getaddrinfo

    def look_up_loopback(host, *arguments, **options):
        if host != "127.0.0.1":
            others.append(host)
            raise RuntimeError(f"a test reached for {host}")
        return look_up(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up_loopback)
    yield
    assert others == []  # a client may have swallowed the error
