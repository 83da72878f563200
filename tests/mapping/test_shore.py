"""The bed beyond the last grounded ice, and the layouts that ice-flow models read."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bedres
from bedres.grids.grid import Window
from bedres.mapping.bed import Estimate
from bedres.mapping.shore import WholeBed
from bedres.output.layouts import LayoutLayers
from bedres.region.provenance import Provenance
from bedres.region.region import NO_PICKS, RegionInMemory
from terrains import FJORD, FRONT, GRID, TIDEWATER, X, Y, blind, coast, members

LINE = 60  # the first floating column
COLUMN = np.indices(GRID.shape)[1]


class Shifted:
    def __init__(self, deeper):
        self.deeper = deeper

    def estimate(self, window):
        return Estimate(*(np.full(window.shape, one, "f4") for one in (self.deeper, 20)))


def shelf(cavity=300, stated=200, surface=60):
    """Ice 500 m thick floats east of the `LINE`, over so many metres of water."""
    afloat = COLUMN >= LINE
    fields = {
        "surface": np.where(afloat, surface, surface + 40),
        "prior": surface - 500 - cavity * np.clip((COLUMN - LINE) / 100, 0, 1) - afloat,
        "thickness_off_grounded": np.where(afloat, 500, np.nan),
        "prior_error": np.full(GRID.shape, stated),
        "cover": 2 + afloat,
        "mask": ~afloat,
    }
    return RegionInMemory(
        fields,
        NO_PICKS,
        path=Path("shelf"),
        grid=GRID,
        fields=tuple(fields),
        has_prior=True,
        inventory=None,
        datum="geoid",
        prior_error_is_calibrated=False,
        is_ice_equivalent=True,
        legends={},
        provenance=Provenance([], []),
    )


def test_a_speck_of_thin_ice_does_not_move_the_floor_around_it():
    class AtSpeck:
        def estimate(self, window):
            change = np.where(COLUMN > LINE, -480, 0)[window.slices]
            return Estimate(change.astype("f4"), np.full(window.shape, 20, "f4"))

    region = shelf()
    region._arrays["cover"][50, 110], region._arrays["mask"][50, 110] = 2, True
    region._arrays["thickness_off_grounded"][50, 110] = np.nan
    region._arrays["prior"][50, 110] = -440
    correction = WholeBed.of(AtSpeck(), region).layers(GRID.window)["correction"]
    assert correction[50, 110] == 480
    assert (
        np.abs(correction[np.hypot(*np.indices(GRID.shape) - [[[50]], [[110]]]) > 15]).max()
        < 480 / 10
    )


def test_a_deeper_bed_fades_under_the_shelf_with_no_sill_in_any_window():
    whole = WholeBed.of(Shifted(150), shelf())
    found = whole.layers(GRID.window)
    correction = found["correction"][50]
    assert correction[LINE] < -140 and -40 < correction[-1] <= 0
    assert 0 <= np.diff(correction[LINE - 1 :]).min() <= np.diff(correction).max() < 10
    assert (found["thickness"][:, LINE:] == 500).all() and found["errbed"][50, LINE] > 140
    part = Window(13, 77, 61, 130)
    np.testing.assert_allclose(whole.layers(part)["bed"], found["bed"][part.slices], atol=0.01)


def test_a_sounded_sea_floor_is_soon_left_as_it_is():
    correction = WholeBed.of(Shifted(150), shelf(stated=5)).layers(GRID.window)["correction"][50]
    assert abs(correction[LINE + 20]) < 5 and np.diff(correction).max() < 30


def test_a_shallower_bed_never_rises_into_the_shelf():
    found = WholeBed.of(Shifted(-150), shelf()).layers(GRID.window)
    assert (found["bed"] < found["surface"] - found["thickness"])[:, LINE:].all()
    assert found["correction"][50, LINE + 30] > 50


@pytest.mark.parametrize(("surface", "rests"), [(58, False), (400, True), (3400, True)])
def test_a_model_gets_the_surface_over_a_shelf_and_over_a_subglacial_lake(surface, rests):
    whole = WholeBed.of(Shifted(0), shelf(cavity=900, surface=surface))
    mapped = whole.layers(GRID.window)
    given = LayoutLayers("pism", whole, None).complete(GRID.window, mapped)
    in_pism = np.maximum(given["bed"] + given["thickness"], given["thickness"] * (1 - 910 / 1028))
    np.testing.assert_allclose(in_pism, mapped["surface"], atol=1)
    assert np.array_equal(given["bed"], mapped["bed"]) != rests


def test_a_fjord_goes_on_from_the_front_in_the_map_and_every_member(tmp_path):
    bed = blind(tmp_path, coast(), [TIDEWATER])
    middle, front = (np.abs(Y[:, 0] - 2500) < 500), int(FRONT / 50)
    floor, error = bed.bed.values[middle], bed.errbed.values[middle]
    assert floor[:, front - 1].max() < -80 and (bed.bed.values[FJORD] < 0).all()
    assert (error[:, front + 20] > -0.8 * floor[:, front + 20]).all()
    assert (bed["mask"].values[FJORD] == 0).all() and not bed.thickness.values[FJORD].any()
    for one in (bed.bed.values, *members(tmp_path, 5).bed.values):
        # A thin member ends above the sea, on a coast.
        assert np.abs(np.diff(np.minimum(one[middle, front - 1 :], 0))).max() < 25
    path = bedres.predict(
        tmp_path / "model", tmp_path / "region.nc", tmp_path / "p.nc", layout="pism"
    )
    given = xr.load_dataset(path)
    assert not given.filled.any() and X.shape == given.topg.shape
    np.testing.assert_allclose(np.maximum(given.topg + given.thk, 0), given.usurf, atol=0.01)
