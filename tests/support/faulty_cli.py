"""The `prcwm` command with a stage that misbehaves.

python -m tests.support.faulty_cli FAULTS_AS_JSON MARKS generate|scan ...
"""

import json
import sys
from dataclasses import replace
from importlib import import_module
from itertools import chain, islice
from pathlib import Path
from threading import Event

from prcwm.cli.main import main
from prcwm.engine import planner, stored_plan
from prcwm.engine.run import run_job
from tests.support.stages import Faulty


def run_faulty_job(job, options):
    def stage(manifest):
        return Faulty(job.stage(manifest), json.loads(faults), Path(marks))

    if stall := json.loads(faults).get("listing"):
        stall_the_listing(job.source, stall)
    return run_job(replace(job, stage=stage), options)


def stall_the_listing(source, after):
    """So few items then make a stored plan, of two shards a segment."""
    planner.LISTING_PATIENCE, planner._FEWEST_STORED, stored_plan._SEGMENT_ROWS = 0, 2, 6
    items = source._items
    source._items = lambda notes: chain(islice(items(notes), after), iter(Event().wait, True))


if __name__ == "__main__":
    faults, marks, *arguments = sys.argv[1:]
    import_module(f"prcwm.pipelines.{arguments[0]}").run_job = run_faulty_job
    sys.exit(main(arguments))
