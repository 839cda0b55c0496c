"""Every script in jobs/, at its smallest, under `ray job submit` on the loopback cluster."""

import shutil

import pytest

from tests.support.cluster import finished
from tests.support.local_ray import ROOT
from tests.support.marked import KEY, marked_pngs

pytestmark = pytest.mark.slow
# Each one's arguments, and words of its log or the file that it writes.
SCRIPTS = {
    "generate": ("{in}/p.txt {out} --key {in}/key --model demo --steps 2", "2 rows in"),
    "scan": ("{in}/images {out} --key {in}/key --model demo --effort fast", "2 of 2 images"),
    "calibrate": ("{in}/p.txt {out} --model demo --train-steps 2", "ρ on held-out images"),
    "evaluate": ("{in}/p.txt {out} --model demo --preset quick --attacks flip", "spread-spectrum"),
    "train_demo_model": (
        "{data}/prompts/PartiPrompts.tsv {out}/work {out}/model "
        "--text-steps 2 --vae-steps 2 --unet-steps 2",
        "model/model_index.json",
    ),
    "train_family_readers": ("{data} {out} {out} qwen-image --steps 2", "qwen-image.safetensors"),
    "train_flux2_reader": ("{data} {out} --steps 2", "flux2.safetensors"),
    "train_sd21_reader": ("{data} {out}/sd2.1.safetensors --steps 2", "sd2.1.safetensors"),
    "train_stand_ins": ("{out}/work {out} --pictures 2 --steps 2", "stable-signature.safetensors"),
    "train_small_vae": ("{in}/images --steps 2 --images 2", "prc: TPR"),
}


def test_every_script_is_listed():
    files = [*ROOT.glob("jobs/*.py"), *ROOT.glob("jobs/recipes/*.py")]
    assert {file.stem for file in files} - {"__init__"} == set(SCRIPTS)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    KEY.save(folder / "key")
    (folder / "p.txt").write_text("hills\nthe sea\n")
    (folder / "images").mkdir()
    for number, data in enumerate(marked_pngs()):
        (folder / "images" / f"{number}.png").write_bytes(data)
    return folder


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_script_runs(cluster, shared_data, inputs, tmp_path, script):
    (arguments, expected), output = SCRIPTS[script], tmp_path / "out"
    if script == "train_family_readers":  # the reader that this one starts from
        (output / "flux").mkdir(parents=True)
        flux = ROOT / "prcwm/models/weights/readers/flux.safetensors"
        shutil.copy(flux, output / "flux/_reader.safetensors")
    places = {"in": inputs, "out": output, "data": shared_data}
    command = [word.format_map(places) for word in arguments.split()]
    log = finished(
        *("job", "submit", "--working-dir", ROOT, "--", "python", "-m", f"jobs.{script}", *command),
        module="ray.scripts.scripts",
        log=tmp_path / "log",
        environment=cluster.environment,
    )
    assert expected in log.partition("Tailing logs")[2] or (output / expected).exists(), log
