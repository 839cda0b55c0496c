"""The main job on each store: generate, then scan against the originals. Each driver is killed."""

import json

import pytest

import prcwm
from prcwm.data.images import decode_image
from prcwm.engine.parts import list_parts
from prcwm.engine.status import read_status
from tests.support.cluster import finished, started
from tests.support.originals import blotches
from tests.support.pictures import saved
from tests.support.stages import read_rows, wait_until, waiting
from tests.support.stores import STORES, on

pytestmark = [pytest.mark.slow, pytest.mark.faults]
IDS = ["a", "b", "c"]


@pytest.fixture
def kill_and_resume(cluster, tmp_path):
    """Runs a job until its worker holds the row `last`, kills the driver, and runs it again."""
    access = {name: value for name, value in cluster.environment.items() if "RAY" in name}
    options = ("--address", f"127.0.0.1:{cluster.gcs_port}", "--workers", 1, "--shard-size", 1)

    def run(job, source, output, *more, last):
        (marks := tmp_path / job).mkdir()
        command = (job, source, output, *more, *options, "--batch-size", 1)
        process = {"log": marks / "log", "environment": access}
        faults = json.dumps({last: "wait"})
        with started(
            faults, marks, *command, module="tests.support.faulty_cli", **process
        ) as first:
            wait_until(lambda: waiting(marks) and list_parts(output), first)
            first.kill()
        assert not read_status(output).finished
        kept = {part: part.read_bytes() for part in list_parts(output).values()}

        assert "resumed" in finished(*command, **process)
        assert read_status(output).finished
        assert kept == {part: part.read_bytes() for part in kept}
        return read_rows(output)

    return run


@on(*STORES, "no conditions", "directory bucket")
def test_the_main_job_resumes_after_its_drivers_are_killed(kill_and_resume, store):
    """The nodes hold credentials only. They learn where the store is from the driver."""
    prcwm.Key.generate(code="indexed").save(key := store / "my.key")
    prompts = "".join(f"{name},a green meadow,for {name}\n" for name in IDS)
    (store / "prompts.csv").write_bytes(f"id,prompt,message\n{prompts}".encode())
    look = ("--model", "demo", "--steps", 10, "--width", 256, "--height", 256)
    made = kill_and_resume(
        "generate", store / "prompts.csv", store / "images", "--key", key, *look, last="c"
    )
    assert [row["id"] for row in made] == IDS

    uploads = {row["id"]: decode_image(row["image"]["bytes"]) for row in made}
    uploads["stranger"] = blotches(0, (256, 256))
    for name, picture in uploads.items():
        (store / f"uploads/{name}.jpg").write_bytes(saved(picture, "JPEG"))
    against = ("--key", key, "--originals", store / "ima*", "--effort", "fast")
    verdicts = kill_and_resume(
        "scan", store / "uploads/*.jpg", store / "verdicts", *against, last="stranger.jpg"
    )
    assert [(row["id"], row["origin_id"], row["message_text"]) for row in verdicts] == [
        *[(f"{name}.jpg", name, f"for {name}") for name in IDS],
        ("stranger.jpg", None, None),
    ]
    assert list((store / "images/__index").walk())
