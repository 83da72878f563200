"""A patch that is 200 m deeper than the product, set into miniatures of BedMachine and Bedmap3."""

import os
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from pyproj import CRS

import bedres
from bedres.errors import BedresError
from bedres.grids.grid import Grid, Window
from bedres.output import bed_file
from bedres.workflows import merge

GRID = Grid(CRS(3413).to_wkt(), 150.0, 300_000.0, -2_500_000.0, 90, 120)
PATCH = Window(10, 15, 80, 115)
CORE = np.s_[30:60, 35:55]
GEOID = 40.0


def scene(grid):
    """Land in the north, and an outlet that runs east into a shelf and then the sea."""
    x, y = np.meshgrid((grid.x - GRID.west) / 150, (GRID.north - grid.y) / 150)
    mask = np.select([y < 20, x < 80, x < 100], [1, 2, 3], 0).astype("i1")
    bed = np.where(mask == 1, 900, 400 - 9 * x + 10 * np.sin(y / 5)).round()
    surface = np.select([mask == 1, mask == 2, mask == 3], [bed, 1000 - 11.7 * x, 30], 0).round()
    thickness = np.select([mask == 2, mask == 3], [surface - bed, 280], 0)
    return {"bed": bed, "surface": surface, "thickness": thickness, "mask": mask}


def write_product(path, kind="bedmachine", change=lambda data: data):
    own, dims = scene(GRID), ("y", "x")
    if kind == "bedmachine":
        meanings = "ocean ice_free_land grounded_ice floating_ice"
        legend = {"flag_values": np.arange(3, dtype="i1"), "flag_meanings": "none dem kriging"}
        variables = {
            name: (dims, own[name].astype("f4")) for name in ("bed", "surface", "thickness")
        }
        variables |= {
            "mask": (dims, own["mask"], {"flag_values": np.arange(4), "flag_meanings": meanings}),
            "errbed": (dims, np.full(GRID.shape, 100, "i2")),
            "geoid": (dims, np.full(GRID.shape, GEOID, "i2")),
            "source": (dims, np.full(GRID.shape, 2, "i1"), legend | {"valid_range": [0, 2]}),
        }
    else:
        codes = np.choose(own["mask"], [-9999, 4, 1, 3])
        layers = {"mask": codes, "bed_topography": own["bed"], "bed_uncertainty": 0 * codes + 100}
        layers["surface_topography"] = np.where(codes < 0, -9999, own["surface"])
        layers["ice_thickness"] = np.where(codes < 0, -9999, own["thickness"])
        fill = {"_FillValue": -9999}
        variables = {name: (dims, one.astype("i2"), fill) for name, one in layers.items()}
    coordinates = {"x": GRID.x.astype("i4"), "y": GRID.y.astype("i4")}
    data = xr.Dataset(variables, coordinates, {"title": kind, "proj4": "+init=epsg:3413"})
    change(data).to_netcdf(path)
    return path


def write_patch(path, grid=None, shift=-200.4, lift=0.0, datum="geoid", prior=True):
    grid = grid or GRID.subgrid(PATCH)
    layers = scene(grid)
    correction = np.where(layers["mask"] == 1, 0, shift)
    layers |= {
        "errbed": np.full(grid.shape, 20),
        "correction": correction + (0 if prior else np.nan),
    }
    layers |= {"bed": layers["bed"] + correction + lift, "surface": layers["surface"] + lift}
    tags = {"bedres_bed_version": 1, "mean_thickness_m": 700.0, "vertical_datum": datum}
    if path.suffix == ".tif":
        bed_file.write_geotiff(path, grid, [(grid.window, layers)], lambda: tags)
    else:
        packed = [bed_file.pack(grid, "bedmachine", grid.window, layers)]
        bed_file.write_netcdf(path, grid, packed, "bedmachine", lambda: tags)
    return path


def merged(folder, name="patch.nc", kind="bedmachine", change=lambda data: data, **patch):
    """Return the product and the result, with BedMachine's names."""
    folder.mkdir(exist_ok=True)
    product = write_product(folder / "product.nc", kind, change)
    new = bedres.merge(write_patch(folder / name, **patch), product, folder / "new.nc")
    names = {"bed_topography": "bed", "surface_topography": "surface"}
    names |= {"ice_thickness": "thickness", "bed_uncertainty": "errbed"}
    both = (
        xr.load_dataset(path).rename(names if kind == "bedmap3" else {}) for path in (product, new)
    )
    return [one.sortby("y", ascending=False).transpose("y", "x") for one in both]


@pytest.mark.parametrize("kind", ["bedmachine", "bedmap3"])
@pytest.mark.parametrize("shift", [-200.4, 700.0])
def test_the_heights_add_up_and_the_mask_stays_true(tmp_path, kind, shift):
    old, new = merged(tmp_path, kind=kind, shift=shift)
    mask, ours = scene(GRID)["mask"], new.source.values == 100
    xr.testing.assert_identical(
        new[["surface", "mask"]].drop_attrs(deep=False),
        old[["surface", "mask"]].drop_attrs(deep=False),
    )
    bed, surface, thickness = (new[name].values for name in ("bed", "surface", "thickness"))
    np.testing.assert_allclose((bed + thickness)[mask == 2], surface[mask == 2], atol=1e-3)
    assert thickness[mask == 2].min() >= 1
    assert (910 * thickness >= -1028 * bed - 1)[(mask == 2) & ours].all()
    assert (bed < surface - thickness)[mask == 3].all() and (bed < 0)[mask == 0].all()
    assert (thickness == old.thickness.values)[mask == 3].all()
    assert {0, 2, 3} == set(mask[ours]) and abs(new.bed - old.bed).max() > 199


@pytest.mark.parametrize("kind", ["bedmachine", "bedmap3"])
def test_the_change_is_whole_inside_and_tapers_to_nothing(tmp_path, kind):
    old, new = merged(tmp_path, kind=kind)
    moved = (new.bed - old.bed).values
    np.testing.assert_allclose(moved[CORE], -200.4, atol=0.41 if kind == "bedmap3" else 1e-3)
    assert (new.errbed[CORE] == 20).all() and (new.source[CORE] == 100).all()
    assert not moved[:, PATCH.left].any() and not moved[PATCH.bottom - 1].any()
    steps = np.abs(np.diff(moved[22:, :60], axis=0)), np.abs(np.diff(moved[22:, :60], axis=1))
    assert max(step.max() for step in steps) < 200 / 5
    # Beside land that both agree on, there is nothing to taper to.
    assert moved[20, 45] < -199


@pytest.mark.parametrize("kind", ["bedmachine", "bedmap3"])
def test_all_else_keeps_its_bits_types_and_attributes(tmp_path, kind):
    merged(tmp_path, kind=kind)
    assert (tmp_path / "product.nc").read_bytes() == write_product(
        tmp_path / "again.nc", kind
    ).read_bytes()
    with (
        netCDF4.Dataset(tmp_path / "product.nc") as old,
        netCDF4.Dataset(tmp_path / "new.nc") as new,
    ):
        ours = (new["source"][:] == 100).filled(False)
        assert 3000 < ours.sum() == ours[PATCH.slices].sum()
        assert set(new.ncattrs()) - set(old.ncattrs()) == {"bedres_merged"}
        for name, before in old.variables.items():
            after, kept = new[name], ~ours if before.ndim == 2 else slice(None)
            assert (after.dtype, after.dimensions) == (before.dtype, before.dimensions)
            assert after[:].data[kept].tobytes() == before[:].data[kept].tobytes()
            assert name == "source" or repr(after.__dict__) == repr(before.__dict__)
        assert new["source"].flag_meanings.split()[-1] == "bedres"


FINER = replace(GRID.subgrid(PATCH), spacing=50.0, rows=210, cols=300)
COARSER = replace(GRID.subgrid(PATCH), spacing=250.0, rows=42, cols=60)


@pytest.mark.parametrize(
    "other",
    [
        {"name": "patch.tif"},
        {"grid": FINER},
        {"grid": COARSER},
        {"lift": GEOID, "datum": "ellipsoid"},
        {"lift": GEOID, "datum": "unknown"},
        {"lift": GEOID, "datum": "unknown", "prior": False},
        {"datum": "unknown"},
        {"change": lambda data: data.sortby("y").transpose("x", "y")},
    ],
)
def test_other_forms_give_the_same_bed(tmp_path, other):
    (_, plain), (_, new) = merged(tmp_path / "plain"), merged(tmp_path / "other", **other)
    np.testing.assert_allclose(new.bed[CORE], plain.bed[CORE], atol=1.5)


def test_blocks_leave_no_trace(tmp_path, monkeypatch):
    _, whole = merged(tmp_path / "whole")
    monkeypatch.setattr(merge, "BLOCK", 23)
    xr.testing.assert_equal(merged(tmp_path / "blocks")[1], whole)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"kind": "bedmap3", "datum": "ellipsoid"}, r"Add \[geoid\]"),
        ({"lift": 20, "datum": "unknown"}, r"median of \+20 m. Set datum"),
        ({"grid": replace(GRID, west=900_000.0)}, "has no grounded ice where"),
        ({"change": lambda data: data.drop_vars("thickness")}, "neither BedMachine nor Bedmap3"),
    ],
)
def test_what_cannot_be_merged_is_refused(tmp_path, other, cause):
    with pytest.raises(BedresError, match=cause):
        merged(tmp_path, **other)
    assert not list(tmp_path.glob("new*"))


def test_only_an_earlier_merge_is_replaced_and_only_if_asked(tmp_path):
    merged(tmp_path)
    bed, product, new = (tmp_path / name for name in ("patch.nc", "product.nc", "new.nc"))
    with pytest.raises(BedresError, match="Add --overwrite"):
        bedres.merge(bed, product, new)
    bedres.merge(bed, product, new, overwrite=True)
    for given in (product, new):
        with pytest.raises(BedresError, match="an input of the run"):
            bedres.merge(bed, given, given, overwrite=True)
    with pytest.raises(BedresError, match="is not a bed that"):
        bedres.merge(product, bed, tmp_path / "swapped.nc")
    twice = xr.load_dataset(bedres.merge(bed, new, tmp_path / "twice.nc"))
    assert list(twice.source.flag_values) == [0, 1, 2, 100]
    assert len(twice.bedres_merged.splitlines()) == 2


@pytest.mark.parametrize(
    ("name", "layers"),
    [
        ("bedmachine-greenland-v6.nc", ("surface", "bed", "thickness")),
        ("bedmap3.nc", ("surface_topography", "bed_topography", "ice_thickness")),
    ],
)
def test_the_real_products_take_a_patch(tmp_path, name, layers):
    if not (found := list(Path(os.environ.get("BEDRES_DATA", tmp_path)).rglob(name))):
        pytest.skip(f"BEDRES_DATA does not hold {name}")
    old = xr.load_dataset(found[0])
    grids = old.rename({layers[1]: "prior"} | ({layers[0]: "surface"} if "map3" in name else {}))
    grids = grids[["surface", "prior", "mask", "mapping"]].isel(x=slice(0, 100), y=slice(5, 130))
    grids["prior"] = grids.prior.copy(
        data=grids.prior.values - 30 * (grids.surface - grids.prior > 50)
    )
    region = bedres.Region.from_xarray(grids).save(tmp_path / "region.nc")
    bed = bedres.predict(bedres.train(region, tmp_path / "model"), region, tmp_path / "bed.nc")
    new = xr.load_dataset(bedres.merge(bed, found[0], tmp_path / "new.nc"))
    ours = new.source == 100
    assert (new[layers[1]] - old[layers[1]]).where(ours).quantile(0.25) == pytest.approx(
        -30, abs=0.5
    )
    sums = [(one[layers[0]] - one[layers[1]] - one[layers[2]]) for one in (old, new)]
    assert abs(sums[0] - sums[1]).where(old[layers[2]] > 0).max() < 0.01
    for variable in set(old) - {"mapping"}:
        xr.testing.assert_equal(new[variable].where(~ours), old[variable].where(~ours))
