import os

# Workers share the cores, and spinning threads would starve one another.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest

import bedres
from glaciers import QUICK, make_region


@pytest.fixture(scope="session")
def small_region(tmp_path_factory):
    return make_region(tmp_path_factory.mktemp("small"))


@pytest.fixture(scope="session")
def small_model(small_region):
    return bedres.train(small_region, small_region.with_name("model"), settings=QUICK)
