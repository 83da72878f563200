"""Imports point down the layers of docs/architecture.md, and never in a circle."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import bedres

ROOT = Path(bedres.__file__).parent
# From the bottom up: every folder and loose file of the package.
LAYERS = [
    *("constants", "errors", "kernels", "geometry", "grids", "files", "runtime", "settings"),
    *("region", "geostats", "sources", "mapping", "learning", "model", "output", "simulation"),
    "merging",
    *("paper", "cnn", "stages", "methods", "fitting", "evaluation", "workflows", "api", "cli"),
]
FILES = {
    ".".join(["bedres", *path.relative_to(ROOT).with_suffix("").parts]): path
    for path in [*ROOT.rglob("*.py"), *(ROOT / "cli").glob("*.py")]
}
FILES = {name.removesuffix(".__init__"): path for name, path in FILES.items()}
# These two reach the commands on behalf of the user.
ENTRANCES = ("bedres", "bedres.__main__")


def layer(module):
    return LAYERS.index(module.split(".")[1])


def imported(module):
    """Every module that a file names in an import, wherever in the file that stands."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return found


GRAPH = {module: imported(module) for module in FILES if module not in ENTRANCES}


def test_imports_point_down():
    assert {layer(module) for module in GRAPH} == set(range(len(LAYERS)))
    upward = [
        (module, other)
        for module, others in GRAPH.items()
        for other in others & set(GRAPH)
        if layer(other) > layer(module)
    ]
    assert not upward


def test_the_architecture_page_lists_the_layers_in_order():
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    assert re.findall(r"(?m)^  (\w+)(?:/|\.py) ", page) == LAYERS[::-1]


def test_no_files_import_each_other():
    ours = {module: others & set(GRAPH) for module, others in GRAPH.items()}
    assert set(TopologicalSorter(ours).static_order()) == set(GRAPH)


def reached_from(start):
    reached, waiting = set(), [start]
    while waiting:
        reached.add(module := waiting.pop())
        waiting += GRAPH.get(module, set()) - reached
    return reached


@pytest.mark.parametrize(
    "start",
    ["bedres.workflows.prepare", "bedres.api.region", "bedres.geometry", "bedres.geostats.kriging"],
)
def test_no_import_leads_to_torch(start):
    reached = reached_from(start)
    assert "numpy" in reached
    assert not [name for name in reached if name.split(".")[0] == "torch"]


@pytest.mark.parametrize("command", ["predict", "simulate"])
def test_no_stored_model_needs_the_code_that_fits(command):
    reached = reached_from(f"bedres.workflows.{command}")
    assert "bedres.stages.chain" in reached
    assert not [
        name for name in reached if name.startswith(("bedres.fitting", "bedres.paper.train"))
    ]


def test_the_papers_method_can_be_read_alone():
    """That it needs nothing of the default method follows from the order of the layers."""
    folder = ROOT / "paper"
    files = [*folder.rglob("*.py"), folder / "settings.toml"]
    assert sum(len(path.read_text(encoding="utf-8").splitlines()) for path in files) < 2500
