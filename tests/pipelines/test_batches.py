"""The stages in a user's own Ray Data pipeline, as docs/jobs.md shows them."""

import pytest
import ray

from prcwm.pipelines.generate import GenerateStage
from prcwm.pipelines.scan import ScanStage
from tests.support.marked import KEY, STEPS


@pytest.mark.slow
def test_generate_then_scan_with_map_batches(local_ray, tmp_path):
    KEY.save(key := str(tmp_path / "key"))

    def through(stage, dataset, **options):
        return dataset.map_batches(
            stage,
            fn_constructor_args=(key, "demo"),
            fn_constructor_kwargs=options,
            batch_size=8,
            compute=ray.data.ActorPoolStrategy(size=1),
        ).materialize()

    prompts = ray.data.from_items([{"id": n, "prompt": "a lake", "message": n} for n in "ab"])
    verdicts = through(ScanStage, through(GenerateStage, prompts, steps=STEPS)).take_all()
    assert sorted((row["id"], row["message_text"]) for row in verdicts) == [("a", "a"), ("b", "b")]
