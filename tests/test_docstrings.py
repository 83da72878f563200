import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import bedres
from bedres import geometry

ROOT = Path(bedres.__file__).parent
WITH_EXAMPLES = [
    ".".join(["bedres", *path.relative_to(ROOT).with_suffix("").parts])
    for path in sorted(ROOT.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_run(name):
    failed, attempted = doctest.testmod(import_module(name))
    assert attempted and not failed


PUBLIC = [getattr(module, name) for module in (bedres, geometry) for name in module.__all__]
FUNCTIONS = [one for one in PUBLIC if inspect.isfunction(one)]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda f: f.__name__)
def test_a_public_function_describes_each_parameter_its_result_and_a_use(function):
    _, *parts = re.split(r"^(\w+):\n", inspect.getdoc(function), flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    described = re.findall(r"^    (\w+): \S", sections["Args"], re.M)
    assert described == list(inspect.signature(function).parameters)
    assert sections["Returns"].strip()
    assert f"{function.__name__}(" in sections["Example"]
