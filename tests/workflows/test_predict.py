import json
import re
import shutil
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import bedres
from bedres import BedresError
from bedres.cli import commands
from bedres.files import netcdf
from bedres.geostats.variogram import Variogram
from bedres.grids.grid import sample
from bedres.grids.physics import mass_residual
from bedres.kernels.kdtree import KDTree
from bedres.output import bed_file
from bedres.stages import chain
from glaciers import (
    QUICK,
    TINY_PAPER,
    make_region,
    predicted,
    rms,
    small_glacier,
    true_areas,
    with_fields,
)


@pytest.fixture(scope="module")
def bed(small_model, small_region, tmp_path_factory):
    return predicted(small_model, small_region, tmp_path_factory.mktemp("bed") / "bed.nc")


def test_the_bed_beats_the_prior_and_residual_kriging(bed):
    truth = small_glacier()
    ice, prior = truth.fields["mask"] > 0, truth.fields["prior"]
    points = np.column_stack(truth.grid.locate(truth.picks[:, 0], truth.picks[:, 1]))
    residual = sample(truth.fields["surface"] - prior, *points.T) - truth.picks[:, 2]
    left = residual - np.median(residual)
    kriged, _ = Variogram.fit(points, left).krige(KDTree(points), left, np.argwhere(ice), 32)
    error = (bed.bed.values - truth.bed)[ice]
    missed = (prior - truth.bed)[ice]
    assert rms(error) < 0.9 * rms(missed + kriged + np.median(residual)) < rms(missed)
    assert 0.8 < np.mean(np.abs(error) < 1.645 * bed.errbed.values[ice]) < 0.995


def test_land_keeps_the_prior_and_only_grounded_ice_has_a_thickness(bed, small_region):
    region = xr.load_dataset(small_region)
    ice = region.mask.values == 1
    land = region.cover.values == 1
    np.testing.assert_array_equal(bed.bed.values[land], region.prior.values[land])
    np.testing.assert_allclose(bed.correction, bed.bed - region.prior, rtol=0, atol=1e-3)
    np.testing.assert_array_equal(bed.thickness.values[ice], (bed.surface - bed.bed).values[ice])
    assert ((bed.mask == 2) == ice).all()
    assert (bed.thickness.values[~ice] == 0).all()


def test_the_error_is_least_on_flight_lines_but_not_zero(bed, small_region):
    distance = xr.load_dataset(small_region).radar_distance.where(bed.mask == 2)
    near, far = bed.errbed.values[distance == 0], bed.errbed.values[distance > 1200]
    assert near.min() > 3
    assert near.mean() < 0.7 * far.mean()


def test_conditioning_honours_the_picks_and_balance_the_mass(
    bed, small_model, small_region, tmp_path
):
    truth = small_glacier()
    bare = predicted(small_model, small_region, tmp_path / "a.nc", condition=False, balance=0)
    loose = predicted(small_model, small_region, tmp_path / "b.nc", balance=0)
    at = truth.grid.locate(truth.picks[:, 0], truth.picks[:, 1])
    misfit = [rms(sample(b.thickness.values, *at) - truth.picks[:, 2]) for b in (bed, bare)]
    assert misfit[0] < 0.7 * misfit[1]
    residual = [rms(mass_residual(b.thickness.values, truth.fields, 150)) for b in (bed, loose)]
    assert residual[0] < 0.8 * residual[1]


def test_blocks_and_tiles_leave_no_trace(small_model, tmp_path, monkeypatch):
    region = make_region(tmp_path, small_glacier(0, 100, 230))
    whole = predicted(small_model, region, tmp_path / "whole.nc")
    monkeypatch.setattr(netcdf, "CHUNK", 13)
    pieces = predicted(small_model, region, tmp_path / "pieces.nc", block=64, tile=160)
    xr.testing.assert_allclose(pieces, whole, rtol=0, atol=0.01)


def test_another_origin_gives_the_same_bed_away_from_the_new_edge(tmp_path):
    """No pick lies near that edge, since all the picks together judge the prior."""
    truth = small_glacier(0, 72, 300)
    region = make_region(tmp_path, replace(truth, picks=truth.picks[truth.picks[:, 0] > 140 * 150]))
    model = bedres.train(region, tmp_path / "model", settings=QUICK)
    west, south, east, north = truth.grid.bounds
    manifest = tmp_path / "manifest.toml"
    bounds = f"\n[grid]\nbounds = {[west + 13 * 150, south, east, north]}\n"
    manifest.write_text(manifest.read_text() + bounds)
    cropped = predicted(model, bedres.prepare(manifest, tmp_path / "r.nc"), tmp_path / "a.nc")
    whole = predicted(model, region, tmp_path / "b.nc")
    np.testing.assert_allclose(cropped.bed[:, -140:], whole.bed[:, -140:], rtol=0, atol=0.01)


def test_thin_ice_never_gets_a_negative_thickness(small_model, tmp_path):
    truth = small_glacier()
    prior = truth.fields["surface"] - 3
    picks = truth.picks * [1, 1, 0] + [0, 0, 1]
    region = make_region(
        tmp_path,
        replace(truth, fields=truth.fields | {"prior": prior}, picks=picks),
        unearthly=True,
    )
    bed = predicted(small_model, region, tmp_path / "bed.nc")
    assert (bed.bed <= bed.surface).all()
    assert bed.thickness.where(bed.mask == 2).min() == 0


def test_a_resumed_prediction_redoes_no_block(small_model, small_region, tmp_path, monkeypatch):
    whole = predicted(small_model, small_region, tmp_path / "whole.nc", block=64)
    learn, seen = chain.trend, []

    def stopping(learned, block):
        seen.append(block)
        if seen[2:3] == [block] and seen.count(block) == 1:
            raise KeyboardInterrupt
        return learn(learned, block)

    monkeypatch.setattr(chain, "trend", stopping)
    arguments, chosen = (small_model, small_region, tmp_path / "bed.nc"), {"predict.block": 64}
    with pytest.raises(KeyboardInterrupt):
        bedres.predict(*arguments, settings=chosen)
    with pytest.raises(BedresError, match=r"predict\.tta changed"):
        bedres.predict(*arguments, settings=chosen | {"predict.tta": True}, resume=True)
    for _ in range(2):
        bedres.predict(*arguments, settings=chosen, resume=True)
    assert len(seen) == len(set(seen)) + 1
    assert xr.load_dataset(arguments[2]).identical(whole)
    assert {path.name for path in tmp_path.glob("bed*")} == {"bed.nc", "bed.png"}


def test_a_prediction_resumes_in_its_writing(bed, small_model, small_region, tmp_path, monkeypatch):
    pack, packed = bed_file.pack, []

    def stopping(grid, layout, window, layers):
        packed.append(window)
        if packed[2:3] == [window] and packed.count(window) == 1:
            raise KeyboardInterrupt
        return pack(grid, layout, window, layers)

    monkeypatch.setattr(netcdf, "CHUNK", 10)
    monkeypatch.setattr(bed_file, "pack", stopping)
    arguments = small_model, small_region, tmp_path / "bed.nc"
    with pytest.raises(KeyboardInterrupt):
        bedres.predict(*arguments)
    saved = tmp_path / "bed.nc.partial" / "saved" / "packed-0-0.npz"
    whole = saved.read_bytes()
    saved.write_bytes(whole[:-900] + bytes(50) + whole[-850:])
    with pytest.raises(BedresError, match=r"packed-0-0\.npz: cannot be read"):
        bedres.predict(*arguments, resume=True)
    saved.write_bytes(whole)
    bedres.predict(*arguments, resume=True)
    assert (len(packed), len(set(packed))) == (7, 6)
    assert xr.load_dataset(arguments[2]).identical(bed)


@pytest.mark.parametrize(
    ("glacier", "message"),
    [({"without": ("vx", "vy")}, "lacks vx, vy"), ({"spacing": 500.0}, "trained at 150 m")],
)
def test_a_region_that_the_model_cannot_map_is_refused(small_region, tmp_path, glacier, message):
    """This method's lengths are counts of cells."""
    model = bedres.train(small_region, tmp_path / "model", preset="paper", settings=TINY_PAPER)
    with pytest.raises(BedresError, match=message):
        bedres.predict(model, make_region(tmp_path, small_glacier(**glacier)), tmp_path / "b.nc")


def test_a_region_without_a_field_that_the_model_reads_is_refused(small_model, tmp_path):
    region = make_region(tmp_path, small_glacier(without=("vx", "vy")))
    with pytest.raises(BedresError, match="lacks vx, vy"):
        bedres.predict(small_model, region, tmp_path / "b.nc")


def test_damaged_and_newer_files_are_refused(small_model, small_region, tmp_path):
    model = shutil.copytree(small_model, tmp_path / "model")
    region = shutil.copy(small_region, tmp_path / "region.nc")

    def refused(message, **options):
        with pytest.raises(BedresError, match=message):
            bedres.predict(model, region, tmp_path / "bed.nc", **options)

    refused("fixed by training", settings={"train.epochs": 9})
    weights = (model / "weights.safetensors").read_bytes()
    (model / "weights.safetensors").write_bytes(
        weights[:-4] + bytes([weights[-4] ^ 1]) + weights[-3:]
    )
    refused("weights.safetensors: is damaged")
    (model / "weights.safetensors").write_bytes(b"short")
    refused("weights.safetensors: cannot be loaded")
    with netCDF4.Dataset(region, "a") as file:
        file.bedres_region_version = 5
    refused("region has format version 5")
    region.write_bytes(region.read_bytes()[:5000])
    refused("region.nc: cannot be read")
    record = json.loads((model / "model.json").read_text())
    for text, message in (
        (json.dumps(record | {"format_version": 5}), "model has format version 5"),
        (json.dumps(record | {"calibration": None}), "is damaged .calibration"),
        ("{", "model.json: is damaged"),
    ):
        (model / "model.json").write_text(text)
        refused(message)


def test_unfamiliar_inputs_get_the_first_guess_and_a_wide_error(bed, small_model, tmp_path, caplog):
    truth, rough = small_glacier(), np.random.default_rng(0).normal(0, 100, (2, 72, 90))
    changed = with_fields(
        truth, surface=truth.fields["surface"] + rough[0], prior=truth.fields["prior"] + rough[1]
    )
    strange = predicted(
        small_model, make_region(tmp_path, changed), tmp_path / "bed.nc", condition=False, balance=0
    )
    ice = bed.mask.values == 2
    assert np.median(np.abs(strange.correction.values[ice])) < 0.1 * np.median(
        np.abs(bed.correction.values[ice])
    )
    assert np.median(strange.errbed.values[ice]) > 2 * np.median(bed.errbed.values[ice])
    assert "unlike those at any training pick" in caplog.text


def test_straight_edges_in_the_inputs_do_not_print_through(tmp_path):
    """A mosaic of stated errors has a step, and dh/dt a hole, each with an edge down one column."""
    truth, col = small_glacier(0, 72, 150), np.arange(150) + np.zeros((72, 1))
    dhdt = np.where(col > 100, np.nan, truth.fields["dhdt"] - 3)
    region = make_region(
        tmp_path, with_fields(truth, prior_error=np.where(col < 50, 20, 150), dhdt=dhdt)
    )
    bed = predicted(
        bedres.train(region, tmp_path / "model", settings=QUICK), region, tmp_path / "bed.nc"
    )
    for layer in (bed.correction, bed.errbed):
        kink = np.abs(np.diff(layer.values[:, :125], 2, axis=1).mean(axis=0))
        at_edges = np.r_[kink[46:52], kink[90:110]]
        assert at_edges.max() < 1.5 * np.r_[kink[2:46], kink[52:90], kink[110:]].max()


def test_predict_prints_the_area_thickness_and_volume(bed, small_model, small_region, tmp_path):
    words = ["predict", str(small_model), str(small_region), "-o", str(tmp_path / "bed.tif")]
    printed = CliRunner().invoke(commands, words, catch_exceptions=False).stdout
    ice = bed.thickness.values[bed.mask.values == 2]
    area = true_areas(bed)[bed.mask.values == 2] / 1e6
    expected = [area.sum(), ice.mean(), ice.max(), ice @ area / 1000]
    assert [float(n) for n in re.findall(r" ([\d.]+) k?m", printed)] == pytest.approx(
        expected, rel=2e-3
    )
    assert bed.ice_volume_km3 == pytest.approx(expected[-1])


def test_a_seam_in_the_velocities_digs_no_trench(small_model, tmp_path):
    truth = small_glacier()
    vx = truth.fields["vx"] * np.where(np.arange(90) < 45, 1, 0.3)
    region = make_region(tmp_path, with_fields(truth, vx=vx))
    balanced = predicted(small_model, region, tmp_path / "balanced.nc")
    plain = predicted(small_model, region, tmp_path / "plain.nc", balance=0)
    assert np.abs((balanced.bed - plain.bed) / balanced.errbed).max() < 3
