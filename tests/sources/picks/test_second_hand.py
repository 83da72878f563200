"""The prior's own cells of radar, as picks."""

from dataclasses import replace

import netCDF4
import numpy as np
import pytest

import bedres
from bedres import BedresError
from bedres.region.file import RegionFile
from glaciers import (
    QUICK,
    densely_flown,
    predicted,
    rms,
    small_glacier,
    with_fields,
    with_prior_from,
)

FLOWN = densely_flown(small_glacier(), apart=18)
TRUTH = with_fields(with_prior_from(FLOWN, FLOWN.picks), prior_error=None)
MARKED = tuple(np.round(TRUTH.grid.locate(*FLOWN.picks[:, :2].T)).astype(int))
SECTION = '[[picks]]\nfrom = "prior"\n'


def prepared(folder, own=None, more=SECTION, name="dataid", code=2):
    folder.mkdir(exist_ok=True)
    manifest = replace(TRUTH, picks=TRUTH.picks if own is None else own).write(folder)
    (grids,) = folder.glob("*.nc")
    with netCDF4.Dataset(grids, "a") as file:
        marks = np.zeros(TRUTH.grid.shape, "i1")
        marks[MARKED] = code
        variable = file.createVariable(name, "i1", file["prior"].dimensions)
        variable.grid_mapping, variable[:] = "mapping", marks
    text = manifest.read_text()
    manifest.write_text((text.split("[[picks]]")[0] if own is None else text) + more)
    return bedres.prepare(manifest, folder / "region.nc")


@pytest.mark.parametrize(("name", "code"), [("dataid", 2), ("thickness_survey_count", 31)])
@pytest.mark.parametrize("grid", ["", "[grid]\nspacing = 50\n"])
def test_each_marked_cell_is_one_pick_on_any_grid(tmp_path, name, code, grid):
    with RegionFile(prepared(tmp_path, more=SECTION + grid, name=name, code=code)) as region:
        picks = region.picks()
    np.testing.assert_allclose(np.c_[picks.x, picks.y], FLOWN.picks[:, :2], atol=0.01)
    thickness = (TRUTH.fields["surface"] - TRUTH.fields["prior"])[MARKED]
    assert np.median(np.abs(picks.thickness - thickness)) < 0.01 and picks.second_hand.all()
    np.testing.assert_allclose(picks.error, 0.1 * picks.thickness)


def test_the_users_own_picks_win_and_are_the_ones_scored(tmp_path, no_page):
    own = FLOWN.picks[MARKED[0] == 37] + [0, 0, 60]
    path = prepared(tmp_path, own)
    with RegionFile(path) as region:
        picks = region.picks()
    assert np.sum(~picks.second_hand) == len(own) and picks.second_hand.sum() > 3 * len(own)
    assert np.abs(picks.y[picks.second_hand] - own[0, 1]).min() > 2 * 150
    model = bedres.train(path, tmp_path / "model", split="blocks", settings=QUICK)
    metrics = bedres.evaluate(model, path, tmp_path / "report")
    assert metrics["test"]["picks"] < len(own) / 2 and not metrics["test"]["second_hand"]


def test_they_better_a_smooth_prior_and_are_never_taken_for_radar(tmp_path, no_page, caplog):
    region = prepared(tmp_path)
    model = bedres.train(region, tmp_path / "model", settings=QUICK)
    bed, ice = predicted(model, region, tmp_path / "bed.nc"), TRUTH.fields["mask"] > 0
    error = bed.bed.values - TRUTH.bed
    assert rms(error[ice]) < rms((TRUTH.fields["prior"] - TRUTH.bed)[ice])
    assert np.mean(np.abs(error[MARKED]) < 1.645 * bed.errbed.values[MARKED]) > 0.85
    assert "100% of the picks are second-hand" in bed.comment and "No gain" not in caplog.text
    metrics = bedres.evaluate(model, region, tmp_path / "report")
    assert metrics["test"]["second_hand"]
    assert "second-hand" in metrics["verdict"] and "second-hand" in metrics["caveat"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"name": "other"}, "neither BedMachine's dataid nor"),
        ({"code": 10}, "no radar on this grid"),
        ({"more": SECTION + 'path = "picks.csv"'}, "takes no path"),
        ({"more": SECTION + "at_least = true"}, "takes no at_least"),
        ({"more": SECTION * 2}, "two"),
        ({"more": '[[picks]]\nfrom = "surface"'}, "'prior'"),
    ],
)
def test_what_cannot_give_picks_is_refused(tmp_path, changes, cause):
    with pytest.raises(BedresError, match=cause):
        prepared(tmp_path, **changes)
