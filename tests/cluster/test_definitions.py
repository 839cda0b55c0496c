"""The definitions cannot be deployed from a test, but they can be held to the code."""

import json
import re
import shlex
import tomllib
from fnmatch import fnmatchcase
from importlib.resources import files
from urllib.parse import unquote, urlsplit

import jsonschema
import pytest
import ray
import yaml

from prcwm.cli.main import build_parser
from prcwm.data.locations import Location
from prcwm.engine.job import Needs
from prcwm.engine.options import RunOptions
from prcwm.engine.resources import choose_shape
from prcwm.engine.run import run_job
from tests.support.local_ray import ROOT
from tests.support.stages import toy_job

RAY_JOB = yaml.safe_load((ROOT / "cluster/rayjob.yaml").read_text())["spec"]
ENTRYPOINT = build_parser().parse_args(shlex.split(RAY_JOB["entrypoint"])[1:])
SSH_ARGUMENTS = ("log_prefix", "node_id", "provider", "process_runner", "use_internal_ip")
SSH_NAMES = {"cluster_name": "prcwm", "auth_config": {"ssh_user": "ubuntu"}}
# From the reference of ray.io/v1, as far as a job like this one has use for it.
_GROUP = {"rayStartParams": "dict", "template": "V1PodTemplateSpec"}
KUBERAY = {
    "RayJobSpec": {
        **dict.fromkeys(("entrypoint", "runtimeEnvYAML", "submissionMode"), "str"),
        **dict.fromkeys(
            ("backoffLimit", "ttlSecondsAfterFinished", "activeDeadlineSeconds"), "int"
        ),
        "shutdownAfterJobFinishes": "bool",
        "rayClusterSpec": "RayClusterSpec",
    },
    "RayClusterSpec": {
        "rayVersion": "str",
        "authOptions": "AuthOptions",
        "enableInTreeAutoscaling": "bool",
        "headGroupSpec": "HeadGroupSpec",
        "workerGroupSpecs": "list[WorkerGroupSpec]",
    },
    "AuthOptions": {"mode": "str", "secretName": "str"},
    "HeadGroupSpec": _GROUP,
    "WorkerGroupSpec": {
        **_GROUP,
        **dict.fromkeys(("replicas", "minReplicas", "maxReplicas"), "int"),
        "groupName": "str",
    },
}


def allows(role, action, key):
    statements = json.loads((ROOT / "cluster/bucket-policy.json").read_text())["Statement"]
    return any(
        f"arn:aws:iam::ACCOUNT:role/prcwm-{role}" in statement["Principal"]["AWS"]
        and f"s3:{action}" in statement["Action"]
        and any(fnmatchcase(f"arn:aws:s3:::BUCKET{key}", r) for r in statement["Resource"])
        for statement in statements
        if statement["Effect"] == "Allow"
    )


def test_the_ray_job_reads_its_key_from_a_secret_on_the_head():
    head = RAY_JOB["rayClusterSpec"]["headGroupSpec"]["template"]["spec"]
    (volume,), (mount,) = head["volumes"], head["containers"][0]["volumeMounts"]
    assert "secret" in volume and mount["name"] == volume["name"]
    assert ENTRYPOINT.keys == [f"{mount['mountPath']}/key"]


def test_the_ray_jobs_workers_fit_its_pods_and_its_ray_is_ours():
    group, _ = RAY_JOB["rayClusterSpec"]["workerGroupSpecs"]
    limits = group["template"]["spec"]["containers"][0]["resources"]["limits"]
    pods = [{"CPU": int(limits["cpu"]), "GPU": int(limits["nvidia.com/gpu"])}] * group[
        "maxReplicas"
    ]
    asked = {name: getattr(ENTRYPOINT, name) for name in ("gpus_per_worker", "cpus_per_worker")}
    shape = choose_shape(Needs(gpu=True), RunOptions(**asked), [], can_grow=True)
    assert shape.capacity(pods) == ENTRYPOINT.workers
    assert RAY_JOB["rayClusterSpec"]["rayVersion"] == ray.__version__


def test_the_aws_definition_meets_the_schema_of_ray_up():
    schema = json.loads((files("ray") / "autoscaler/ray-schema.json").read_text())
    definition = yaml.safe_load((ROOT / "cluster/aws.yaml").read_text())
    jsonschema.validate(definition, schema)
    assert definition["auth_mode"] == "token"


def image_variables():
    text = (ROOT / "cluster/Dockerfile").read_text().replace("\\\n", " ")
    return [word for line in text.splitlines() if line[:4] == "ENV " for word in line.split()[1:]]


@pytest.mark.parametrize("kind", ["head", "gpu", "cpu"])
def test_rays_own_runner_starts_a_container_with_the_tokens_and_the_gpus(kind):
    from ray.autoscaler._private.auth_token import AUTH_TOKEN_REMOTE_PATH
    from ray.autoscaler._private.command_runner import DockerCommandRunner
    from ray.autoscaler._private.util import prepare_config

    config = prepare_config(yaml.safe_load((ROOT / "cluster/aws.yaml").read_text()))
    answers = {
        "command -v": "/usr/bin/docker",
        ".Config.Env": json.dumps(image_variables()),
        ".Runtimes": "nvidia-container-runtime",
        "meminfo": "MemAvailable: 16000000 kB",
    }
    commands = []

    def on_the_host(command, **_):
        commands.append(command)
        return next((text for words, text in answers.items() if words in command), "").encode()

    docker = config["docker"] | config["available_node_types"][kind].get("docker", {})
    runner = DockerCommandRunner(docker, **dict.fromkeys(SSH_ARGUMENTS), **SSH_NAMES)
    runner.ssh_command_runner.run = on_the_host
    mounts = config["file_mounts"] | {AUTH_TOKEN_REMOTE_PATH: ""}
    runner.run_init(as_head=kind == "head", file_mounts=mounts, sync_run_yet=True)
    (start,) = [command for command in commands if "docker run" in command]
    assert ":/home/ray/.ray/auth_token" in start
    hub_folder = re.search(r"HF_TOKEN_PATH=(\S+)/token", start)[1]
    assert f":{hub_folder} " in start
    assert ("--gpus all" in start) == (kind == "gpu")
    registry = config["docker"]["image"].partition("/")[0]
    assert any(f"--password-stdin {registry}" in c for c in config["initialization_commands"])


def test_the_roles_have_what_a_first_launch_needs_and_the_actions_exist():
    from botocore.loaders import Loader

    def actions(name):
        statements = json.loads((ROOT / f"cluster/{name}-policy.json").read_text())["Statement"]
        return {action for statement in statements for action in statement["Action"]}

    assert {"iam:CreateServiceLinkedRole", "kms:CreateGrant"} <= actions("head")
    assert {"ecr:GetAuthorizationToken", "ecr:BatchGetImage", "kms:Decrypt"} <= actions("node")
    without_operation = {"iam:PassRole", "kms:ReEncryptFrom", "kms:ReEncryptTo"}
    loader = Loader()
    for action in (actions("head") | actions("node")) - without_operation:
        service, name = action.split(":")
        assert name in loader.load_service_model(service, "service-2")["operations"]


def unknown_fields(value, kind, path=""):
    """Against KubeRay's fields above, and for the pods against Kubernetes' own models."""
    from kubernetes.client import models

    if listed := re.fullmatch(r"[lL]ist\[(.*)]", kind):
        return [field for each in value for field in unknown_fields(each, listed[1], path)]
    if kind in KUBERAY:
        fields = KUBERAY[kind]
    elif model := getattr(models, kind, None):
        fields = {name: model.openapi_types[own] for own, name in model.attribute_map.items()}
    else:
        is_right = type(value).__name__ == kind or kind.lower().startswith(type(value).__name__)
        return [] if is_right or kind == "object" else [path]  # a port is a name or a number
    return [
        field
        for name, inner in value.items()
        for field in unknown_fields(inner, fields.get(name, "none"), f"{path}.{name}")
    ]


def test_the_ray_job_has_only_fields_that_exist():
    assert unknown_fields(RAY_JOB, "RayJobSpec") == []
    wrong = yaml.safe_load(yaml.safe_dump(RAY_JOB).replace("readOnly", "readonly"))
    assert len(unknown_fields(wrong | {"backoffLimit": "3"}, "RayJobSpec")) == 2


def test_rays_autoscaler_reads_the_ray_jobs_cluster():
    from ray.autoscaler._private.kuberay import autoscaling_config

    cluster = {"metadata": {"name": "a", "namespace": "b"}, "spec": RAY_JOB["rayClusterSpec"]}
    types = autoscaling_config._derive_autoscaling_config_from_ray_cr(cluster)
    head, gpu, cpu = (each["resources"] for each in types["available_node_types"].values())
    assert (head["CPU"], gpu["CPU"], gpu["GPU"]) == (0, 4, 1)
    assert (cpu["CPU"], cpu.get("GPU")) == (8, None)


def documented_gib(model):
    """The weights of a model, from the table of memory."""
    table = (ROOT / "docs/models.md").read_text().partition("## Memory")[2]
    return float(re.search(rf"^\| `{model}` \| ([\d.]+) ", table, re.MULTILINE)[1])


@pytest.mark.parametrize("model", ["sd3", "flux", "qwen-image", "z-image"])
def test_the_gpu_nodes_hold_the_documented_recipes(model):
    needed = documented_gib(model) + 4  # the process, and its images in hand
    pod = RAY_JOB["rayClusterSpec"]["workerGroupSpecs"][0]["template"]["spec"]["containers"][0]
    for resource in ("memory", "ephemeral-storage"):
        assert int(pod["resources"]["requests"][resource].removesuffix("Gi")) > needed
    assert "HF_TOKEN" in [variable["name"] for variable in pod["env"]]
    node = yaml.safe_load((ROOT / "cluster/aws.yaml").read_text())["available_node_types"]["gpu"]
    cores = 4 * int(re.fullmatch(r"g6\.(\d*)xlarge", node["node_config"]["InstanceType"])[1] or 1)
    assert node["resources"]["CPU"] == cores
    assert 4 * cores > needed  # a g6 has 4 GiB a core


def test_the_image_is_of_one_version_and_finds_the_driver_on_gke():
    names = ("Dockerfile", "aws.yaml", "rayjob.yaml")
    texts = [(ROOT / "cluster" / name).read_text() for name in names]
    assert len({re.search(r"/prcwm:([\d.]+)", text)[1] for text in texts}) == 1
    assert "LD_LIBRARY_PATH=/usr/local/nvidia/lib64" in image_variables()
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert set(re.search(r"/src\[(.*)]", texts[0])[1].split(",")) <= set(extras)


def test_the_dockerfile_copies_only_what_exists():
    lines = (ROOT / "cluster/Dockerfile").read_text().splitlines()
    sources = [word for line in lines if line.startswith("COPY") for word in line.split()[1:-1]]
    assert "prcwm" in sources
    assert [source for source in sources if not (ROOT / source).exists()] == []


@pytest.mark.parametrize("s3", ["rclone"], indirect=True)
def test_the_bucket_policy_allows_every_request_of_a_job(s3, proxy, local_ray):
    requests = set()
    proxy.fault = lambda method, path: requests.add((method, unquote(urlsplit(path).path)))
    run_job(toy_job(Location.parse(f"{s3.parent}/output/{s3.name}"), 4), RunOptions(workers=1))
    actions = {"GET": "GetObject", "HEAD": "GetObject", "PUT": "PutObject"}
    assert {method for method, _ in requests} == set(actions)
    for method, path in requests:
        key = path.removeprefix(f"/{s3.bucket}")
        assert allows("worker", actions[method] if key else "ListBucket", key), (method, path)


def test_the_bucket_policy_keeps_keys_from_workers_and_inputs_from_harm():
    assert allows("head", "GetObject", "/keys/a") and not allows("worker", "GetObject", "/keys/a")
    for role in ("head", "worker"):
        assert not allows(role, "PutObject", "/input/a")
        assert not allows(role, "DeleteObject", "/output/a/part-00000.parquet")


SERVICE = list(yaml.safe_load_all((ROOT / "cluster/serve.yaml").read_text()))


def test_the_services_definition_has_only_fields_that_exist():
    kinds = ("V1Deployment", "V1Service", "V2HorizontalPodAutoscaler")
    assert [unknown_fields(*pair) for pair in zip(SERVICE, kinds, strict=True)] == [[], [], []]


def test_the_services_command_fits_its_pod():
    deployment, service, _ = SERVICE
    pod = deployment["spec"]["template"]
    (container,) = pod["spec"]["containers"]
    parsed = build_parser().parse_args([*container["command"][1:], *container["args"]])
    assert parsed.keys == [f"{container['volumeMounts'][0]['mountPath']}/key"]
    assert parsed.workers == int(container["resources"]["limits"]["cpu"])
    assert (parsed.host, parsed.port) == ("0.0.0.0", container["ports"][0]["containerPort"])
    assert service["spec"]["selector"] == pod["metadata"]["labels"]
