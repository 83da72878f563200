"""Our own files, after another program has saved them again."""

import shutil
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import bedres
from bedres import BedresError
from bedres.region.file import RegionFile
from bedres.region.region import Region
from bedres.simulation.ensemble_file import read_volumes
from glaciers import QUICK, make_region, small_glacier, with_fields

STORED = Path(__file__).parents[1] / "stored"
FLOATS = ("surface", "prior", "vx", "pick_error")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    truth = small_glacier()
    holed = np.where(np.arange(90) < 9, np.nan, truth.fields["vx"])
    return make_region(tmp_path_factory.mktemp("original"), with_fields(truth, vx=holed))


def again(original, path, change=lambda data: data, **options):
    with xr.set_options(keep_attrs=True):
        change(xr.load_dataset(original)).to_netcdf(path, **options)
    return path


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"change": lambda data: data.transpose("x", "y", ...)},
        {"encoding": {name: {"_FillValue": -9999.0, "zlib": True} for name in FLOATS}},
        {"encoding": {name: {"dtype": "f8"} for name in FLOATS}},
        {"format": "NETCDF3_CLASSIC"},
    ],
)
def test_a_faithful_copy_is_the_same_region(original, tmp_path, options):
    with (
        RegionFile(original) as one,
        RegionFile(again(original, tmp_path / "r.nc", **options)) as other,
    ):
        assert np.isnan(one.read("vx")).any()
        for name in one.fields:
            assert_array_equal(other.read(name), one.read(name))
        assert_array_equal(other.picks().error, one.picks().error)
        assert other.fingerprint == one.fingerprint


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"encoding": {"prior": {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}}}, "packed"),
        ({"change": lambda data: data.expand_dims("time")}, r"dimensions \(time, y, x\)"),
        (
            {"change": lambda data: data.assign(surface=data.surface.where(data.x < data.x[40]))},
            "holes",
        ),
        ({"change": lambda data: data.assign(mask=data.mask.where(data.mask == 1))}, "codes"),
        ({"change": lambda data: data.assign(mapping=data.mapping.drop_attrs())}, "crs_wkt"),
    ],
)
def test_a_copy_that_has_lost_values_is_refused(original, tmp_path, options, cause):
    path = again(original, tmp_path / "r.nc", **options)
    with pytest.raises(BedresError, match=f"r.nc: was changed by another program: .*{cause}"):
        bedres.train(path, tmp_path / "m", settings=QUICK)


@pytest.mark.parametrize("name", ["surface", "pick_thickness", "x"])
def test_an_edit_in_place_is_another_region(small_region, small_model, tmp_path, name):
    path = shutil.copy(small_region, tmp_path / "r.nc")
    bedres.predict(small_model, path, tmp_path / "bed.nc")
    with netCDF4.Dataset(path, "a") as file:
        file[name][:] += 50
    with pytest.raises(BedresError, match=r"bed\.nc"):
        bedres.predict(small_model, path, tmp_path / "bed.nc", resume=True)


@pytest.mark.parametrize(
    "path", sorted(STORED.rglob("region.nc")), ids=lambda path: path.parent.name
)
def test_a_stored_region_has_the_fingerprint_that_it_states(path):
    with RegionFile(path) as region, netCDF4.Dataset(path) as file:
        assert region.fingerprint == file.fingerprint


def test_a_sealed_region_is_not_read_for_its_fingerprint(original, monkeypatch):
    monkeypatch.delattr(Region, "read")
    with RegionFile(original) as region:
        assert len(region.fingerprint) == 64


def test_volumes_are_read_by_name_or_refused(tmp_path):
    table = tmp_path / "volumes.csv"
    table.write_text("\ufeffvolume_above_flotation_km3,volume_km3\n1,2\n")
    assert read_volumes(tmp_path).tolist() == [[2, 1]]
    table.write_text("realization;volume_km3;volume_above_flotation_km3\n0;2,5;1,5\n")
    with pytest.raises(BedresError, match="its volumes cannot be read"):
        read_volumes(tmp_path)


def test_every_attribute_has_a_type_of_classic_netcdf(small_region, small_model, tmp_path):
    bed = bedres.predict(small_model, small_region, tmp_path / "bed.nc", layout="pism")
    beds = bedres.simulate(small_model, small_region, tmp_path / "beds.nc", count=1, seed=2**31)
    for path in (small_region, bed, beds):
        with h5py.File(path) as file:
            for owner in (file, *file.values()):
                for name in set(owner.attrs) - {"DIMENSION_LIST", "REFERENCE_LIST"}:
                    stored = owner.attrs.get_id(name).dtype
                    assert stored.kind in "Sf" or stored.itemsize <= 4, name
