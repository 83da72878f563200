"""The manifests in data-manifests/, on small stand-ins for the files that they name."""

import re
import shutil

import h5py
import numpy as np
import pyogrio
import shapely
from numpy.testing import assert_allclose

from bedres.sources.manifest.schema import Manifest, load
from sources.builders import MANIFESTS, axes, field, write_csv, write_netcdf, write_tiff


def run(site, manifest):
    """Check that the manifest finds the bed, the velocity and the picks."""
    result = site.run(shutil.copy(MANIFESTS / manifest, site / "copy.toml"))
    ice = result["mask"] == 1
    assert_allclose(np.median(result["prior"][ice]), np.median(site.bed), atol=20)
    assert_allclose(result["vy"][ice], -200)
    assert_allclose(result["dhdt"][ice], -1)
    assert_allclose(result["pick_thickness"], site.picks["thickness"], atol=0.1)
    return result


def filled(site, value):
    return np.full(site.grid.shape, value, "f4")


def ice_sheet(site, bedmachine, smb, atl15, picks):
    heights = {
        "surface": site.surface,
        "bed": site.bed,
        "mask": filled(site, 2),
        "geoid": filled(site, 50),
    }
    variables = axes(site.grid) | {name: field(values) for name, values in heights.items()}
    write_netcdf(site / bedmachine, variables, {"Title": "BedMachine"})
    years = {"time": (("time",), list(range(2010, 2020)), {"units": "yr"})}
    balance = ("time", "y", "x"), [filled(site, 917)] * 10, {"units": "mmWE"}
    write_netcdf(site / smb, axes(site.grid) | years | {"smb": balance})
    change = axes(site.grid) | {"dhdt": field(filled(site, -1), "m/yr")}
    write_netcdf(site / atl15, {f"dhdt_lag4/{name}": value for name, value in change.items()})
    (site / picks).parent.mkdir()
    write_csv(
        site / picks, {"lon": site.lon, "lat": site.lat, "thickness": site.picks["thickness"]}
    )


def test_greenland(site):
    ice_sheet(
        site, "BedMachineGreenland-v6.nc", "smb_rec.nc", "ATL15_GL_0321_01km_004.nc", "radar/a.csv"
    )
    for name, speed in (("vx", 100), ("vy", -200)):
        write_tiff(site / f"greenland_vel_mosaic250_{name}_v1.tif", filled(site, speed), site.grid)
    assert_allclose(np.nanmax(run(site, "greenland.toml")["smb"]), 1)


def test_antarctica(southern):
    ice_sheet(
        southern, "BedMachineAntarctica-v4.nc", "smb_monthly.nc", "ATL15.nc", "bedmap3-points/a.csv"
    )
    velocity = {
        "VX": field(filled(southern, 100), "m/yr"),
        "VY": field(filled(southern, -200), "m/yr"),
    }
    write_netcdf(southern / "antarctic_ice_vel_phase_map_v01.nc", axes(southern.grid) | velocity)
    assert_allclose(np.nanmax(run(southern, "antarctica.toml")["smb"]), 1)


def three_files(site):
    write_tiff(site / "dem.tif", site.surface, site.grid)
    outline = shapely.to_wkb([shapely.box(*site.grid.bounds)])
    pyogrio.raw.write(
        site / "outline.shp", outline, [], [], crs=site.grid.crs, geometry_type="Polygon"
    )
    columns = {"lat": site.lat, "lon": site.lon, "thickness": site.picks["thickness"]}
    write_csv(site / "survey.csv", columns)


def test_mountain_glacier_starts_from_three_files(site):
    three_files(site)
    result = site.run(shutil.copy(MANIFESTS / "mountain-glacier.toml", site.folder))
    assert (result["mask"] == 1).all() and not result.warnings
    assert_allclose(result["pick_thickness"], site.picks["thickness"])


def test_mountain_glacier_with_its_optional_grids(site):
    three_files(site)
    levels = {"millan_vx": 100, "millan_vy": -200, "hugonnet_dhdt": -1}
    values = {name: filled(site, level) for name, level in levels.items()}
    values["millan_ice_thickness"] = site.surface - site.bed
    write_netcdf(
        site / "gridded_data.nc", axes(site.grid) | {n: field(v, "m") for n, v in values.items()}
    )
    start, prior, rest = (MANIFESTS / "mountain-glacier.toml").read_text().partition("# [prior]")
    (site / "all.toml").write_text(start + re.sub("(?m)^# ", "", prior + rest))
    assert not run(site, site / "all.toml").warnings


def test_upernavik(site):
    levels = {"surf_vx": 100, "surf_vy": -200, "surf_SMB": 1, "surf_dhdt": -1}
    values = {"surf_x": site.x, "surf_y": site.y, "surf_elv": site.surface}
    values |= {name: filled(site, level) for name, level in levels.items()}
    for name, arrays in (
        ("hackathon.h5", values),
        ("bed_BedMachine.h5", {"bed_BedMachine": site.bed}),
    ):
        with h5py.File(site / name, "w") as file:
            file.update({key: array[::-1].T for key, array in arrays.items()})
    columns = {
        "surf_x": site.picks["x"],
        "surf_y": site.picks["y"],
        "track_bed_target": site.pick_bed,
    }
    write_csv(site / "data_full.csv", columns)
    assert not run(site, "upernavik.toml").warnings


def test_helheim_is_fetched_by_checksum():
    manifest = load(MANIFESTS / "helheim.toml", Manifest)
    assert manifest.surface.url.endswith("/subdomain_data.h5") and manifest.picks[0].sha256
