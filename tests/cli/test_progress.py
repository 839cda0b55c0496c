import logging
import sys
from types import SimpleNamespace

from prcwm.cli import progress


def lines_for(updates, total, capsys, monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with progress.showing_progress("images") as update:
        for clock.now, done in updates:
            update(done, total)
    return capsys.readouterr().err.splitlines()


def test_plain_lines_are_few_and_leave_start_up_out_of_the_rate(capsys, monkeypatch):
    updates = [(0, 200), (60, 200), (61, 210), (70, 300), (71, 310), (131, 910), (140, 1000)]
    assert lines_for(updates, 1000, capsys, monkeypatch) == [
        "210 of 1,000 images (21%)",
        "310 of 1,000 images (31%)",
        "910 of 1,000 images (91%), 10.0 a second, 9 s left",
        "1,000 of 1,000 images (100%), 10.0 a second, 0 s left",
    ]


def test_two_workers_that_finish_together_give_no_rate_at_first(capsys, monkeypatch):
    updates = [(0, 0), (1000, 5), (1010, 10), (2005, 15)]
    assert lines_for(updates, 30, capsys, monkeypatch) == [
        "5 of 30 images (16%)",
        "10 of 30 images (33%)",
        "15 of 30 images (50%), 100.5 s each, 25.1 min left",
    ]


def test_a_terminal_gets_a_bar_that_a_rows_name_cannot_steer(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.showing_progress("images") as update:
        update(2, 8)
        logging.getLogger("prcwm.engine").warning("row \x1b[2J")
        update(8, 8)
    shown = capsys.readouterr().err
    assert "100%|" in shown and " images/s" in shown
    assert "row \\x1b[2J" in shown and "\x1b[2J" not in shown
