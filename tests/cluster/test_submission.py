"""Jobs through the Jobs API, on a head and two nodes with a logical GPU each."""

import base64
import json
import signal
from urllib.request import Request, urlopen

import pytest

from cluster.s3_server import BUCKET
from prcwm.data.locations import Location
from prcwm.engine.session import environment
from tests.support.cluster import finished, started
from tests.support.local_ray import ROOT
from tests.support.marked import KEY, STEPS
from tests.support.pictures import png
from tests.support.stages import read_rows, wait_until

pytestmark = pytest.mark.slow
HOME = Location.parse(f"s3://{BUCKET}/submitted")
GENERATE = ("generate", HOME / "p.csv", HOME / "images", "--key", HOME / "key", "--model", "demo")
MESSAGES = [f"asset {n}" for n in range(16)]


@pytest.fixture(scope="module", autouse=True)
def client(cluster):
    """A token file is all that `submit` needs."""
    with environment({k: v for k, v in cluster.environment.items() if k != "RAY_AUTH_MODE"}):
        KEY.save(HOME / "key")
        rows = ["prompt,message", *(f"a green meadow,{message}" for message in MESSAGES)]
        (HOME / "p.csv").write_bytes("\n".join(rows).encode())
        yield


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    return tmp_path_factory.mktemp("logs")


@pytest.fixture(scope="module")
def loads(client, logs, tmp_path_factory):
    """Runs generate, and gives what each loading of the model saw."""
    notes = tmp_path_factory.mktemp("spy")
    spy = ("--env", f"PYTHONPATH={ROOT}/tests/support/spy", "--env", f"SPY_FOLDER={notes}")
    look = ("--steps", STEPS, "--shard-size", 2)
    finished("submit", *spy, "--", *GENERATE, *look, log=logs / "generate")
    return [json.loads(note.read_text()) for note in notes.iterdir()]


@pytest.fixture(scope="module")
def scanned(loads, logs, tmp_path_factory):
    """With the key as a mounted secret, and from a script under plain `ray job submit`."""
    KEY.save(key := tmp_path_factory.mktemp("mounted") / "key")
    script = ("python", "-m", "jobs.scan", HOME / "images", HOME / "scan", "--key", key)
    return finished(
        *("job", "submit", "--working-dir", ROOT, "--", *script, "--model", "demo"),
        module="ray.scripts.scripts",
        log=logs / "scan",
        environment={"RAY_AUTH_MODE": "token"},
    )


def ask(cluster, path):
    token = (cluster.folder / "token").read_text()
    url = cluster.environment["RAY_API_SERVER_ADDRESS"] + path
    with urlopen(Request(url, headers={"Authorization": f"Bearer {token}"})) as reply:
        return reply.read()


def test_each_actor_has_a_gpu_of_its_own_and_loads_the_shipped_model_once(loads, logs):
    assert len(loads) == len({load["node"] for load in loads}) == 2
    assert {load["gpus"] for load in loads} == {"0"}
    assert all("py_modules" in load["package"] for load in loads)
    log = (logs / "generate").read_text()
    assert "2 worker(s) with 1 GPU" in log and log.count(f"Done: {HOME}/images") == 1


def test_a_plain_ray_job_reads_back_every_message(scanned):
    assert "16 of 16 images are watermarked" in scanned
    assert [row["message_text"] for row in read_rows(HOME / "scan")] == MESSAGES


def test_a_submitted_trace_finds_every_original(scanned, logs):
    job = ("trace", HOME / "scan", HOME / "images", HOME / "traced")
    finished("submit", "--", *job, log=logs / "trace")
    rows = read_rows(HOME / "traced")
    assert [(row["match"], row["origin_id"]) for row in rows] == [("same", r["id"]) for r in rows]
    assert len(rows) == len(MESSAGES)


def test_the_doctor_examines_every_node(loads, logs):
    places = ("--key", HOME / "key", "--input", HOME / "images", "--output", HOME / "checked")
    log = finished("submit", "--", "doctor", "--model", "demo", *places, log=logs / "doctor")
    assert (log.count("  ok  "), log.count("read its message")) == (3 * 7, 2)


def test_a_worker_whose_gpu_does_not_work_fails_the_job(logs):
    job = ("generate", HOME / "p.csv", HOME / "no-gpu", *GENERATE[3:], "--workers", 1)
    log = finished("submit", "--env=PRCWM_LOGICAL_GPUS=", "--", *job, log=logs / "gpu", status=1)
    assert "was given a GPU, and cannot use it" in log


@pytest.mark.parametrize(
    "job",
    [
        ("calibrate", HOME / "p.csv", HOME / "reader", "--train-steps", 2),
        ("evaluate", HOME / "p.csv", HOME / "study", "--schemes", "tree-ring", "--attacks", "flip"),
    ],
    ids=lambda job: job[0],
)
def test_the_other_jobs_run_under_submit(job, logs):
    small = ("--model", "demo", "--steps", 2, "--limit", 2, "--workers", 1)
    assert f"Done: {job[2]}" in finished("submit", "--", *job, *small, log=logs / job[0])


def test_the_jobs_exit_status_and_words_come_back(loads, logs):
    log = finished("submit", "--", *GENERATE, "--steps", 3, log=logs / "refused", status=2)
    assert f"steps was {STEPS} and is now 3" in log


@pytest.mark.parametrize("token", [None, "wrong"])
def test_no_job_starts_without_the_token(token, tmp_path):
    without = {"RAY_AUTH_TOKEN_PATH": None, "RAY_AUTH_TOKEN": token, "HOME": str(tmp_path)}
    log = finished("submit", "--", *GENERATE, log=tmp_path / "log", status=1, environment=without)
    assert "needs the cluster's token" in log


def test_workers_without_a_place_are_reported_and_sigterm_stops_the_job(cluster, logs):
    job = ("generate", HOME / "p.csv", HOME / "big", *GENERATE[3:], "--cpus-per-worker", 9)
    lack = "each needs 1 GPU and 9 CPU, and the cluster has 2 GPU and 2 CPU"
    log = finished("submit", "--", *job, "--resource-wait", 2, log=logs / "big", status=1)
    assert f"no worker found a place in 2 s: {lack}" in log
    with started("submit", "--", *job[:2], HOME / "waits", *job[3:], log=logs / "waits") as submit:
        wait_until(lambda: f"wait for a place: {lack}" in (logs / "waits").read_text(), submit)
        submit.send_signal(signal.SIGTERM)
        assert submit.wait(120) == 1
    assert "again to resume" in (logs / "waits").read_text()
    wait_until(lambda: "STOPPED" in {j["status"] for j in json.loads(ask(cluster, "/api/jobs/"))})


def test_the_secret_is_in_no_log_manifest_output_or_reply(cluster, scanned, logs):
    secret = bytes.fromhex(json.loads((HOME / "key").read_bytes())["secret"])
    forms = [
        secret,
        secret.hex().encode(),
        secret.hex().upper().encode(),
        repr(secret)[2:-1].encode(),
    ]
    forms += [base64.b64encode(secret[skip:])[:36] for skip in range(3)]  # at any alignment

    texts = {str(entry.location): entry.location.read_bytes() for entry in HOME.walk()}
    files = [*logs.iterdir(), *cluster.folder.glob("*.log"), *cluster.folder.glob("*/*/logs/**/*")]
    texts |= {str(file): file.read_bytes() for file in files if file.is_file()}
    jobs = json.loads(ask(cluster, "/api/jobs/"))
    paths = [f"/api/jobs/{job['submission_id']}/logs" for job in jobs if job["submission_id"]]
    paths += [f"/api/v0/{kind}?detail=1&limit=9999" for kind in ("actors", "tasks", "runtime_envs")]
    texts |= {path: ask(cluster, path) for path in ("/api/jobs/", *paths)}
    texts |= {name: repr(read_rows(HOME / name)).encode() for name in ("images", "scan")}

    assert len(paths) >= 5 and any("/worker-" in name for name in texts)
    holders = [name for name, text in texts.items() if any(form in text for form in forms)]
    assert holders == [str(HOME / "key")]


@pytest.mark.parametrize("unseen", ["images", "output"])
def test_a_path_that_a_node_cannot_see_is_reported_at_the_start(blind_spot, unseen, tmp_path):
    places = {"images": tmp_path / "in", "output": tmp_path / "out", unseen: blind_spot / unseen}
    (Location.parse(places["images"]) / "a.png").write_bytes(png())
    job = ("scan", *places.values(), "--key", HOME / "key", "--effort", "fast")
    log = finished("submit", "--", *job, log=tmp_path / "log", status=2)
    assert f"cannot see {places[unseen]}" in log
    assert not list(places["output"].glob("*"))
