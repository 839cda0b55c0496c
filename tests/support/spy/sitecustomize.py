"""With this folder on PYTHONPATH, a process notes in $SPY_FOLDER each time it loads a model."""

import json
import os
import sys
import time
from pathlib import Path

_loads = []  # frames, kept so that none is mistaken for an earlier one


def _watch(event, arguments):
    if event != "open" or not str(arguments[0]).endswith("unet/config.json"):
        return
    frame = sys._getframe()
    while frame and frame.f_code.co_name != "load_model":
        frame = frame.f_back
    if frame and frame not in _loads:
        _loads.append(frame)
        _note()


def _note():
    import ray

    folder = Path(os.environ["SPY_FOLDER"])
    facts = {
        "node": ray.get_runtime_context().get_node_id(),
        "gpus": os.environ["CUDA_VISIBLE_DEVICES"],
        "package": sys.modules["prcwm"].__file__,
    }
    (folder / f"{os.getpid()}-{len(_loads)}").write_text(json.dumps(facts))
    limit = time.monotonic() + 120  # a head start would let one worker do the whole job
    while len(list(folder.iterdir())) < 2 and time.monotonic() < limit:
        time.sleep(0.1)


sys.addaudithook(_watch)
