"""Tasks that share a device, with arrays of a few shapes in place of images."""

import pickle
import threading
import time
from collections import Counter

import numpy as np
import pytest

from prcwm.errors import RowError
from prcwm.overlap import BATCHES_IN_HAND, Overlap, batched, holding


class Device:
    """Doubles arrays, and notes the shapes in each batch."""

    def __init__(self, fault=lambda arrays: None):
        self.batches, self.fault = [], fault

    def double(self, arrays):
        self.batches.append([len(array) for array in arrays])
        self.fault(arrays)
        return [2 * array for array in arrays]

    def task(self, length, value=1):
        (answer,) = batched(self.double, [np.full(length, value)])
        return int(answer[0])


@pytest.mark.parametrize("cores", [1, 3])
def test_mixed_shapes_fill_their_own_batches_and_answers_keep_their_order(cores):
    device = Device()
    answers = Overlap(4, cores).map(lambda n: device.task(1 + n % 5, n), range(200))
    assert answers == [2 * n for n in range(200)]
    assert Counter(map(tuple, device.batches)) == {(length,) * 4: 10 for length in range(1, 6)}


def test_tasks_of_many_steps_on_both_lanes_all_end():
    device = Device()

    def task(number):
        total = 0
        for step in range(number % 4):
            arrays = [np.full(1 + number * step % 37, number)] * (1 + number % 3)
            total += sum(a[0] for a in batched(device.double, arrays, is_brief=step != 1))
        return total

    expected = [2 * n * (n % 4) * (1 + n % 3) for n in range(300)]
    assert Overlap(2, cores=2).map(task, range(300)) == expected


def test_the_cpu_and_brief_work_go_on_during_a_long_batch():
    has_begun, has_gone_on = threading.Event(), threading.Event()

    def long(arrays):
        has_begun.set()
        assert has_gone_on.wait(60)
        return arrays

    def task(number):
        if number < 2:
            return batched(long, [np.ones(1)])
        assert has_begun.wait(60)
        batched(list, [np.ones(1)], is_brief=True)
        return has_gone_on.set()

    assert len(Overlap(2).map(task, range(3))) == 3


def test_no_more_tasks_compute_than_there_are_cores():
    device, computing, most = Device(), [], []

    def task(_):
        for _ in range(2):
            computing.append(None)
            time.sleep(0.001)
            most.append(len(computing))
            computing.pop()
            device.task(1)

    Overlap(4, cores=2).map(task, range(40))
    assert max(most) <= 2


@pytest.mark.parametrize(("nbytes", "room"), [(0, 2 * BATCHES_IN_HAND), (2**29, 4)])
def test_only_so_many_tasks_are_in_hand(nbytes, room):
    in_hand, most = set(), []
    device = Device(lambda _: (time.sleep(0.002), most.append(len(in_hand))))

    def task(number):
        holding(nbytes)
        in_hand.add(number)
        device.task(1 + number)  # no batch ever fills
        in_hand.remove(number)

    Overlap(2).map(task, range(100))
    assert room / 2 < max(most) <= room


def test_a_rare_shape_does_not_wait_for_the_end_of_the_input():
    device = Device()
    Overlap(2).map(lambda number: device.task(1 if number else 9), range(600))
    assert device.batches.index([9]) < len(device.batches) / 2


def test_a_batch_that_does_not_fit_is_halved_for_its_shape_alone():
    def fault(arrays):
        if sum(map(len, arrays)) > 10:
            raise RuntimeError("CUDA out of memory")

    device = Device(fault)
    assert Overlap(8).map(device.task, [4] * 24 + [1] * 8) == [2] * 32
    sizes = Counter((batch[0], len(batch)) for batch in device.batches)
    assert sizes == {(4, 8): 1, (4, 4): 1, (4, 2): 12, (1, 8): 1}


def test_a_bad_array_fails_its_own_task_alone():
    def fault(arrays):
        if any(array[0] == 2 for array in arrays):
            raise RowError("bad")

    device = Device(fault)

    def task(number):
        try:
            return device.task(1, number)
        except RowError:
            return None

    assert Overlap(4).map(task, range(4)) == [0, 2, None, 6]


def test_a_failure_stops_the_input_and_leaves_the_overlap_usable():
    device, overlap, begun = Device(), Overlap(4), []

    def task(number):
        begun.append(number)
        return device.task(1) / (number - 1)

    with pytest.raises(ZeroDivisionError):
        overlap.map(task, range(10_000))
    assert len(begun) < 1000
    assert overlap.map(device.task, [1, 2]) == [2, 2]
    assert pickle.loads(pickle.dumps(overlap)).map(device.task, [1]) == [2]
