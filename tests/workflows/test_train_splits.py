from dataclasses import replace

import numpy as np
import pytest

import bedres
from bedres.methods import model_folder
from bedres.workflows.compare import compare
from evaluation.cases import GLACIER, TINY, write_region
from glaciers import predicted, weights

ROWS, COLS = GLACIER.grid.locate(*GLACIER.picks.T[:2])
EASTERN = (COLS > 50) | (np.arange(len(COLS)) % 12 == 0)


def test_withheld_blocks_are_scored_and_reach_neither_model_nor_bed(
    region, tmp_path, no_page, caplog
):
    config = tmp_path / "mine.toml"
    config.write_text('[model]\nencoder = "resnet34"\n')
    model = bedres.train(region, tmp_path / "model", split="blocks", config=config, settings=TINY)
    ignored = [message.split()[0] for message in caplog.messages if " is ignored: " in message]
    assert ignored == ["model.encoder", "train.split_buffer"]

    withheld = (np.floor(ROWS + 0.5) // 20 + np.floor(COLS + 0.5) // 20) % 3 == 0
    test = bedres.evaluate(model, region, tmp_path / "report")["test"]
    assert (test["split"], test["picks"]) == ("blocks", withheld.sum())

    picks = GLACIER.picks.copy()
    picks[withheld, 2] *= 1.3
    altered = write_region(tmp_path / "altered", replace(GLACIER, picks=picks))
    other = bedres.train(altered, tmp_path / "other", split="blocks", settings=TINY)
    assert weights(other) == weights(model)
    bed = predicted(model, region, tmp_path / "bed.nc")
    assert bed.equals(predicted(other, altered, tmp_path / "other.nc"))


@pytest.fixture(scope="module")
def eastern(tmp_path_factory):
    return write_region(tmp_path_factory.mktemp("eastern"), picks=GLACIER.picks[EASTERN])


def test_a_model_keeps_its_median_cut(eastern, tmp_path, no_page, caplog):
    model = bedres.train(eastern, tmp_path / "model", split="vertical-median", settings=TINY)
    assert "lopsided" not in caplog.text
    assert model_folder.read(model).split.cut == pytest.approx(np.median(COLS[EASTERN]), abs=1)
    own = bedres.evaluate(model, eastern, tmp_path / "one")
    many = compare(eastern, tmp_path / "many", methods=["prior"], split=["vertical-median"])
    assert own["test"] == many["splits"]["vertical-median"]["test"]


def test_a_lopsided_split_gets_a_warning(eastern, tmp_path, no_page, caplog, monkeypatch):
    monkeypatch.setattr("bedres.workflows.train.train_model", lambda *_, **__: None)
    bedres.train(eastern, tmp_path / "model", split="vertical", settings=TINY)
    (warning,) = caplog.messages
    assert warning.startswith("The vertical split is lopsided")
    compared = compare(eastern, tmp_path / "many", methods=["prior"], split=["vertical"])
    assert compared["notes"] == [warning]
