"""Wild, uncertain and missing picks, under a model that was trained on sound ones."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import bedres
from bedres import BedresError
from bedres.grids.grid import sample
from glaciers import (
    BANDPASS_MODEL,
    QUICK,
    make_region,
    predicted,
    scored,
    small_glacier,
    valley_glacier,
    with_fields,
)

TRUTH = small_glacier()


def thickness_at(bed, picks):
    return sample(bed.thickness.values, *TRUTH.grid.locate(picks[:, 0], picks[:, 1]))


def moved(which, metres):
    picks = TRUTH.picks.copy()
    picks[which, 2] += metres
    return replace(TRUTH, picks=picks)


@pytest.fixture(scope="module")
def sound(small_model, small_region, tmp_path_factory):
    return predicted(small_model, small_region, tmp_path_factory.mktemp("sound") / "bed.nc")


@pytest.mark.parametrize(("stored", "most"), [(None, 10), (BANDPASS_MODEL, 50)])
def test_one_pick_does_not_move_distant_ice(small_model, tmp_path, stored, most):
    """A model of the correction method does not doubt the pick, which kriging carries some way."""
    model, beds = stored or small_model, []
    for name, metres in (("right", 0), ("wrong", 300)):
        region = make_region(tmp_path / name, replace(TRUTH, picks=moved(10, metres).picks[10:11]))
        beds.append(predicted(model, region, tmp_path / f"{name}.nc").bed.values)
    assert np.abs(beds[1] - beds[0])[40:, 50:].max() < most


@pytest.mark.parametrize("which", [slice(60, 61), slice(50, 80)], ids=["lone", "stretch"])
def test_wild_picks_dig_no_crater_and_are_named(small_model, sound, tmp_path, caplog, which):
    bed = predicted(small_model, make_region(tmp_path, moved(which, 400)), tmp_path / "bed.nc")
    assert float(np.abs(bed.bed - sound.bed).max()) < 50
    assert "outlier" in caplog.text


def test_train_lists_a_mispicked_stretch_and_nothing_else(small_model, tmp_path, caplog):
    model = bedres.train(
        make_region(tmp_path, moved(slice(50, 80), 400)), tmp_path / "m", settings=QUICK
    )
    with (model / "suspect_picks.csv").open() as file:
        listed = np.array([[float(v) for v in row.values()] for row in csv.DictReader(file)])
    nearest = np.linalg.norm(listed[:, None, :2] - TRUTH.picks[50:80, :2], axis=2).min(axis=1)
    assert len(listed) >= 13 and nearest.max() < 150
    assert np.median(listed[:, 2] - listed[:, 3]) == pytest.approx(400, abs=100)
    assert "suspect_picks.csv" in caplog.text
    listing = (small_model / "suspect_picks.csv").read_text()
    assert listing.split() == ["x,y,thickness,expected,believed"]


def test_a_trough_that_the_bed_slopes_into_is_believed(small_model, sound, tmp_path, caplog):
    depth = 250 * np.exp(-(((np.arange(60) - 30) / 14) ** 2))
    region = make_region(tmp_path, moved(slice(35, 95), depth))
    bed, deepest = predicted(small_model, region, tmp_path / "bed.nc"), TRUTH.picks[65:66]
    assert thickness_at(bed, deepest) - thickness_at(sound, deepest) > 150
    assert "outlier" not in caplog.text


def test_a_pick_counts_by_its_stated_error(small_model, tmp_path):
    which = slice(40, 90)

    def mapped(error, metres):
        folder = tmp_path / f"{error}-{metres}"
        folder.mkdir()
        truth = moved(which, metres)
        manifest, errors = truth.write(folder), np.ones(len(truth.picks))
        errors[which] = error
        table = np.column_stack([truth.picks, errors])
        np.savetxt(
            folder / "picks.csv", table, "%.2f", ",", header="x,y,thickness,sigma", comments=""
        )
        manifest.write_text(manifest.read_text() + 'error = "sigma"\n')
        bed = predicted(small_model, bedres.prepare(manifest, folder / "r.nc"), folder / "bed.nc")
        return np.mean(thickness_at(bed, truth.picks)[55:75])

    sure, unsure = (mapped(error, 40) - mapped(error, 0) for error in (1, 300))
    assert sure > 25
    assert abs(unsure) < 0.2 * sure


def without_picks(folder, truth):
    folder.mkdir()
    manifest = truth.write(folder)
    manifest.write_text(manifest.read_text().split("[[picks]]")[0])
    return bedres.prepare(manifest, folder / "region.nc")


def test_a_surveyed_glacier_maps_its_neighbour(tmp_path):
    model = bedres.train(make_region(tmp_path, valley_glacier()), tmp_path / "m", settings=QUICK)
    truth = valley_glacier(5)
    region = without_picks(tmp_path / "neighbour", truth)
    error, covered = scored(predicted(model, region, tmp_path / "bed.nc"), truth)
    assert error < 0.3 * (truth.fields["surface"] - truth.bed)[truth.fields["mask"] > 0].mean()
    assert covered > 0.9
    with pytest.raises(BedresError, match=r"region\.nc: has no picks"):
        bedres.train(region, tmp_path / "other", split="blocks")


def test_a_model_with_a_prior_maps_a_region_without_one(small_model, tmp_path):
    truth = with_fields(TRUTH, prior=None)
    region = make_region(tmp_path, truth)
    error, covered = scored(predicted(small_model, region, tmp_path / "bed.nc"), truth)
    assert error < 60 and covered > 0.85
    with pytest.raises(BedresError, match="has no prior"):
        bedres.train(region, tmp_path / "paper", preset="paper")


def test_a_trough_with_one_steep_wall_at_the_end_of_a_line_is_believed(
    small_model, sound, tmp_path, caplog
):
    truth = moved(slice(0, 24), np.linspace(220, 150, 24))
    bed, inner = (
        predicted(small_model, make_region(tmp_path, truth), tmp_path / "bed.nc"),
        TRUTH.picks[8:12],
    )
    assert (thickness_at(bed, inner) - thickness_at(sound, inner)).min() > 120
    assert "outlier" not in caplog.text
