import pytest

import bedres
from evaluation.cases import TINY, write_region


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
