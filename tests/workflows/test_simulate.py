import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure

import bedres
from bedres import BedresError
from bedres.cli import commands
from bedres.grids.grid import sample
from bedres.grids.physics import mass_residual
from bedres.region.file import RegionFile
from bedres.simulation import ensemble_file, store
from bedres.simulation.picture import Picture
from bedres.stages.members import BlockMembers
from glaciers import QUICK, make_region, predicted, rms, small_glacier, true_areas, valley_glacier

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ensemble")


@pytest.fixture(scope="module")
def printed(small_model, small_region, folder):
    words = [small_model, small_region, "-o", folder / "beds.nc", "--count", 150, "--seed", 7]
    result = CliRunner().invoke(commands, ["simulate", *map(str, words)])
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture(scope="module")
def beds(printed, folder):
    return xr.load_dataset(folder / "beds.nc")


@pytest.fixture(scope="module")
def bed(small_model, small_region, folder):
    return predicted(small_model, small_region, folder / "bed.nc")


@pytest.fixture
def simulate(small_model, small_region, monkeypatch):
    # Drawing takes most of a tiny run's time. The command's own picture is tested too.
    monkeypatch.setattr(Picture, "draw", lambda _: Figure((1, 1)))
    return lambda output, **options: bedres.simulate(small_model, small_region, output, **options)


def test_the_mean_is_the_bed_and_the_spread_its_error(beds, bed):
    ice = bed.mask.values == 2
    offset = ((beds.bed.mean("realization") - bed.bed) / bed.errbed).values[ice]
    spread = (beds.bed.std("realization") / bed.errbed).values[ice]
    assert rms(offset) < 1.5 / 150**0.5
    assert np.median(spread) == pytest.approx(1, abs=0.05)
    assert np.mean(np.abs(spread - 1) < 0.25) > 0.95
    land = bed.mask.values == 1
    assert (beds.bed.values[:, land] == bed.bed.values[land]).all()
    assert (beds.thickness.values[:, ice] == (bed.surface.values - beds.bed.values)[:, ice]).all()


def test_members_honour_the_picks(beds, bed):
    truth = small_glacier()
    at = truth.grid.locate(truth.picks[:, 0], truth.picks[:, 1])
    misfit = rms(sample(beds.thickness.values, *at) - truth.picks[:, 2])
    assert misfit < 1.2 * rms(sample(bed.errbed.values, *at))
    assert misfit < 0.6 * rms(bed.errbed.where(bed.mask == 2).values)


def test_members_keep_to_continuity(beds, bed, simulate, small_region, tmp_path):
    with RegionFile(small_region) as region:
        fields = region.read_all(region.fields, region.grid.window)

    def residual(thicknesses):
        return rms([mass_residual(one, fields, 150) for one in thicknesses])

    free = simulate(tmp_path / "free.nc", count=9, seed=7, settings={"predict.balance": 0})
    members = residual(beds.thickness.values[:9])
    assert members < 0.6 * residual(xr.load_dataset(free).thickness.values)
    assert members < 1.6 * residual([bed.thickness.values])


def test_members_have_the_roughness_that_the_map_lacks(tmp_path):
    truth = small_glacier(1, without=("vx", "vy", "smb", "dhdt", "prior"))
    at = truth.grid.locate(truth.picks[:, 0], truth.picks[:, 1])
    true_bed = truth.bed + 60 * np.random.default_rng(0).standard_normal(truth.grid.shape)
    truth.picks[:, 2] = sample(truth.fields["surface"] - true_bed, *at)
    region = make_region(tmp_path, truth)
    model = bedres.train(region, tmp_path / "model", settings=QUICK)
    beds = xr.load_dataset(bedres.simulate(model, region, tmp_path / "beds.nc", count=40))
    far = xr.load_dataset(region).radar_distance.where(truth.fields["mask"] > 0).values > 600

    def roughness(values):
        return rms((values - np.roll(values, 2, axis=-2))[..., far]) / rms(
            (true_bed - np.roll(true_bed, 2, axis=0))[far]
        )

    assert roughness(beds.bed.values.mean(axis=0)) < 0.6
    assert 0.75 < roughness(beds.bed.values) < 1.25


def test_thin_ice_never_vanishes_and_the_volume_has_a_useful_range(tmp_path):
    truth = valley_glacier()
    region = make_region(tmp_path, truth)
    model = bedres.train(region, tmp_path / "model", settings=QUICK)
    bed = predicted(model, region, tmp_path / "bed.nc")
    beds = xr.load_dataset(bedres.simulate(model, region, tmp_path / "beds.nc", count=200))
    cell, ice = truth.grid.spacing**2 / 1e9, bed.mask.values == 2
    assert beds.thickness.values[:, ice].min() > 0
    assert (beds.bed <= bed.surface).all()
    assert beds.volume.mean() == pytest.approx(bed.ice_volume_km3, rel=0.03)
    low, high = beds.volume_km3_p05, beds.volume_km3_p95
    assert low < cell * (truth.fields["surface"] - truth.bed).sum() < high
    assert high - low < 0.8 * 2 * 1.645 * cell * bed.errbed.values[ice].sum()


def test_volumes_are_printed_and_stored(printed, beds, bed, folder):
    thickness = beds.thickness.where(bed.mask == 2).astype(float)
    above = (thickness + np.minimum(beds.bed, 0) * 1023 / 917).clip(min=0)
    expected = np.column_stack(
        [(one * true_areas(bed)).sum(["y", "x"]) / 1e9 for one in (thickness, above)]
    )
    assert (expected[:, 1] < expected[:, 0]).all()
    np.testing.assert_allclose(np.transpose([beds.volume, beds.volume_above_flotation]), expected)
    rows = [line.split() for line in printed.splitlines()[1:]]
    assert [row[0] for row in rows[-4:]] == ["149", "5%", "50%", "95%"]
    points = np.percentile(expected, [5, 50, 95], axis=0)
    np.testing.assert_allclose(np.array(rows)[:, 1:].astype(float), [*expected, *points], rtol=1e-6)
    assert beds.volume_above_flotation_km3_p95 == pytest.approx(points[2, 1])
    assert (folder / "beds.png").stat().st_size > 10_000


def test_the_cube_is_chunked_by_member(beds, folder):
    assert beds.realization.standard_name == "realization"
    with netCDF4.Dataset(folder / "beds.nc") as file:
        for name in ("bed", "thickness"):
            assert file[name].dimensions == ("realization", "y", "x")
            assert (file[name].dtype, file[name].chunking()[0]) == (np.float32, 1)


def test_a_member_depends_on_the_seed_and_its_number_alone(beds, simulate, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_BATCH", 2)
    monkeypatch.setattr(store, "_BLOCK", 50)
    same = xr.load_dataset(simulate(tmp_path / "a.nc", count=3, seed=7))
    other = xr.load_dataset(simulate(tmp_path / "b.nc", count=1, seed=8))
    np.testing.assert_allclose(same.bed, beds.bed[:3], atol=0.01)
    assert min(rms((other.bed[0] - one).values) for one in beds.bed) > 5


def test_blocks_far_smaller_than_the_grid_leave_no_seams(small_model, tmp_path):
    region = make_region(tmp_path, small_glacier(2, 40, 400))
    whole, cut = (
        xr.load_dataset(
            bedres.simulate(
                small_model, region, tmp_path / f"{n}.nc", count=2, settings={"predict.block": n}
            )
        )
        for n in (1024, 128)
    )
    np.testing.assert_allclose(cut.bed, whole.bed, atol=0.05)


@pytest.mark.parametrize(("layout", "name"), [("bedmachine", "bed"), ("igm", "topg")])
def test_a_folder_has_one_bed_a_member(beds, simulate, tmp_path, layout, name):
    made = simulate(tmp_path / "beds", count=2, seed=7, layout=layout)
    member = xr.load_dataset(made / "bed_0001.nc").sortby("y", ascending=False)
    assert (member[name].dims, member[name].realization) == (("y", "x"), 1)
    np.testing.assert_allclose(member[name], beds.bed[1], atol=0.01)
    assert (
        member.volume_km3 == ensemble_file.read_volumes(made)[1, 0] == pytest.approx(beds.volume[1])
    )
    assert json.loads((made / "ensemble.json").read_text())["count"] == 2
    assert (made / "ensemble.png").exists()


def test_overwriting_a_folder_drops_old_members_and_keeps_the_users_files(simulate, tmp_path):
    made = simulate(tmp_path / "beds", count=3)
    shutil.copy(made / "bed_0002.nc", made / "bed_best.nc")
    (made / "bed_0009.nc").write_text("mine")
    with pytest.raises(BedresError, match="--overwrite"):
        simulate(made, count=1)
    simulate(made, count=1, overwrite=True)
    assert sorted(p.name for p in made.glob("*.nc")) == [
        "bed_0000.nc",
        "bed_0009.nc",
        "bed_best.nc",
    ]


def test_an_interrupted_run_resumes_and_solves_its_weights_once(
    beds, simulate, tmp_path, monkeypatch
):
    monkeypatch.setattr(store, "_BATCH", 2)
    draw, calls = BlockMembers.draw, []

    def interrupted(self, seed, members):
        calls.append((self, members[0]))
        if len(calls) == 2:
            raise KeyboardInterrupt
        return draw(self, seed, members)

    monkeypatch.setattr(BlockMembers, "draw", interrupted)
    output = tmp_path / "beds.nc"
    with pytest.raises(KeyboardInterrupt):
        simulate(output, count=6, seed=7)
    assert not output.exists()
    with pytest.raises(BedresError, match="--seed changed"):
        simulate(output, count=6, seed=8, resume=True)
    resumed = xr.load_dataset(simulate(output, count=6, seed=7, resume=True))
    assert [first for _, first in calls] == [0, 2, 2, 4]
    assert calls[2][0] is calls[3][0]
    np.testing.assert_allclose(resumed.bed, beds.bed[:6], atol=0.01)


def test_a_region_without_radar_has_an_ensemble(small_model, tmp_path):
    manifest = small_glacier(3).write(tmp_path)
    manifest.write_text(manifest.read_text().split("[[picks]]")[0])
    region = bedres.prepare(manifest, tmp_path / "region.nc")
    bed = predicted(small_model, region, tmp_path / "bed.nc")
    beds = xr.load_dataset(bedres.simulate(small_model, region, tmp_path / "beds.nc", count=60))
    spread = (beds.bed.std("realization") / bed.errbed).where(bed.mask == 2)
    assert spread.median() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("beds.nc", {"count": 2_000_000_000}, "--count: .* to 1000000"),
        ("beds.nc", {"count": 0}, "--count"),
        ("beds.nc", {"count": 2.5}, "--count"),
        ("beds.nc", {"seed": -1}, "--seed"),
        ("beds.nc", {"layout": "igm"}, "beds.nc: .* Name a folder"),
        ("beds.tif", {}, "beds.tif: an ensemble is NetCDF"),
    ],
)
def test_what_cannot_be_done_is_refused_and_leaves_nothing(
    simulate, tmp_path, name, options, message
):
    with pytest.raises(BedresError, match=message):
        simulate(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_more_members_than_the_disk_holds_are_refused(simulate, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(BedresError, match=r"beds.nc: 1,000,000 members need about .* GB"):
        simulate(tmp_path / "beds.nc", count=1_000_000)
    assert not list(tmp_path.iterdir())


def test_a_model_of_format_version_1_is_refused_with_the_reason(tmp_path):
    with pytest.raises(BedresError, match=r"model: .*has not learned from gaps.*Train again"):
        bedres.simulate(STORED / "v1" / "model", STORED / "v1" / "region.nc", tmp_path / "beds.nc")
