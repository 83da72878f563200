import doctest
from importlib import import_module
from pathlib import Path

import pytest

import bedres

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
