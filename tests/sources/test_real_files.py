"""Public data, as its authors saved it."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sources.builders import MANIFESTS, NORTH, toml

STORED_AS = {"prior": "bed_prior", "prior_error": "bed_error", "mask": "ice_mask"}


def stored(path, name):
    with netCDF4.Dataset(path) as file:
        return file[STORED_AS.get(name, name)][...].astype("f4").filled(np.nan)


def run(site, **sections):
    path = site / "real.toml"
    path.write_text(toml(sections))
    return site.run(path)


def variables(path, extra=None, **names):
    return {k: {"path": str(path), "variable": v, **(extra or {})} for k, v in names.items()}


def assert_same_grids(result, folder, names):
    for name in ("x", "y", *names.split()):
        assert_array_equal(result[name].astype("f4"), stored(folder / "grids.nc", name), name)


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("helheim", "prior_error smb dhdt"),
        ("narssap", "smb dhdt"),
        ("west-antarctica", "prior_error"),
        ("aletsch", "dhdt"),
    ],
)
def test_a_region_comes_through_unchanged_and_without_warnings(site, real_data, name, fields):
    result = site.run(real_data / name / "manifest.toml")
    assert_same_grids(result, real_data / name, f"surface prior mask vx vy {fields}")
    picks = pd.read_csv(real_data / name / "picks.csv")
    for column in picks:
        assert_allclose(result[f"pick_{column}"], picks[column][picks.thickness > 0], rtol=1e-15)
    assert not result.warnings


def test_the_helheim_manifest_gives_the_helheim_grids(site, real_data, monkeypatch):
    monkeypatch.setattr("pooch.retrieve", lambda *_, **__: pytest.fail("not under BEDRES_DATA"))
    result = site.run(MANIFESTS / "helheim.toml")
    assert_same_grids(
        result, real_data / "helheim", "surface prior prior_error mask vx vy smb dhdt"
    )
    assert "of 3,192; dropped 2,558 outside the grid" in result.notes
    assert not result.warnings


def test_bedmachine_with_picks_from_either_matlab_version(site, real_data):
    path = real_data / "native/bedmachine-greenland-v6.nc"
    old, new = (
        run(
            site,
            bedmachine={"path": str(path)},
            picks={"path": str(real_data / "native/helheim" / name), "crs": NORTH},
        )
        for name in ("flightTracks.mat", "flightTracks73.mat")
    )
    assert old.fingerprint == new.fingerprint
    assert old.grid.bounds == (299_950, -2_580_050, 320_050, -2_559_950)
    assert_array_equal(old["prior"], stored(path, "bed"))
    with netCDF4.Dataset(path) as file:
        codes = file["mask"][...]
    assert_array_equal(old["cover"], np.where(codes == 4, 2, codes))
    assert old.attributes["vertical_datum"] == "geoid"
    assert "3,129 outside the grid" in old.notes
    assert not old.warnings


def test_bedmap3_gives_west_antarctica_from_either_datum(site, real_data):
    path, folder = real_data / "native/bedmap3.nc", real_data / "west-antarctica"
    common = variables(path, prior_error="bed_uncertainty", mask="mask", vx="vx", vy="vy")
    common["picks"] = {"path": str(path), "thickness": "thick_cond"}
    plain = variables(path, surface="surface_topography", prior="bed_topography")
    raised = variables(path, {"datum": "ellipsoid"}, surface="surface_ell", prior="bed_ell")
    for heights in (plain, raised | variables(path, geoid="geoid")):
        result = run(site, **heights, **common)
        assert_same_grids(result, folder, "surface prior prior_error mask vx vy")
        picks = pd.read_csv(folder / "picks.csv").query("thickness > 0")
        assert_allclose(result["pick_thickness"], picks.thickness, atol=0.01)
        assert not result.warnings


def test_igm_and_oggm_files_give_aletsch(site, real_data):
    folder, crs = real_data / "native/aletsch", {"crs": "EPSG:32632"}
    picks = {"path": str(folder / "input.nc"), "thickness": "thkobs", **crs}
    igm = variables(folder / "input.nc", crs, surface="usurf", prior="thkinit", mask="icemaskobs")
    igm |= variables(folder / "input.nc", crs, vx="uvelsurfobs", vy="vvelsurfobs")
    oggm = variables(folder / "gridded_data.nc", surface="topo", prior="millan_ice_thickness")
    oggm |= variables(folder / "gridded_data.nc", vx="millan_vx", vy="millan_vy")
    oggm |= variables(folder / "gridded_data.nc", dhdt="hugonnet_dhdt", mask="glacier_mask")
    first, second = (run(site, **sections, picks=picks) for sections in (igm, oggm))
    assert_same_grids(first, real_data / "aletsch", "surface prior vx vy")
    assert_same_grids(second, real_data / "aletsch", "surface dhdt")
    ice = (first["mask"] & second["mask"]) == 1
    for name in ("prior", "vx", "vy"):
        assert_array_equal(first[name][ice], second[name][ice])
    assert len(first["pick_x"]) == 1055
    assert not first.warnings + second.warnings


def test_a_hugonnet_tile_agrees_with_oggm_where_it_reaches(site, real_data):
    folder = real_data / "aletsch"
    result = run(
        site,
        **variables(folder / "grids.nc", surface="surface", prior="bed_prior", mask="ice_mask"),
        dhdt={"path": str(real_data / "native/aletsch/N46E008_*_dhdt.tif")},
        picks={"path": str(folder / "picks.csv"), "crs": "EPSG:32632"},
    )
    difference = (result["dhdt"] - stored(folder / "grids.nc", "dhdt"))[result["mask"] == 1]
    assert 0.1 < np.isfinite(difference).mean() < 0.9
    assert np.nanmedian(np.abs(difference)) < 0.05
