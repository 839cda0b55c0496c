from types import SimpleNamespace

import pytest

from prcwm.engine.attempts import Attempt
from prcwm.errors import JobError
from tests.support.stages import numbers


def play(attempt, is_fatal, told=None):
    """Drive an attempt as the dispatcher does, until it gets through. Returns the workers lost."""
    for lost in range(999):
        while attempt.probing is not None and not is_fatal([attempt.suspect], 1):
            attempt.next_suspect()
        kept = [item for n, item in enumerate(attempt.items) if n not in attempt.blamed]
        if attempt.probing is None and not is_fatal(kept, attempt.batch_size(8)):
            return lost
        (told or attempt).lost_worker("crash: died")
    raise AssertionError("it never ends")


@pytest.mark.parametrize("poison", [{0}, {19}, {3, 4, 11}])
def test_exactly_the_poison_rows_are_blamed(poison):
    attempt = Attempt(0, numbers(20))
    lost = play(attempt, lambda items, _: any(i and int(i.id) in poison for i in items))
    assert set(attempt.blamed) == poison
    assert lost == 2 + 2 * len(poison)


def test_a_row_that_takes_its_node_down_is_blamed_in_the_end():
    attempt = Attempt(0, numbers(4))
    stand_in = SimpleNamespace(lost_worker=lambda _: attempt.lost_node())
    lost = play(attempt, lambda items, _: any(i and i.id == "2" for i in items), stand_in)
    assert (lost, attempt.blamed) == (6, {2: "crash: the worker's whole node went down"})


def test_bad_luck_blames_nobody():
    luck = iter([True, True, False, False, True])  # twice the shard, then once its second row
    attempt = Attempt(0, numbers(4))
    assert play(attempt, lambda *_: next(luck, False)) == 3
    assert not attempt.blamed


def test_a_worker_killed_for_its_memory_gets_smaller_batches():
    attempt = Attempt(0, numbers(20))
    play(attempt, lambda _, batch: batch > 2)
    assert (attempt.batch_size(8), attempt.blamed) == (2, {})


@pytest.mark.parametrize(
    ("is_fatal", "words"),
    [
        (lambda *_: True, "even on a harmless input"),
        (lambda items, _: any(items), "one row after another"),
        (lambda items, _: len(items) > 1, "lost 8 workers"),
    ],
)
def test_a_broken_stage_fails_the_job_and_not_its_rows(is_fatal, words):
    with pytest.raises(JobError, match=words):
        play(Attempt(0, numbers(20)), is_fatal)
