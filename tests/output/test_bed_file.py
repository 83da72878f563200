from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker

import bedres
from bedres import BedresError
from bedres.files import netcdf
from bedres.output.bed_file import LAYOUTS
from glaciers import make_region, predicted, small_glacier, with_fields

OBSERVED = ("thkobs", "uvelsurfobs", "vvelsurfobs")


@pytest.fixture(scope="module")
def folder(small_model, tmp_path_factory):
    """A bed in every format, of a region with a hole in its prior, written in several blocks."""
    truth, folder = small_glacier(), tmp_path_factory.mktemp("formats")
    prior = truth.fields["prior"].copy()
    prior[:4, :6] = np.nan
    region = make_region(folder, replace(truth, fields=truth.fields | {"prior": prior}))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(netcdf, "CHUNK", 16)
        bedres.predict(small_model, region, folder / "bed.tif")
        for layout in LAYOUTS:
            bedres.predict(small_model, region, folder / f"{layout}.nc", layout=layout)
    return folder


@pytest.mark.parametrize("name", ["bed.tif", "bedmachine.nc:bed", "pism.nc:topg", "igm.nc:topg"])
def test_gdal_places_every_format_alike(folder, name):
    bed = xr.load_dataset(folder / "bedmachine.nc").bed
    file, _, variable = name.partition(":")
    with rasterio.open(
        f'NETCDF:"{folder / file}":{variable}' if variable else folder / file
    ) as data:
        assert data.crs.to_epsg() == 3413
        assert tuple(data.bounds) == small_glacier().grid.bounds
        np.testing.assert_array_equal(data.read(1)[4:], bed[4:])


def test_the_geotiff_is_cloud_optimised_with_named_bands(folder):
    bed = xr.load_dataset(folder / "bedmachine.nc")
    with rasterio.open(folder / "bed.tif") as data:
        assert data.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert data.tags()["bedres_bed_version"] == "1"
        for name, band in zip(data.descriptions, data.read(), strict=True):
            np.testing.assert_array_equal(band, bed[name])
    assert bed.y[0] > bed.y[-1]
    assert int(bed.bed.isnull().sum()) == 24


@pytest.mark.parametrize("layout", ["pism", "igm"])
def test_ice_flow_models_get_ascending_axes_and_no_holes(folder, layout):
    with netCDF4.Dataset(folder / f"{layout}.nc") as file:
        assert (np.diff(file["y"][:]) == 150).all()
        assert file["topg"].standard_name == "bedrock_altitude"
        assert file["thk"].standard_name == "land_ice_thickness"
        assert file.proj.startswith("+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45")
        # IGM takes NaN in an observation to mean that there is none.
        for variable in (file[name] for name in set(file.variables) - set(OBSERVED)):
            assert "_FillValue" not in variable.ncattrs()
            assert np.isfinite(np.asarray(variable[:], np.float32)).all()
        assert file["filled"][:].sum() == 24
        assert (file["thk"][-1, 0], file["topg"][-1, 0]) == (0, file["topg"][-5, 0])
        np.testing.assert_allclose(
            file["usurf"][:, :70], (file["topg"][:] + file["thk"][:])[:, :70], atol=1e-3
        )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["region", *LAYOUTS])
def test_netcdf_files_pass_the_cf_checker(folder, name):
    CheckSuite.load_all_available_checkers()
    report = folder / f"{name}.txt"
    passed, crashed = ComplianceChecker.run_checker(
        str(folder / f"{name}.nc"), ["cf:1.8"], 0, "normal", output_filename=str(report)
    )
    assert passed and not crashed, report.read_text()


def test_a_picture_that_is_not_a_quicklook_is_kept(folder, small_model):
    assert (folder / "bed.png").read_bytes().startswith(b"\x89PNG")
    (folder / "mine.png").write_text("a figure")
    bedres.predict(small_model, folder / "region.nc", folder / "mine.nc")
    bedres.predict(small_model, folder / "region.nc", folder / "mine.nc", overwrite=True)
    assert (folder / "mine.png").read_text() == "a figure"


@pytest.mark.parametrize(("name", "layout"), [("bed.csv", "bedmachine"), ("bed.tif", "pism")])
def test_an_unknown_format_is_refused(name, layout):
    with pytest.raises(BedresError, match=name):
        bedres.predict("model", "region.nc", name, layout=layout)


def test_the_igm_layout_has_all_that_its_data_assimilation_reads(folder):
    truth, file = small_glacier(), xr.load_dataset(folder / "igm.nc").isel(y=slice(None, None, -1))
    ice = (truth.fields["mask"] > 0) & (file.filled.values == 0)
    for name, expected in {
        "icemask": ice,
        "icemaskobs": ice,
        "usurfobs": file.usurf,
        "thkinit": file.thk,
        "uvelsurfobs": truth.fields["vx"],
        "vvelsurfobs": truth.fields["vy"],
    }.items():
        np.testing.assert_array_equal(file[name], expected)
    at_picks = file.thkobs.sel(
        x=xr.DataArray(truth.picks[:, 0]), y=xr.DataArray(truth.picks[:, 1]), method="nearest"
    )
    assert np.nanmedian(np.abs(at_picks - truth.picks[:, 2])) < 15
    assert 0 < int(file.thkobs.notnull().sum()) < len(truth.picks)
    assert not set(OBSERVED) & set(xr.load_dataset(folder / "pism.nc"))


def test_without_a_prior_a_hole_takes_the_nearest_mapped_bed(small_model, tmp_path):
    truth = small_glacier()
    surface = truth.fields["surface"].copy()
    surface[30:33, :3] = np.nan
    region = make_region(tmp_path, with_fields(truth, prior=None, surface=surface))
    bed = predicted(small_model, region, tmp_path / "bed.nc", "pism").isel(y=slice(None, None, -1))
    assert int(bed.filled[:, :70].sum()) == 9
    assert bed.topg[30, 1] == bed.topg[29, 1]


def test_a_shelf_keeps_the_product_s_own_thickness(small_model, tmp_path):
    truth = small_glacier()
    region = make_region(tmp_path, truth)
    with netCDF4.Dataset(region, "a") as file:
        file["cover"][:5, -1], file["surface"][:5, -1], file["prior"][:5, -1] = 3, 40, -900
        own = file.createVariable("thickness_off_grounded", "f4", ("y", "x"), fill_value=np.nan)
        own[:3, -1] = 373
    thickness = predicted(small_model, region, tmp_path / "bed.nc").thickness[:5, -1]
    np.testing.assert_allclose(thickness, [373] * 3 + [40 * 1023 / 106] * 2, rtol=1e-5)
