"""The parts of prcwm/compat that no frozen program or job reaches."""

from importlib import import_module

import pytest

import prcwm
from prcwm.compat.sources import as_job_source
from prcwm.data.source import RepeatedId, Source
from prcwm.engine.options import RunOptions
from prcwm.engine.run import run_job
from tests.support.stages import Number, numbers, toy_job


@pytest.mark.parametrize("name", ["Detector", "Watermarker", "marked"])
def test_a_public_name_is_still_where_it_was_defined(name):
    old_module = import_module(f"prcwm.watermark.{name.lower()}")
    assert getattr(old_module, name) is getattr(prcwm, name)


def test_any_iterable_is_a_source_and_its_findings_are_shown(tmp_path):
    class Own:
        location = "my database"

        def __iter__(self):
            yield from numbers(3)
            self.skipped = {"drafts": 2}
            self.remarks = ["a guess"]

    summary = run_job(toy_job(tmp_path / "out", Own()), RunOptions(dry_run=True))
    assert (summary.inputs, summary.manifest.source) == (3, "my database")
    assert (summary.skipped, summary.remarks) == ({"drafts": 2}, ["a guess"])


def test_a_subclass_with_the_old_codec_keeps_it_and_its_checks(tmp_path):
    class Own(Source):
        dump_items = staticmethod(lambda items: [item.id for item in items])
        load_items = staticmethod(lambda ids: [Number(each) for each in ids])

        def _items(self, notes):
            return iter(numbers(3))

    source = as_job_source(Own(tmp_path, limit=2))
    assert source.codec.load(source.codec.dump(list(source))) == numbers(2)
    with pytest.raises(RepeatedId):
        source.refuse_repeats_in([Number("a"), Number("a")])
