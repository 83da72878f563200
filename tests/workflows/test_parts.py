"""`predict --bounds`: parts that abut are together the whole map."""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest
import xarray as xr

import bedres
from bedres.errors import BedresError
from bedres.stages import chain
from benchmarks.mountain_range import generate
from glaciers import (
    QUICK,
    TINY_PAPER,
    make_region,
    range_region,
    read_table,
    small_glacier,
    with_fields,
)


def assert_parts_are_the_whole(model, region, folder, cuts, **options):
    """`cuts` are shares of the width. They and the middle row fall within cells."""
    whole = xr.load_dataset(bedres.predict(model, region, folder / "whole.nc", **options))
    x, y = np.sort(whole.x.values), np.sort(whole.y.values)
    east = [-1e7, *(x[0] + (x[-1] - x[0]) * np.array(cuts)), 1e7]
    parts = []
    for across, up in product(pairwise(east), pairwise([-1e8, y[len(y) // 2], 1e8])):
        path, bounds = folder / f"part{len(parts)}.nc", (across[0], up[0], across[1], up[1])
        parts.append(xr.load_dataset(bedres.predict(model, region, path, bounds=bounds, **options)))
    joined = xr.combine_by_coords([part.drop_vars("mapping").drop_attrs() for part in parts])
    xr.testing.assert_allclose(joined, whole.drop_vars("mapping"), rtol=0, atol=0.05)
    assert sum(part.ice_volume_km3 for part in parts) == pytest.approx(whole.ice_volume_km3, 1e-5)
    return whole


def with_a_fjord(truth):
    """Put the sea 40 cells further in, so that a part can hold water and no ice."""
    sea = np.indices(truth.grid.shape)[1] >= truth.grid.cols - 40
    fields = {"mask": truth.fields["mask"] * ~sea, "surface": truth.fields["surface"] * ~sea}
    fields["prior"] = np.where(sea, -400, truth.fields["prior"])
    inland = truth.picks[:, 0] < (truth.grid.cols - 42) * truth.grid.spacing
    return with_fields(replace(truth, picks=truth.picks[inland]), **fields)


@pytest.mark.parametrize("layout", ["bedmachine", "igm"])
def test_parts_of_an_outlet_and_of_its_fjord(small_model, tmp_path, layout):
    region = make_region(tmp_path, with_a_fjord(small_glacier(0, 60, 420)))
    whole = assert_parts_are_the_whole(small_model, region, tmp_path, [0.4, 0.92], layout=layout)
    assert layout == "igm" or abs(whole.correction[:, -30:]).max() > 1


def test_parts_under_the_papers_method(small_region, tmp_path):
    model = bedres.train(small_region, tmp_path / "model", preset="paper", settings=TINY_PAPER)
    assert_parts_are_the_whole(model, small_region, tmp_path, [0.4])


def test_parts_of_a_range_on_merged_cells_have_tables_that_add_up(tmp_path):
    truth = generate(4)
    region = range_region(
        tmp_path, truth, grid=f"bounds = {list(truth.grid.bounds)}\nspacing = 20\n"
    )
    model = bedres.train(region, tmp_path / "model", settings=QUICK)
    assert_parts_are_the_whole(model, region, tmp_path, [0.3])
    parts = [read_table(path)["volume_km3"] for path in tmp_path.glob("part*.csv")]
    whole = read_table(tmp_path / "whole.glaciers.csv")["volume_km3"]
    np.testing.assert_allclose(np.nansum(parts, axis=0), whole, rtol=1e-4)


def test_far_from_a_part_the_trend_is_found_only_at_the_picks(small_model, tmp_path, monkeypatch):
    truth, found, trend = small_glacier(0, 60, 900), [], chain.trend
    region = make_region(tmp_path, replace(truth, picks=truth.picks[::8]))
    monkeypatch.setattr(chain, "trend", lambda *a: found.append(trend(*a)) or found[-1])
    bedres.predict(small_model, region, tmp_path / "part.nc", bounds=(0, -1e8, 3000, 0))
    assert sum(np.isfinite(one.surface).sum() for one in found) < 0.4 * truth.fields["mask"].sum()


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ((-38, 66, -37, 67), "hold no cell .* in metres"),
        ((5000, -2_200_000, 0, -2_000_000), "in the order"),
        ((0, 0, float("nan"), 1), "in the order"),
        ((0, 1), "four numbers"),
    ],
)
def test_bad_bounds_are_refused(small_model, small_region, tmp_path, bounds, cause):
    with pytest.raises(BedresError, match=cause):
        bedres.predict(small_model, small_region, tmp_path / "bed.nc", bounds=bounds)
    assert not list(tmp_path.iterdir())


def test_resuming_notices_other_bounds(small_model, small_region, tmp_path):
    path = tmp_path / "bed.nc"
    bedres.predict(small_model, small_region, path, bounds=(0, -1e8, 3000, 0))
    with pytest.raises(BedresError, match="already exists"):
        bedres.predict(small_model, small_region, path, bounds=(0, -1e8, 6000, 0), resume=True)


def test_a_cut_out_goes_by_all_the_picks_that_its_model_was_trained_on(tmp_path):
    """The prior is far worse in the east, and the north-west has no radar."""
    truth = small_glacier(0, 90, 420)
    x, y = truth.picks.T[:2]
    wrong = np.interp(np.arange(420), [280, 340], [0, 250]) * truth.fields["mask"]
    truth = replace(truth, picks=truth.picks[(x > 130 * 150) | (y < truth.grid.y[80])])
    region = make_region(tmp_path, with_fields(truth, prior=truth.fields["prior"] - wrong))
    model = bedres.train(region, tmp_path / "model", settings=QUICK)
    west, south, _, north = truth.grid.bounds
    manifest = tmp_path / "manifest.toml"
    bounds = f"\n[grid]\nbounds = [{west}, {south}, {west + 280 * 150}, {north}]\n"
    manifest.write_text(manifest.read_text() + bounds)
    cut = bedres.prepare(manifest, tmp_path / "cut.nc")
    whole, part = (
        xr.load_dataset(bedres.predict(model, one, tmp_path / f"bed-{one.name}")).isel(x=slice(100))
        for one in (region, cut)
    )
    assert abs((part.bed - whole.bed) / whole.errbed).max() < 0.1
    assert abs(part.errbed / whole.errbed - 1).max() < 0.1
