import pytest

import prcwm
from prcwm.cli.main import build_parser, main


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        ("generate in out", "--key"),
        ("generate in out", "--model"),
        ("calibrate in out", "--model"),
        ("evaluate in out", "--model"),
        ("evaluate in out", "--reader"),
        ("doctor", "--key"),
        ("doctor", "--model"),
        ("submit --address http://127.0.0.1:1 -- generate /in /out", "--key"),
    ],
)
def test_a_flag_that_a_scan_takes_several_of_is_not_overwritten(command, flag, capsys):
    assert main([*command.split(), flag, "/a", f"{flag}=/b"]) == 2
    assert f"takes one {flag}, and was given /a and /b" in capsys.readouterr().err


def test_the_same_value_twice_and_other_flags_stay_as_they_were():
    words = "generate in out --key k --key k --steps 4 --steps 8"
    parsed = build_parser().parse_args(words.split())
    assert (parsed.key, parsed.steps) == ("k", "8")


def test_python_refuses_several_keys_too():
    with pytest.raises(prcwm.InputError, match="one key"):
        prcwm.generate("in", "out", ["a", "b"])
