import numpy as np
import pytest
import torch

import bedres
from bedres import BedresError
from bedres.grids.grid import sample
from bedres.grids.tiling import align
from bedres.paper.stitching import Layout
from bedres.runtime import devices
from glaciers import (
    TINY_PAPER,
    make_region,
    predicted,
    rms,
    scored,
    small_glacier,
    with_fields,
    with_prior_from,
)

TRUTH = small_glacier(0, 128, 160)
CORE = 32


@pytest.fixture(scope="module")
def region(tmp_path_factory):
    return make_region(tmp_path_factory.mktemp("paper"), TRUTH)


@pytest.fixture(scope="module")
def model(region):
    budget = TINY_PAPER | {"train.mixed_precision": True}
    return bedres.train(region, region.with_name("model"), preset="paper", settings=budget)


@pytest.fixture(scope="module")
def bed(model, region):
    return predicted(model, region, region.with_name("bed.nc"))


def steps_at_joins(bed, stride):
    """Return the RMS step across the edges of tiles that lie so far apart, over that elsewhere."""
    correction = bed.correction.where(bed.mask == 2).values
    ratios = []
    for along, first in zip(
        (correction, correction.T), align(TRUTH.grid, TRUTH.grid.window), strict=False
    ):
        steps = np.diff(along, axis=0)
        at_join = (np.arange(1, len(along)) - first) % stride == 0
        ratios.append(np.sqrt(np.nanmean(steps[at_join] ** 2) / np.nanmean(steps[~at_join] ** 2)))
    return max(ratios)


def test_overlapping_tiles_leave_no_step_at_their_joins(model, region, bed, tmp_path):
    abutting = predicted(model, region, tmp_path / "abutting.nc", stride=CORE)
    assert steps_at_joins(abutting, CORE) > 3
    assert steps_at_joins(bed, CORE) < 1.5
    assert steps_at_joins(bed, CORE // 2) < 1.5


@pytest.mark.parametrize("stride", [8, 16, 24, 32])
def test_the_weights_of_overlapping_cores_are_positive_and_symmetric(stride):
    weights = Layout(CORE, 0, stride).weights((CORE, CORE))
    assert weights.min() > 0
    np.testing.assert_array_equal(weights, weights[::-1].T)
    if stride >= CORE // 2:
        shared = CORE - stride
        across = weights[0] / weights[0, CORE // 2 - 1] * np.sqrt(weights[15, 15])
        np.testing.assert_allclose(across[:shared] + across[stride:], 1)


def test_a_stride_that_leaves_gaps_is_refused(model, region, tmp_path):
    with pytest.raises(BedresError, match=r"would leave gaps.*16 or less"):
        predicted(model, region, tmp_path / "bed.nc", stride=CORE + 1)


def test_blocks_do_not_change_the_bed(model, region, bed, tmp_path):
    in_blocks = predicted(model, region, tmp_path / "bed.nc", block=64)
    for name in ("bed", "errbed"):
        np.testing.assert_allclose(in_blocks[name], bed[name], rtol=0, atol=0.01)


def test_a_model_that_was_trained_in_16_bits_maps_in_32(model, region, tmp_path, monkeypatch):
    beds = []
    for dtype in (None, torch.bfloat16):
        monkeypatch.setattr(devices, "reduced_type", lambda _, dtype=dtype: dtype)
        beds.append(predicted(model, region, tmp_path / f"{dtype}.nc").bed)
    assert beds[0].equals(beds[1])


def test_errbed_holds_the_true_bed_and_is_not_one_number(bed):
    rmse, coverage = scored(bed, TRUTH)
    errbed = bed.errbed.values[bed.mask.values == 2]
    assert coverage > 0.85
    assert np.median(errbed) < 3 * rmse
    assert np.percentile(errbed, 90) > 1.5 * np.percentile(errbed, 10)


def test_errbed_is_not_flattered_by_a_prior_that_was_made_of_the_picks(tmp_path):
    truth = with_fields(with_prior_from(TRUTH, TRUTH.picks), prior_error=None)
    region = make_region(tmp_path, truth)
    model = bedres.train(region, tmp_path / "model", preset="paper", settings=TINY_PAPER)
    bed = predicted(model, region, tmp_path / "bed.nc")
    rmse, coverage = scored(bed, truth)
    assert coverage > 0.8
    assert np.median(bed.errbed.values[bed.mask.values == 2]) < 3 * rmse


def test_kriging_can_be_added_to_meet_the_picks(model, region, bed, tmp_path):
    kriged = predicted(model, region, tmp_path / "bed.nc", condition=True)
    x, y, thickness = TRUTH.picks.T
    before, after = (
        rms(sample(one.thickness.values, *TRUTH.grid.locate(x, y)) - thickness)
        for one in (bed, kriged)
    )
    assert after < 0.3 * before
