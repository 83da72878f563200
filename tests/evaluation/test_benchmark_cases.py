import numpy as np
import pytest

from bedres.grids.grid import sample
from bedres.region.file import RegionFile
from benchmarks import small_glaciers, steadiness
from benchmarks.cases import Case, rebuilt
from glaciers import small_glacier

TRUTH = small_glacier()


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    return TRUTH.write(tmp_path_factory.mktemp("case"))


@pytest.mark.parametrize("change", steadiness.CHANGES)
def test_a_changed_case_holds_the_kept_picks_and_none_of_the_withheld(manifest, tmp_path, change):
    plain = rebuilt(manifest)
    case = steadiness.CHANGES[change](plain, plain)
    with RegionFile(case.prepare(tmp_path)) as region:
        picks, grid, surface = region.picks(), region.grid, region.read("surface")
    copies = 2 if "same grid" in change else 1
    assert len(picks) == pytest.approx(copies * len(plain.picks), abs=3)
    radar = case.withheld
    assert len(radar.x) + len(plain.picks) == len(TRUTH.picks)
    assert np.hypot(picks.x[:, None] - radar.x, picks.y[:, None] - radar.y).min() > 0.1
    moved = radar.at(grid, surface) - radar.at(TRUTH.grid, TRUTH.fields["surface"])
    assert np.median(np.abs(moved)) < 3


def test_the_rebuilt_prior_does_not_know_the_withheld_picks(manifest):
    whole = Case.whole(manifest)
    kept = np.isin(whole.picks.x, whole.in_blocks(32).picks.x)
    changed = Case.whole(manifest)
    changed.picks.thickness[~kept] *= 2
    priors = (one.in_blocks(32).kriged().fields["prior"] for one in (whole, changed))
    np.testing.assert_array_equal(*priors)


def test_the_slow_and_the_shallow_survey_are_tested_on_other_ice(manifest):
    whole = Case.whole(manifest)
    speed = np.hypot(TRUTH.fields["vx"], TRUTH.fields["vy"])
    for case, field in (
        (whole.on_slow_ice(), speed),
        (whole.without_deep_echoes(), TRUTH.fields["surface"] - TRUTH.bed),
    ):
        kept, tested = sample(field, *case.points.T), case.withheld.at(TRUTH.grid, field)
        assert np.nanpercentile(kept, 90) < np.nanpercentile(tested, 10)


def test_the_true_bed_scores_the_noise_of_the_picks(manifest):
    case = Case.whole(manifest).in_blocks(20).with_prior(TRUTH.fields["surface"] - TRUTH.bed)
    assert 8 < case.prior_rmse < 15


@pytest.mark.parametrize(
    ("kept", "share"), list(zip(small_glaciers.KEPT, [2 / 3, 1 / 5, 1 / 2, 0], strict=True))
)
def test_a_small_glacier_keeps_its_share_of_the_picks(manifest, kept, share):
    glacier = Case.whole(manifest)
    chosen = small_glaciers.KEPT[kept](glacier)
    assert chosen.mean() == pytest.approx(share, abs=0.08)
    if kept == "The lower half":
        height = sample(TRUTH.fields["surface"], *glacier.points.T)
        assert height[chosen].max() <= height[~chosen].min()
