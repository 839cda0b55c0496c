from prcwm.cli.main import main
from tests.support.marked import KEY
from tests.support.pictures import png


def lines(capsys):
    """By check: whether it passed, and its words."""
    rows = [line.split("  ", 1)[1] for line in capsys.readouterr().out.splitlines()]
    return {row[6:16].strip(): (row.startswith("ok"), row[18:]) for row in rows}


def test_a_healthy_machine_passes_every_check_and_keeps_no_file(tmp_path, capsys):
    KEY.save(tmp_path / "key")
    (tmp_path / "a.png").write_bytes(png())
    places = {"key": "key", "input": "*.png", "output": "out"}
    flags = [f"--{name}={tmp_path / place}" for name, place in places.items()]
    assert main(["doctor", "--model", "demo", "--steps", "4", *flags]) == 0
    found = lines(capsys)
    assert list(found) == ["cuda", "versions", "key", "model", "input", "output", "round trip"]
    assert found["key"][1] == f"{KEY.id}, paper code"
    assert found["round trip"][1].endswith("read its message")
    assert not list((tmp_path / "out").iterdir())


def test_each_fault_has_its_own_line_with_the_fix(tmp_path, capsys):
    (tmp_path / "list.txt").write_text("lost.png\n")
    places = {"key": "none", "input": "list.txt", "output": "list.txt/out"}
    assert main(["doctor", *(f"--{name}={tmp_path / p}" for name, p in places.items())]) == 1
    failed = {name: words for name, (passed, words) in lines(capsys).items() if not passed}
    assert list(failed) == ["key", "model", "input", "output", "round trip"]
    assert "HF_TOKEN" in failed["model"] and "Check the mount" in failed["input"]
