"""Working by blocks changes nothing, and reads no more than it needs."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from bedres.files import chunks
from bedres.geometry import distance_to, splat
from bedres.grids.grid import Grid, Window
from bedres.region.region import Picks
from bedres.sources.manifest.schema import FieldSpec
from bedres.sources.notes import Notes
from bedres.sources.picks import on_ice, radar_maps
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters import hdf, resample
from bedres.sources.rasters.opener import RasterOpener
from sources.builders import GREENLAND, NORTH, Site, project, write_tiff


@pytest.fixture
def large(tmp_path):
    """A long strip with ice at its western end only."""
    site = Site(tmp_path, replace(GREENLAND, rows=270, cols=1100))
    random = np.random.default_rng(0)
    x, y = site.grid.coordinates(random.uniform(0, 269, 300), random.uniform(0, 299, 300))
    west, north = project(NORTH, "EPSG:32624", site.grid.west, site.grid.north)
    turned = Grid("EPSG:32624", 400.0, west - 20_000, north + 20_000, 250, 500)
    fine = Grid(NORTH, 70.0, 269_990.0, -2_549_990.0, 600, 1500)

    def noise(name, grid, level=0):
        values = level + random.normal(0, 1, grid.shape).astype("f4")
        values[random.random(grid.shape) < 0.05] = np.nan
        return {"path": write_tiff(site / f"{name}.tif", values, grid)}

    site.sections = {
        "surface": noise("surface", replace(fine, spacing=220.0, rows=200, cols=800), 1500),
        "prior": site.layer("bed", 500.0),
        "mask": site.layer("mask", (site.x < site.grid.x[300]).astype("i1")),
        "prior_error": site.layer("error", 30.0),
        "vx": noise("vx", turned) | {"units": "m/yr"},
        "vy": noise("vy", turned) | {"units": "m/yr"},
        "dhdt": noise("dhdt", fine),
        "smb": site.layer("smb", 1.0, "m ice/yr"),
        "picks": site.table({"x": x, "y": y, "bed": random.normal(500, 9, 300)}, crs=NORTH),
    }
    return site


def test_small_blocks_give_the_bits_of_one_large_block(large, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNKS_A_BLOCK", 8)
    whole = large.prepare()
    monkeypatch.setattr(chunks, "_CHUNKS_A_BLOCK", 1)
    monkeypatch.setattr(on_ice, "BLOCK", 37)
    monkeypatch.setattr(resample, "_MOST_CELLS", 50_000)
    parts = large.prepare()
    for name, values in whole.variables.items():
        assert_array_equal(parts[name], values, name)
    assert parts.fingerprint == whole.fingerprint
    # Far from the ice, only what needs no resampling is there.
    assert np.isfinite(parts["vx"][:, 700:768]).any() and np.isnan(parts["vx"][:, 768:]).all()
    assert (parts["smb"] == 1).all() and np.isfinite(parts["surface"][:, 1000:]).any()


@pytest.mark.parametrize("widest_halo", [2048, 0])
def test_radar_maps_equal_those_of_the_whole_grid(monkeypatch, widest_halo):
    monkeypatch.setattr(radar_maps, "_WIDEST_HALO", widest_halo)
    grid, random = replace(GREENLAND, rows=150, cols=400), np.random.default_rng(1)
    rows = np.sort(np.append(random.uniform(-0.5, 149.5, 200), [-0.5, 149.5]))
    x, y = grid.coordinates(rows, random.uniform(-0.5, 90, 202))
    picks = Picks(x, y, random.uniform(100, 900, 202))
    rows, cols = grid.locate(x, y)
    picked = np.zeros(grid.shape, bool)
    picked[np.minimum(np.floor(rows + 0.5), 149).astype(int), np.floor(cols + 0.5).astype(int)] = (
        True
    )
    distance, mean = distance_to(picked), splat(rows, cols, picks.thickness, grid.shape)[0]
    maps = radar_maps.RadarMaps(picks, grid)
    for window in grid.window.blocks(47):
        block = maps.read(window)
        assert_array_equal(block["radar_distance"], distance[window.slices] * 150)
        assert_array_equal(block["radar_thickness"], mean[window.slices])
        assert_allclose(block["radar_confidence"], np.exp(-distance[window.slices] / 12), 1e-6)


def test_only_the_needed_window_is_read(tmp_path, monkeypatch):
    site, decode, cells = Site(tmp_path, replace(GREENLAND, rows=400, cols=400)), hdf.decode, []
    monkeypatch.setattr(hdf, "decode", lambda a, *rest: cells.append(a.size) or decode(a, *rest))
    surface, prior = site.layer("surface", 1500.0), site.layer("bed", 700.0)
    bounds = list(site.grid.subgrid(Window(2, 2, 22, 32)).bounds)
    site.prepare(surface=surface, prior=prior, grid={"bounds": bounds})
    assert cells == [20 * 30] * 2
    site.prepare(surface=surface, prior=prior, grid={"bounds": bounds, "spacing": 300})
    assert max(cells) <= 22 * 32


def test_gdal_gets_the_threads_that_the_job_was_granted(site, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    path = site / write_tiff(site / "bed.tif", site.bed, site.grid)
    with RasterOpener(Notes()) as opener:
        opener.raster(path, FieldSpec(path=path.name), "[prior]", QUANTITIES["prior"])
        assert rasterio.env.get_gdal_config("GDAL_NUM_THREADS") == 1


def test_the_fingerprint_follows_the_content_and_nothing_else(site):
    first = site.prepare()
    (site / "bed.nc").rename(site / "moved.nc")
    assert site.prepare(prior={"path": str(site / "moved.nc")}).fingerprint == first.fingerprint
    bed = site.bed.copy()
    bed[-1, -1] += 0.01
    other_prior = site.prepare(prior=site.layer("bed", bed)).fingerprint
    site.layer("bed", site.bed)
    thicker = site.picks | {"thickness": site.picks["thickness"] + 0.01}
    other_picks = site.prepare(picks=site.table(thicker, crs=NORTH)).fingerprint
    assert len({first.fingerprint, other_prior, other_picks}) == 3
    assert str(site.folder) not in str(first.attributes)
