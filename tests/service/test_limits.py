"""Refusals and faults, over HTTP, with a stand-in for the detector."""

import os
import signal
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack

import pytest

from prcwm.errors import InputError
from prcwm.service import intake, pool, rates
from prcwm.service.policy import MIB, Refusal
from tests.support.service import PATIENCE, stand_in_service, wait_for


def status_of(client, data=b"fine", **options):
    return client.post("/detect", content=data, **options).status_code


def begun_upload(client, length, sent=b""):
    """A connection that has announced a body, and has not finished it."""
    connection = socket.create_connection((client.base_url.host, client.base_url.port), PATIENCE)
    head = f"POST /detect HTTP/1.1\r\nHost: a\r\nContent-Length: {length}\r\n\r\n"
    connection.sendall(head.encode() + sent)
    return connection


def status_on(connection):
    return int(connection.recv(1024).split()[1])


def test_a_large_file_is_refused_however_it_is_sent(tmp_path):
    with stand_in_service(tmp_path, max_mib=1) as client:
        assert status_of(client, bytes(MIB)) == 200
        assert status_of(client, bytes(MIB + 1)) == 413
        assert status_of(client, iter([bytes(MIB), b"more"])) == 413  # in chunks, with no length
        with begun_upload(client, 10**12) as connection:
            assert status_on(connection) == 413
        assert client.post("/verify", content=bytes(5 * MIB)).status_code == 413
        assert client.post("/matches/byBinding", content=bytes(2 * MIB)).status_code == 413

        # This client sends all before it reads, and asks for the connection to be closed.
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with pytest.raises(urllib.error.HTTPError, match="413") as raised:
            opener.open(f"{client.base_url}/detect", bytes(32 * MIB))
        raised.value.close()


def test_each_address_has_its_own_rate_and_health_has_none(tmp_path):
    with stand_in_service(tmp_path, rate=2) as client:
        assert [status_of(client) for _ in range(3)] == [200, 200, 429]
        refused = client.post("/matches/byContent", content=b"fine")
        assert (refused.status_code, 0 < int(refused.headers["Retry-After"]) <= 30) == (429, True)
        assert status_of(client, headers={"X-Forwarded-For": "192.0.2.1"}) == 200
        assert {client.get(path).status_code for path in ("/health", "/")} == {200}


def test_only_a_trusted_proxy_may_name_the_client(tmp_path, monkeypatch):
    monkeypatch.setenv("FORWARDED_ALLOW_IPS", "192.0.2.9")
    with stand_in_service(tmp_path, rate=1) as client:
        assert status_of(client) == 200
        assert status_of(client, headers={"X-Forwarded-For": "192.0.2.1"}) == 429


def test_requests_are_earned_back_and_a_household_is_one_client(monkeypatch):
    limiter = rates.Rates(per_minute=1)
    for first, second in [("2001:db8::1", "2001:db8::2"), ("192.0.2.1", "::ffff:192.0.2.1")]:
        limiter.spend(first, now=0)
        with pytest.raises(Refusal, match="in 15 s"):
            limiter.spend(second, now=45)
        limiter.spend(second, now=61)

    monkeypatch.setattr(rates, "_MOST_CLIENTS", 2)
    limiter.spend("192.0.2.2", now=61)
    limiter.spend("2001:db8::1", now=61)  # which was forgotten to make room


def test_a_full_queue_turns_away_at_once_and_those_in_it_are_answered(tmp_path):
    with stand_in_service(tmp_path, queue=2) as client, ThreadPoolExecutor(4) as threads:
        held = threads.submit(status_of, client, b"hold")
        wait_for((tmp_path / "holding").exists)
        others = as_completed([threads.submit(status_of, client) for _ in range(3)])
        assert next(others).result() == 503
        with begun_upload(client, MIB) as connection:
            assert status_on(connection) == 503
        assert client.get("/health").status_code == 200
        (tmp_path / "release").touch()
        assert [each.result() for each in (held, *others)] == [200, 200, 200]


def test_nobody_waits_for_a_worker_without_end(tmp_path):
    with stand_in_service(tmp_path, wait=0.5) as client, ThreadPoolExecutor(1) as threads:
        held = threads.submit(status_of, client, b"hold")
        wait_for((tmp_path / "holding").exists)
        assert status_of(client) == 503
        (tmp_path / "release").touch()
        assert held.result() == 200


def test_slow_uploads_take_no_place_in_the_queue_and_run_out_of_time(tmp_path):
    with stand_in_service(tmp_path, queue=1, upload_seconds=1) as client, ExitStack() as stack:
        slow = [stack.enter_context(begun_upload(client, 9, b"a")) for _ in range(3)]
        assert status_of(client) == 200
        assert list(map(status_on, slow)) == [408, 408, 408]


def test_the_bytes_in_hand_are_bounded_and_given_back(tmp_path, monkeypatch):
    monkeypatch.setattr(intake, "_FILES_HELD", 1)
    with stand_in_service(tmp_path, max_mib=1, rate=10**6) as client:
        with ThreadPoolExecutor(1) as threads:
            threads.submit(status_of, client, b"hold")
            wait_for((tmp_path / "holding").exists)
            assert status_of(client, bytes(MIB)) == 503
            (tmp_path / "release").touch()
        begun_upload(client, MIB, bytes(MIB // 2)).close()
        wait_for(lambda: status_of(client, bytes(MIB)) == 200)


@pytest.mark.parametrize(("data", "words"), [(b"crash", "stopped the"), (b"hold", "took over")])
def test_a_file_that_kills_or_hangs_its_worker_harms_no_other(tmp_path, data, words):
    with stand_in_service(tmp_path, deadline=2) as client, ThreadPoolExecutor(4) as threads:
        sent = (b"before", data, b"behind", b"last")
        answers = list(threads.map(lambda each: client.post("/detect", content=each), sent))
        assert [answer.status_code for answer in answers] == [200, 422, 200, 200]
        assert words in answers[1].json()["detail"]
        assert client.get("/health").status_code == 200


def test_health_fails_while_no_worker_can_be_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "_RETRY_SECONDS", 0.05)
    with stand_in_service(tmp_path) as client:
        (tmp_path / "broken").touch()
        os.kill(int((tmp_path / "workers").read_text()), signal.SIGKILL)
        wait_for(lambda: client.get("/health").status_code == 503)
        assert status_of(client) == 503
        (tmp_path / "broken").unlink()
        wait_for(lambda: client.get("/health").status_code == 200)
        assert status_of(client) == 200


def test_a_detector_that_does_not_load_stops_the_start(tmp_path):
    (tmp_path / "broken").touch()
    with pytest.raises(InputError, match="model is gone"), stand_in_service(tmp_path):
        pass


def test_a_failure_is_logged_without_the_upload_and_told_without_its_cause(tmp_path):
    """In a process of its own, so that the workers' standard error can be read."""
    program = """if True:
        import pathlib
        from tests.support.service import stand_in_service
        with stand_in_service(pathlib.Path(input())) as client:
            for data in (b"bug in a " + b"private picture", b"outage", b"fine"):
                answer = client.post("/detect", content=data)
                print(answer.status_code, answer.text)
    """
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, input=str(tmp_path), capture_output=True, text=True, check=True)
    assert [line[:3] for line in done.stdout.splitlines()] == ["500", "503", "200"]
    assert "ValueError" in done.stderr and "bucket is down" in done.stderr
    assert "private" not in done.stderr + done.stdout and "bucket" not in done.stdout
