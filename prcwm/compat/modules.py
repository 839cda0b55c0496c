"""Import paths of earlier versions. `import prcwm` makes them work, and loads none of them."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# For each old module: its names, and where each of them is now.
_OLD_MODULES = {
    # Keys that 0.1 pickled name this one.
    "prcwm.prc.parameters": {"Parameters": "prcwm.prc.paper.keygen.PaperParameters"},
    # 0.1 documented these two, for users' schemes and their plots.
    "prcwm.evaluation.studio": {
        "Images": "prcwm.evaluation.shared_model.Images",
        "Latents": "prcwm.evaluation.shared_model.Latents",
        "Studio": "prcwm.evaluation.shared_model.SharedModel",
    },
    "prcwm.report.evaluation": {"EvaluationReport": "prcwm.evaluation.report.EvaluationReport"},
    # 0.1 and 0.2 defined these public names here.
    "prcwm.watermark.detector": {"Detector": "prcwm.Detector"},
    "prcwm.watermark.marked": {"marked": "prcwm.marked"},
    "prcwm.watermark.watermarker": {"Watermarker": "prcwm.Watermarker"},
}


class _OldModules:
    """A finder and loader, as https://docs.python.org/3/reference/import.html describes them."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _OLD_MODULES:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]  # importlib.abc is slow to import

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an empty one."""

    def exec_module(self, module: ModuleType) -> None:
        for old_name, today in _OLD_MODULES[module.__name__].items():
            home, _, name = today.rpartition(".")
            setattr(module, old_name, getattr(import_module(home), name))


def keep_old_paths() -> None:
    """Python asks this finder last, so only about modules that have no file."""
    sys.meta_path.append(_OldModules())
