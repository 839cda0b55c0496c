"""What `submit` refuses before it sends anything. tests/cluster has it on a cluster."""

import socket

import pytest

from prcwm.cli.main import main
from prcwm.engine.submission import _Log

SCAN = ["scan", "s3://b/in", "s3://b/out", "--key", "s3://b/key"]


@pytest.fixture
def nobody(monkeypatch):
    """The URL of a port that this test holds, and on which nothing listens."""
    monkeypatch.setenv("RAY_AUTH_MODE", "token")
    monkeypatch.setenv("RAY_AUTH_TOKEN", "any")
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--", "status", "s3://b/out"], "comes a job"),
        (["--", *SCAN, "--key", "hunter2"], "never sent"),
        (["--", "generate", "s3://b/p", "s3://b/o", "--key", "hunter2"], "never sent"),
        (["--", "scan", "photos", *SCAN[2:]], "'photos' is relative"),
        (["--", *SCAN, "--model", "./mine"], "'./mine' is relative"),
        (["--env", "AWS_SECRET_ACCESS_KEY=hunter2", "--", *SCAN], "looks like a credential"),
        (["--env", "HF_TOKEN=hunter2", "--", *SCAN], "looks like a credential"),
        (["--env", "AZURE_STORAGE_KEY=hunter2", "--", *SCAN], "looks like a credential"),
        (["--env", "AZURE_STORAGE_SAS_TOKEN=hunter2", "--", *SCAN], "looks like a credential"),
        (["--env", "AZURE_STORAGE_CONNECTION_STRING=hunter2", "--", *SCAN], "a credential"),
        (["--env", "AZURE_STORAGE_SERVICE_ENDPOINT=x?sig=hunter2", "--", *SCAN], "a credential"),
        (["--env", "hunter2", "--", *SCAN], "NAME=VALUE"),
    ],
)
def test_what_would_fail_or_leak_there_is_refused_here(nobody, arguments, words, capsys):
    assert main(["submit", "--address", nobody, *arguments]) == 2
    error = capsys.readouterr().err
    assert words in error and "hunter2" not in error


@pytest.mark.parametrize(
    "job",
    [
        SCAN,
        ["generate", "s3://b/p", "/mnt/out", "--no-watermark"],
        ["trace", "gs://b/verdicts", "az://c/images", "gs://b/o"],
        ["doctor", "--key", "az://c/key", "--model", "gs://b/model.safetensors"],
        ["calibrate", "s3://b/p", "s3://b/o"],
        ["evaluate", "s3://b/p", "s3://b/o"],
    ],
    ids=lambda job: job[0],
)
def test_each_job_goes_to_the_address_given(nobody, job, capsys, monkeypatch):
    monkeypatch.setenv("RAY_API_SERVER_ADDRESS", f"{nobody}/elsewhere")
    assert main(["submit", "--address", nobody, "--", *job]) == 1
    error = capsys.readouterr().err
    assert f"cannot use the Jobs API at {nobody}" in error and "elsewhere" not in error


def test_an_address_must_be_a_url(nobody, capsys):
    assert main(["submit", "--address", nobody.removeprefix("http://"), "--", *SCAN]) == 2
    assert "dashboard's URL" in capsys.readouterr().err


def test_a_token_file_that_is_not_there_is_named(nobody, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("RAY_AUTH_TOKEN_PATH", str(tmp_path / "token"))
    assert main(["submit", "--address", nobody, "--", *SCAN]) == 2
    assert f"cannot read {tmp_path}/token" in capsys.readouterr().err


def test_a_log_that_is_sent_again_after_a_break_is_shown_once():
    shown = []
    log = _Log(shown.append)
    for connection in (["ab", "c"], ["a"], ["ab", "cde", "f"]):
        log.restart()
        for text in connection:
            log.feed(text)
    assert "".join(shown) == "abcdef"
