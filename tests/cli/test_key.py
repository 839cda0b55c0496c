import json

import pytest

from prcwm.cli.main import main
from prcwm.prc.key import Key
from tests.support.stores import CLOUDS, on


@pytest.fixture
def key_command(capsys):
    def run(*arguments):
        return main(["key", *map(str, arguments)]), *capsys.readouterr()

    return run


def test_new_and_show_print_the_parameters_and_never_the_secret(key_command, tmp_path):
    path = tmp_path / "a.key"
    made = key_command("new", path, "--message-bits", 64, "--fpr", 1e-6, "--sparsity", 4)
    shown, as_json = key_command("show", path), key_command("show", path, "--json")
    stored = json.loads(path.read_text())
    for status, out, err in (made, shown, as_json):
        assert (status, err) == (0, "")
        assert stored["id"] in out
        assert stored["secret"][:12] not in out
    parameters = {"message_bits": 64, "fpr": 1e-6, "sparsity": 4, "only_length": None}
    assert json.loads(as_json[1]) == {"id": stored["id"], "code": "paper", **parameters}


def test_new_makes_a_robust_key_of_format_2(key_command, tmp_path):
    status, out, _ = key_command("new", tmp_path / "a.key", "--code", "robust")
    stored = json.loads((tmp_path / "a.key").read_text())
    assert (status, stored["version"], stored["message_bits"]) == (0, 2, 64)
    assert "robust" in out and "sparsity" not in out


def test_new_never_overwrites(key_command, tmp_path):
    key_command("new", tmp_path / "a.key")
    before = (tmp_path / "a.key").read_bytes()
    status, out, err = key_command("new", tmp_path / "a.key")
    assert (status, out, (tmp_path / "a.key").read_bytes()) == (2, "", before)
    assert "a.key exists" in err


def test_new_refuses_what_cannot_work_and_says_what_would(key_command, tmp_path):
    arguments = "new", tmp_path / "a.key", "--message-bits", 4096
    status, _, err = key_command(*arguments)
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert "sparsity 5, or a latent of 65536" in err
    assert key_command(*arguments, "--latent-size", 65536)[0] == 0


def test_new_warns_at_sparsity_2(key_command, tmp_path):
    status, _, err = key_command("new", tmp_path / "a.key", "--sparsity", 2)
    assert status == 0
    assert "warning: at sparsity 2" in err


def test_import_converts_and_warns_of_weak_rows(key_command, tmp_path, shared_data):
    pickled = shared_data / "sd21" / "reference_key.pkl"
    status, out, err = key_command("import", pickled, tmp_path / "a.key")
    assert status == 0
    assert Key.load(tmp_path / "a.key").id in out
    assert "15 repeated or zero generator rows" in err


@on(*CLOUDS)
def test_a_key_lives_in_a_bucket_too(key_command, store):
    url = f"{store}/keys/a.key"
    status, out, _ = key_command("new", url)
    assert status == 0
    assert key_command("new", url)[0] == 2
    assert Key.load(url).id in out
