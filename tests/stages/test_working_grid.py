from dataclasses import replace

import numpy as np
import pytest

from bedres.grids.grid import Window
from bedres.methods import presets
from bedres.region.file import RegionFile
from bedres.region.splits import named_split
from bedres.stages.lengths import sounding_shares
from bedres.stages.trend.local_terms import Lattice
from bedres.stages.working_grid import WorkingRegion
from glaciers import QUICK, make_region, small_glacier, with_fields, working_data


@pytest.mark.parametrize("merged", [1, 3, 7])
def test_a_plane_is_merged_and_refined_exactly(tmp_path, merged):
    truth = small_glacier(0, 110, 120)
    row, col = np.indices(truth.grid.shape)
    plane = 2000 - 3.0 * row - 5.0 * col
    glacier = with_fields(truth, surface=plane, prior=plane - 500, mask=np.ones_like(plane))
    with RegionFile(make_region(tmp_path, glacier)) as region:
        view, inner = (
            WorkingRegion(region, region.picks(), 150.0 * merged, finest=1),
            Window(45, 47, 65, 70),
        )
        assert view.merged == merged
        rows, cols = region.grid.locate(*np.meshgrid(view.grid.x, view.grid.y))
        expected = 2000 - 3 * rows - 5 * cols
        np.testing.assert_allclose(
            view.read("surface")[5:-5, 5:-5], expected[5:-5, 5:-5], atol=0.01
        )
        refined = view.refine(view.read("surface", view.covering(inner)), inner)
    np.testing.assert_allclose(refined, plane[inner.slices], atol=0.01)


def test_test_picks_stay_out_of_merged_cells(tmp_path):
    truth, found = small_glacier(0, 150, 180, spacing=20.0), []
    split = named_split("blocks", truth.grid, 0)
    withheld = split.tests(*truth.grid.locate(truth.picks[:, 0], truth.picks[:, 1]))
    for name, metres in (("right", 0), ("wrong", 300)):
        picks = truth.picks + np.outer(withheld, [0, 0, metres])
        path = make_region(tmp_path / name, replace(truth, picks=picks), unearthly=True)
        with RegionFile(path) as region:
            found.append(working_data(region, presets.load(overrides=QUICK), split))
    assert found[0].grid.spacing >= 3 * truth.grid.spacing
    assert found[0].grid == found[1].grid
    np.testing.assert_array_equal(found[0].cells.thickness, found[1].cells.thickness)
    np.testing.assert_array_equal(found[0].table, found[1].table)


@pytest.mark.parametrize("cells_a_length", [1.0, 1.5, 2.8])
def test_a_line_holds_one_sounding_a_length_at_any_spacing(cells_a_length):
    line = np.column_stack([np.zeros(int(200 * cells_a_length)), np.arange(200 * cells_a_length)])
    assert sounding_shares(line, cells_a_length).sum() == pytest.approx(200, rel=0.12)


@pytest.mark.parametrize("channels", [3, 60])
def test_local_coefficients_are_interpolated_and_vanish_away_from_their_nodes(channels):
    """Coefficients that are linear in the place come back exactly."""
    grid, random = replace(small_glacier().grid, west=0.0, north=3000.0), np.random.default_rng(0)
    north, east = np.argwhere(np.ones((4, 4))).T
    lattice = Lattice(1000.0, (north * 2**32 + east).tolist())
    coefficients = np.zeros((1, 16, channels + 1), np.float32)
    coefficients[0, :, 1] = 2 * north - east
    points = np.vstack([random.uniform(0, 19, (50, 2)), [[10.0, 60.0]]])
    table = random.standard_normal((51, channels), np.float32)
    x, y = grid.coordinates(*points.T)
    expected = np.where(x < 3000, (2 * y - x) / 1000 * table[:, 1], 0)
    np.testing.assert_allclose(
        lattice.tents(grid, points).apply(coefficients[0], table), expected, atol=1e-4
    )


def test_the_picks_of_some_merged_cells_are_found(small_region):
    with RegionFile(small_region) as region:
        picks = region.picks()
        working = WorkingRegion(region, picks, 3 * region.grid.spacing)
    own = working.grid.cell_at(picks.x, picks.y)
    cells = np.arange(0, own.max() + 9, 3)
    assert working.merged == 2 and 0 < np.isin(own, cells).mean() < 1
    assert sorted(working.given_in(cells)) == list(np.flatnonzero(np.isin(own, cells)))
    assert not len(working.given_in(cells[:0]))


def test_the_detail_inside_the_ice_has_the_bits_that_a_window_over_its_edge_gives(small_region):
    with RegionFile(small_region) as region:
        working, inner = WorkingRegion(region, region.picks(), 200.0), Window(20, 20, 30, 30)
        assert (region.read("cover", inner.grow(5)) == 2).all()
        whole = working.detail(region.grid.window)
        assert np.isfinite(whole).all() and whole[inner.slices].any()
        np.testing.assert_array_equal(working.detail(inner), whole[inner.slices])
