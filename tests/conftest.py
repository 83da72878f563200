import os
import signal

# Workers share the cores, and spinning threads would starve one another.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")

# A shell starts a background job with Ctrl-C ignored, and every child would inherit that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

import pytest

import bedres
from evaluation.cases import TINY, write_region
from glaciers import QUICK, make_region


@pytest.fixture(scope="session")
def small_region(tmp_path_factory):
    return make_region(tmp_path_factory.mktemp("small"))


@pytest.fixture(scope="session")
def small_model(small_region):
    return bedres.train(small_region, small_region.with_name("model"), settings=QUICK)


@pytest.fixture(scope="session")
def region(tmp_path_factory):
    return write_region(tmp_path_factory.mktemp("glacier"))


@pytest.fixture(scope="session")
def model(region):
    return bedres.train(region, region.parent / "model", split="vertical", settings=TINY)


@pytest.fixture
def no_page(monkeypatch):
    """Drawing takes most of a tiny run's time."""
    monkeypatch.setattr("bedres.evaluation.report.page.render", lambda *_: "")
