import pickle

import numpy as np
import pytest
from safetensors.numpy import save

from prcwm.errors import ModelError
from prcwm.models.registry import SD21, SHIPPED, resolve_model
from tests.support.models import DEMO, WEIGHTS, another_model, copy_of_demo, edit_json
from tests.support.stores import CLOUDS, on


@pytest.mark.parametrize(
    ("name", "repository", "revision"),
    [
        ("sd2.1", SD21, None),
        ("sd2.1@abc", SD21, "abc"),
        ("flux@abc", "black-forest-labs/FLUX.1-dev", "abc"),
        ("owner/model-1.5", "owner/model-1.5", None),
        ("owner/model@refs/pr/1", "owner/model", "refs/pr/1"),
    ],
)
def test_hub_names(name, repository, revision):
    model = resolve_model(name)
    assert (model.repository, model.revision) == (repository, revision)


def test_a_folder_wins_over_a_hub_id_of_the_same_spelling(tmp_path, monkeypatch):
    copy_of_demo(tmp_path / "owner" / "model")
    monkeypatch.chdir(tmp_path)
    assert resolve_model("owner/model").fetch() == tmp_path / "owner" / "model"


@pytest.mark.parametrize("name", ["sd21", "./nowhere", "/no/such/folder", "a/b/c"])
def test_an_unknown_name_lists_what_is_taken(name):
    with pytest.raises(ModelError, match=r"takes sd2\.1, sdxl, .*demo, a hub id"):
        resolve_model(name)


def test_a_fingerprint_follows_the_content_and_not_the_place(tmp_path):
    demo = resolve_model("demo").identity
    assert resolve_model(copy_of_demo(tmp_path / "copy")).identity == demo
    assert resolve_model(another_model(tmp_path / "other")).identity != demo


def test_a_model_that_changed_since_it_was_pinned_is_refused(tmp_path):
    folder = copy_of_demo(tmp_path / "model")
    pinned = resolve_model(folder).pinned()
    edit_json(folder / "scheduler" / "scheduler_config.json", beta_end=0.02)
    with pytest.raises(ModelError, match="changed after the job began"):
        pinned.fetch()


def test_the_demo_model_travels_by_name():
    assert str(DEMO).encode() not in pickle.dumps(resolve_model("demo").pinned())


def test_pickled_weights_are_never_read(tmp_path):
    weights = copy_of_demo(tmp_path / "model") / "unet" / WEIGHTS
    weights.rename(weights.with_suffix(".bin"))
    with pytest.raises(ModelError, match="can run code"):
        resolve_model(tmp_path / "model").pinned()


def test_another_kind_of_pipeline_is_named(tmp_path):
    folder = copy_of_demo(tmp_path / "model")
    edit_json(folder / "model_index.json", _class_name="KolorsPipeline")
    with pytest.raises(ModelError, match=r"KolorsPipeline.*sample_latent"):
        resolve_model(folder).pinned()


def test_a_folder_of_images_does_not_hide_a_short_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "flux").mkdir()
    copy_of_demo(tmp_path / "sdxl")
    assert resolve_model("flux").repository
    assert resolve_model("sdxl").fetch() == tmp_path / "sdxl"


@on(*CLOUDS)
def test_a_model_in_a_bucket_is_copied_once(store, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    files = [path.relative_to(DEMO).as_posix() for path in DEMO.rglob("*.*")]
    for name in [*files, "unet/huge.ckpt"]:
        (store / name).write_bytes((DEMO / name).read_bytes() if name in files else b"unused")
    model = resolve_model(str(store)).pinned()
    copy = model.fetch()
    assert resolve_model(copy).identity == model.identity == resolve_model("demo").identity
    assert not (copy / "unet/huge.ckpt").exists()
    (copy / "seen").touch()
    assert (model.fetch() / "seen").exists()


def test_shipped_weights_stay_small():
    assert sum(path.stat().st_size for path in DEMO.rglob("*.*")) <= 15e6
    sizes = [path.stat().st_size for path in SHIPPED.glob("readers/*")]
    assert len(sizes) == 7
    assert max(sizes) <= 2e6


def weights(name="model.diffusion_model.out.weight", values=2**15):
    return save({name: np.zeros(values, np.float32)})


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "damaged checkpoint: it has no safetensors header"),
        (b"<html>Sign in</html>", "damaged checkpoint: it has no safetensors header"),
        (b"version https://git-lfs.github.com/spec/v1\n", "damaged checkpoint: .* LFS pointer"),
        (weights().replace(b"offsets", b"offcuts"), "damaged checkpoint: its header cannot"),
        (weights()[:-1], "damaged checkpoint: .* its header promises"),
        (weights(values=1), "damaged checkpoint: .* only a stub"),
        (weights(), "holds no denoiser that prcwm knows"),
        (weights("lora_unet_out.lora_up.weight"), "is a LoRA.* as --lora"),
        ((SHIPPED / "readers/demo.safetensors").read_bytes(), "Give it as --reader"),
        (None, "does not exist"),
    ],
    ids=range(10),
)
def test_a_single_file_is_refused_as_what_it_is(tmp_path, monkeypatch, content, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models").mkdir()
    if content is not None:
        (tmp_path / "models/a.safetensors").write_bytes(content)
    with pytest.raises(ModelError, match=words):
        resolve_model("models/a.safetensors")  # which could be a hub id, too
