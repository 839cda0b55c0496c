from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prcwm.engine.plan import SHARD_BYTES, SpooledPlan, cut_into_shards, rows_for_small_job
from tests.support.stages import Number, numbers


def cut(items, rows):
    with closing(SpooledPlan(items, rows)) as plan:
        return [list(plan.items(index)) for index in range(plan.count)]


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.lists(st.tuples(st.sampled_from([None, 1, 2]), st.integers(0, 3))), st.integers(1, 9))
def test_shards_hold_every_item_once_and_in_order(traits, rows):
    items = [Number(str(n), s * SHARD_BYTES // 4, g) for n, (g, s) in enumerate(traits)]
    shards = cut(items, rows)
    assert [item for shard in shards for item in shard] == items
    assert all(0 < len(shard) <= rows for shard in shards)


def test_a_row_group_stays_whole_if_it_fits():
    items = [Number(str(n), group=n // 3) for n in range(9)]
    assert [len(shard) for shard in cut(items, 7)] == [6, 3]
    assert [len(shard) for shard in cut(items, 2)] == [2, 1, 2, 1, 2, 1]


def test_large_inputs_make_short_shards():
    items = [Number(str(n), size=SHARD_BYTES // 2) for n in range(5)]
    assert [len(shard) for shard in cut(items, 100)] == [2, 2, 1]


def test_cutting_again_equals_cutting_afresh():
    with (
        closing(SpooledPlan(numbers(20), 7)) as again,
        closing(SpooledPlan(numbers(20), 3)) as afresh,
    ):
        again.recut(3)
        assert again.shards == afresh.shards
        assert list(again.items(again.count - 1)) == numbers(20)[18:]


@pytest.mark.parametrize("inputs", [1, 2, 5, 17, 64, 1000])
@pytest.mark.parametrize("workers", [1, 2, 16])
def test_a_small_job_has_a_shard_for_every_worker(inputs, workers):
    shards = cut(numbers(inputs), rows_for_small_job(inputs, workers, batch_size=8))
    assert min(inputs, workers) <= len(shards) <= 16 * workers


def test_shards_of_an_unknown_input_start_small_and_double():
    sizes = [shard.size for shard, _ in cut_into_shards(numbers(2000), 500, ramp=2)]
    assert sizes == [128, 128, 256, 256, 500, 500, 232]
