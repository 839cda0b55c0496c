import re

import pytest

from prcwm.cli.main import main
from prcwm.data.images import decode_image


@pytest.mark.slow  # CI runs `make demo` itself
def test_the_demo_runs_and_runs_again(local_ray, tmp_path, capsys):
    for _ in range(2):
        assert main(["demo", "--output", str(tmp_path / "new folder")]) == 0
        shown = capsys.readouterr().out
        assert shown.count("WATERMARKED") == shown.count("no watermark found") == 8
        assert shown.count("message 'asset 4', original 'sea'") == 2
        assert re.search(r"crop.jpg +same picture as 'desert'.*\nforgery.jpg +different", shown)
    sizes = [decode_image(path.read_bytes()).size for path in tmp_path.glob("*/pictures/*")]
    assert sizes == [(512, 512)] * 16


def test_a_folder_with_other_files_is_left_alone(tmp_path, capsys):
    (tmp_path / "prompts.csv").write_text("mine")
    assert main(["demo", "--output", str(tmp_path)]) == 2
    assert "new or empty folder" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
