"""The start that ships, and the analogues that a survey makes of it."""

import json
import re
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest

import bedres
from bedres.errors import BedresError
from bedres.fitting import start
from bedres.fitting.analogues import fit_analogues
from bedres.fitting.start import Start, start_without
from bedres.methods import model_folder, presets
from bedres.region.file import RegionFile
from bedres.region.splits import Split
from bedres.stages.trend.analogues import Analogues
from bedres.stages.trend.trend_model import SURFACE, build_trend_models
from glaciers import QUICK, predicted, rms, working_data

SHIPPED = files("bedres.fitting") / "start.json"


@pytest.fixture(scope="module")
def picks(small_region):
    with RegionFile(small_region) as region:
        return working_data(region, presets.DEFAULT, Split("none", *region.grid.shape))


def surface_model(picks):
    return build_trend_models(picks.features, 4, picks.fold_models, picks.transform, 0)[SURFACE]


def test_the_start_is_small_and_credits_its_data():
    assert len(SHIPPED.read_bytes()) < 1e6
    assert "GlaThiDa" in json.loads(SHIPPED.read_text())["credit"]


def test_every_region_that_was_fitted_has_a_start_that_never_saw_it():
    stored = json.loads(SHIPPED.read_text())
    for region in stored["regions"]:
        name = start_without(region)
        assert re.match(stored["left_out"][name], region)
        assert stored["starts"][name] != stored["starts"]["all"]
    assert start_without("west-antarctica-bedmap2") == start_without("antarctica")


def test_the_start_knows_the_features_by_their_names(picks):
    """A feature that is renamed would silently lose its start."""
    shared = picks.features.names[: picks.features.shared]
    assert set(shared) <= set(json.loads(SHIPPED.read_text())["features"])
    found = Start.shipped([*shared, "covariate_gravity.band.2"], "all")
    assert found.response[-1] == 0 and found.response[:-1].abs().max() > 0.01
    with pytest.raises(BedresError, match="without-alps"):
        Start.shipped(shared, "alps")


def test_analogues_by_hand():
    one = Analogues.zeros(1, 2, 1)
    one.relevance[:], one.centres[:] = [2, 0], [2, 0]
    one.weights[:], one.linear[:], one.constant[:] = 3, [0, 0.5], 1
    found = one.evaluate(np.array([[1, 4], [0, 0]], "f4"))
    np.testing.assert_allclose(found, [1 + 2 + 3, 1 + 3 * np.exp(-2)], rtol=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_survey_follows_the_start_or_overrules_it(picks, sign):
    """The bed answers the features just as the start expects, or in the opposite way."""
    model = surface_model(picks)
    response = Start.shipped(picks.features.names[: model.inputs], "all").response.numpy()
    first, _, _, gain = model.evaluate(picks.table, picks.mean)[:, 0]
    answer = 2 * sign * gain * (picks.table[:, : model.inputs] @ response)
    changed = replace(picks)
    vars(changed)["root"] = first + answer
    found = fit_analogues(model, changed)
    assert rms(gain * found.evaluate(picks.table) - answer) < 0.2 * answer.std()


def test_a_fold_model_gives_its_own_fold_no_weight(picks):
    found = fit_analogues(surface_model(picks), picks)
    assert found.size > 50
    assert ((found.weights == 0).sum(axis=0) == 1).all()


def test_a_model_maps_by_its_own_analogues_and_not_by_the_start(
    small_region, tmp_path, monkeypatch
):
    model = bedres.train(small_region, tmp_path / "model", settings=QUICK)
    assert model_folder.read(model).calibration.trend_models[SURFACE].analogues > 0.1
    monkeypatch.setattr(start, "_stored", None)
    whole = predicted(model, small_region, tmp_path / "whole.nc")
    without = predicted(model, small_region, tmp_path / "without.nc", without=["analogues"])
    assert rms(whole.bed - without.bed) > 0.5
