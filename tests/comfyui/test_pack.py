"""The files that go to the Comfy registry."""

import ast
import json
import re
import sys
import tomllib

import pytest

from tests.support import core
from tests.support.comfyui import PACK, ComfyUI

COMFYUI_MODULES = {"comfy", "comfy_execution", "folder_paths"}


def syntax_nodes():
    return [node for file in PACK.glob("*.py") for node in ast.walk(ast.parse(file.read_text()))]


def imported_modules():
    for node in syntax_nodes():
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module


def test_the_pack_imports_only_comfyui_and_the_core():
    shipped = {target.removesuffix(".py").replace("/", ".") for target in core.FILES.values()}
    allowed = {*shipped, *COMFYUI_MODULES, *sys.stdlib_module_names, "numpy", "torch"}
    prefixes = tuple(f"{name}." for name in allowed)
    modules = set(imported_modules())
    assert "prcwm.prc.key" in modules
    assert [name for name in modules if not f"{name}.".startswith(prefixes)] == []


def test_the_pack_runs_no_text_and_installs_nothing():
    names = {node.id for node in syntax_nodes() if isinstance(node, ast.Name)}
    assert not names & {"eval", "exec"}
    assert not set(imported_modules()) & {"os", "pip", "subprocess"}


def test_no_requirement_looks_for_prcwm_in_a_package_index():
    project = tomllib.loads((PACK / "pyproject.toml").read_text())
    assert "PublisherId" in project["tool"]["comfy"]
    assert "dependencies" not in project["project"]
    for line in (PACK / "requirements.txt").read_text().splitlines():
        assert not re.match(r"prcwm(?!-core @ )", line.strip())


def test_without_the_core_the_pack_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "prcwm", None)
    with pytest.raises(ImportError, match=r"pip install \./core"):
        ComfyUI(tmp_path, monkeypatch)


def test_the_example_fits_the_node(tmp_path, monkeypatch):
    kind = ComfyUI(tmp_path, monkeypatch).nodes["PRCWatermark"]
    example = json.loads((PACK / "example_workflows" / "watermarked_image.json").read_text())
    nodes = {node["id"]: node for node in example["nodes"]}
    (ours,) = [node for node in nodes.values() if node["type"] == "PRCWatermark"]
    assert tuple(output["type"] for output in ours["outputs"]) == kind.RETURN_TYPES
    assert len(ours["inputs"] + ours["widgets_values"]) == len(kind.INPUT_TYPES()["required"])
    fed = {
        (kind.RETURN_NAMES[output], nodes[target]["type"], nodes[target]["inputs"][slot]["name"])
        for _, source, output, target, slot, _ in example["links"]
        if source == ours["id"]
    }
    assert fed == {("model", "KSampler", "model"), ("id", "SaveImage", "filename_prefix")}
