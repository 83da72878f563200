import os
from pathlib import Path

import pytest

from sources.builders import ANTARCTICA, Site


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.fixture
def southern(tmp_path):
    return Site(tmp_path, ANTARCTICA)


@pytest.fixture
def real_data():
    if not os.environ.get("BEDRES_DATA"):
        pytest.skip("set BEDRES_DATA to the folder of real data")
    return Path(os.environ["BEDRES_DATA"]).resolve()
