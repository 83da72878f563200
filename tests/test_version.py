import re
import tomllib
from pathlib import Path

import bedres

ROOT = Path(__file__).parents[1]


def test_every_file_states_the_same_version():
    def toml(name):
        return tomllib.loads((ROOT / name).read_text())

    stated = [
        toml("pyproject.toml")["project"]["version"],
        toml("Cargo.toml")["package"]["version"],
        *(one["version"] for one in toml("Cargo.lock")["package"] if one["name"] == "bedres"),
        *re.findall(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(), re.M),
    ]
    assert stated == [bedres.__version__] * 4
