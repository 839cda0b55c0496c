import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.metadata import distribution

import grimp
from packaging.requirements import Requirement

from tests.support import core


def test_no_module_imports_itself_through_others():
    graph = grimp.build_graph("prcwm", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports) > 100


def link_installed(requirements, site):
    """Links these packages into `site`, with all that they require in turn."""
    for requirement in map(Requirement, requirements):
        if requirement.marker and not requirement.marker.evaluate({"extra": ""}):
            continue
        installed = distribution(requirement.name)
        for name in {file.parts[0] for file in installed.files} - {"..", "__pycache__"}:
            if not (site / name).exists():
                (site / name).symlink_to(installed.locate_file(name))
        link_installed(installed.requires or [], site)


def test_the_core_marks_with_its_own_files_and_requirements_alone(tmp_path):
    link_installed(core.PROJECT["project"]["dependencies"], tmp_path)
    for source, target in core.FILES.items():
        (tmp_path / target).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / target).symlink_to((core.CORE / source).resolve())

    # Without site-packages and PYTHONPATH, Python sees its own library and the working folder.
    command = [sys.executable, "-S", "-E", "-c", core.PROGRAM]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == core.PRINTED

    command[-1] = "import prcwm; prcwm.Detector"
    refused = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "use the full package" in refused.stderr
