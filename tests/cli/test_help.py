import re
import shlex

import pytest

from prcwm.cli.main import build_parser

COMMANDS = [
    *("calibrate", "demo", "detect", "doctor", "evaluate", "export", "generate", "report"),
    *("key new", "key show", "key import", "scan", "status", "submit", "trace"),
    *("certificate", "serve"),
]
MOST_MAIN_OPTIONS = 6


@pytest.mark.parametrize("command", COMMANDS)
def test_help_begins_with_a_valid_example_and_a_few_options(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([*command.split(), "--help"])
    sections = dict(re.findall(r"^(\w+):\n(.*?)(?:\n\n|\Z)", capsys.readouterr().out, re.M | re.S))

    for example in sections["example"].replace("\\\n", "").splitlines():
        assert example.startswith(f"  prcwm {command}")
        build_parser().parse_args(shlex.split(example)[1:])
    assert len(re.findall("^  --", sections["options"], re.M)) <= MOST_MAIN_OPTIONS
