import json
import logging
import random
import shutil
import signal
import tempfile
import threading

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from pyproj import CRS, Transformer
from safetensors.numpy import load_file, save_file

import bedres
from bedres.errors import BedresError
from bedres.learning import loop
from glaciers import QUICK, small_glacier

TRUTH = small_glacier()
SYSTEM = CRS(TRUTH.grid.crs)
UNITS = dict.fromkeys(("vx", "vy", "smb", "dhdt"), "m ice/yr") | {"vx": "m/yr", "vy": "m/yr"}


def arrays():
    variables = {
        name: (("y", "x"), field.copy(), {"units": UNITS[name]} if name in UNITS else {})
        for name, field in TRUTH.fields.items()
    }
    grids = xr.Dataset(variables, {"x": TRUTH.grid.x, "y": TRUTH.grid.y})
    return grids, pd.DataFrame(TRUTH.picks.copy(), columns=["x", "y", "thickness"])


@pytest.fixture(scope="module")
def region():
    return bedres.Region.from_xarray(*arrays(), crs=SYSTEM)


def contents(region, path):
    saved = xr.load_dataset(region.save(path))
    return saved[[*TRUTH.fields, "pick_x", "pick_y", "pick_thickness"]]


def process_state():
    log = logging.getLogger("bedres")
    return (
        torch.get_num_threads(),
        set(threading.enumerate()),
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        (log.level, log.handlers[:], log.filters[:], logging.root.level),
        matplotlib.get_backend(),
        random.getstate(),
        np.random.get_state()[1].tobytes(),  # noqa: NPY002
        torch.get_rng_state().numpy().tobytes(),
    )


@pytest.fixture
def untouched(tmp_path, monkeypatch):
    """A test that uses this must leave the process as it was, and no file in its folder."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    before = process_state()
    yield
    after = process_state()
    torch.set_num_threads(threads)
    assert after == before
    assert not [path for path in tmp_path.iterdir() if not path.name.startswith("torchinductor")]


def test_arrays_in_and_datasets_out_leave_no_trace(untouched, caplog):
    grids, picks = arrays()
    region = bedres.Region.from_xarray(grids, picks, crs="EPSG:3413")
    assert not caplog.text
    model = bedres.fit(region, settings=QUICK)
    bed, beds = model.predict(region), model.simulate(region, count=2, seed=0)
    xr.testing.assert_identical(grids, arrays()[0])
    pd.testing.assert_frame_equal(picks, arrays()[1])
    assert beds.bed.shape == (2, *bed.bed.shape) and bed.ice_volume_km3 > 0
    assert "90 x 72 cells of 150 m" in repr(region) and "Validated RMSE" in repr(model)
    assert bedres.plot(bed, region)._repr_png_().startswith(b"\x89PNG")
    assert ".partial" not in caplog.text + str(bed.attrs)


def test_an_interrupt_leaves_no_trace(region, untouched, monkeypatch):
    note = loop.Notes.add

    def interrupt(*arguments):
        signal.raise_signal(signal.SIGINT)
        note(*arguments)

    monkeypatch.setattr(loop.Notes, "add", interrupt)
    with pytest.raises(KeyboardInterrupt):
        bedres.fit(region, settings=QUICK)


def test_it_gives_the_bed_of_the_commands(region, small_region, small_model, tmp_path):
    written = xr.load_dataset(bedres.predict(small_model, small_region, tmp_path / "bed.nc"))
    opened = bedres.Region.open(small_region)
    model = bedres.fit(opened, settings=QUICK)
    xr.testing.assert_allclose(model.predict(opened), written, rtol=0, atol=0.05)
    loaded = bedres.Model.load(model.save(tmp_path / "model"))
    xr.testing.assert_allclose(loaded.predict(region), written, rtol=0, atol=0.05)
    for one, path in ((model, tmp_path / "model"), (opened, opened.save(tmp_path / "region.nc"))):
        with pytest.raises(BedresError, match="Add --overwrite"):
            one.save(path)
    bedres.plot(written, opened).savefig(tmp_path / "bed.pdf")
    assert (tmp_path / "bed.pdf").read_bytes().startswith(b"%PDF")


def as_rioxarray(grids, picks):
    grids = grids.assign_coords(spatial_ref=((), 0, {"crs_wkt": SYSTEM.to_wkt()}))
    for variable in grids.values():
        variable.encoding = {"grid_mapping": "spatial_ref", "dtype": "int16"}
    return grids.expand_dims("band"), picks, None


def as_cf(grids, picks):
    mapping = {key: value for key, value in SYSTEM.to_cf().items() if key != "crs_wkt"}
    return grids.assign(mapping=((), 0, mapping)).assign_attrs(flag=True, more={}), picks, 3413


def in_other_units(grids, picks):
    for name in ("vx", "vy"):
        grids[name] = (grids[name] / 365.25).assign_attrs(units="m/day")
    kilometres = {name: (name, grids[name].values / 1000, {"units": "km"}) for name in "xy"}
    return grids.assign_coords(kilometres), picks, SYSTEM


def in_degrees(grids, picks):
    lon, lat = Transformer.from_crs(SYSTEM, 4326, always_xy=True).transform(picks.x, picks.y)
    return grids, {"lon": lon, "lat": lat, "thickness": picks.thickness}, SYSTEM


def unpacked(grids, picks):
    grids.surface.attrs["valid_range"], grids.surface.encoding = [0, 200], {"scale_factor": 10}
    return grids.assign(mask=grids.mask > 0), picks.set_index(["x", "y"]), SYSTEM


@pytest.mark.parametrize(
    "change",
    [
        lambda grids, picks: (grids.transpose("x", "y").sortby("y"), picks, SYSTEM),
        lambda grids, picks: (dict(grids), picks.to_xarray(), SYSTEM),
        as_rioxarray,
        as_cf,
        in_other_units,
        in_degrees,
        unpacked,
    ],
)
def test_arrays_as_people_hold_them_give_the_same_region(region, tmp_path, caplog, change):
    other = bedres.Region.from_xarray(*change(*arrays()))
    assert not caplog.text
    found, expected = contents(other, tmp_path / "other.nc"), contents(region, tmp_path / "own.nc")
    xr.testing.assert_allclose(found, expected, rtol=1e-4, atol=0.01)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda g, p: (g, p, None), r"^grids.\w+: .*CRS"),
        (lambda g, p: (g.rename(prior="bed"), p, SYSTEM), "has bed but no prior"),
        (lambda g, p: (g.rename(dhdt="dh_dt"), p, SYSTEM), "has dh_dt but no dhdt"),
        (lambda g, p: (g.drop_vars("surface"), p, SYSTEM), "has no variable surface"),
        (lambda g, p: (g.drop_vars("vy"), p, SYSTEM), r"needs both \[vx\] and \[vy\]"),
        (lambda g, p: (g.assign(vx=g.vx.assign_attrs(units="kg")), p, SYSTEM), "^grids.vx"),
        (lambda g, p: (g.assign(smb=g.smb.astype(str)), p, SYSTEM), "^grids.smb"),
        (lambda g, p: (g, p.rename(columns={"thickness": "v"}), SYSTEM), "^picks.*thickness"),
        (lambda g, p: (as_rioxarray(g, p)[0], p, 3031), "is in EPSG:3413, and crs is EPSG:3031"),
        (lambda g, p: (g.surface.values, p, SYSTEM), "must be an xarray.Dataset"),
    ],
)
def test_an_error_names_the_variable(untouched, change, cause):
    with pytest.raises(BedresError, match=cause):
        bedres.Region.from_xarray(*change(*arrays()))


def test_the_key_that_a_refusal_names_settles_it(region, tmp_path):
    grids, picks = arrays()
    picks.thickness /= 0.3048
    with pytest.raises(BedresError, match=r"units.*as manifest="):
        bedres.Region.from_xarray(grids, picks, SYSTEM)
    mended = bedres.Region.from_xarray(grids, picks, SYSTEM, manifest={"picks": {"units": "ft"}})
    xr.testing.assert_allclose(
        contents(mended, tmp_path / "a.nc"), contents(region, tmp_path / "b.nc")
    )
    with pytest.raises(BedresError, match="has keys for geoid"):
        bedres.Region.from_xarray(grids, None, SYSTEM, manifest={"geoid": {"units": "m"}})


def test_a_layer_of_the_users_own_is_read_and_any_other_is_named(caplog):
    grids, picks = arrays()
    region = bedres.Region.from_xarray(
        grids.assign(covariate_gravity=grids.prior, albedo=grids.smb), picks, SYSTEM
    )
    assert "covariate_gravity" in repr(region) and "no use is made of albedo" in caplog.text


def test_weights_that_do_not_fit_are_refused_on_loading(small_model, tmp_path):
    folder = shutil.copytree(small_model, tmp_path / "model")
    weights = load_file(folder / "weights.safetensors")
    weights["trend_models.surface.hidden"] = weights["trend_models.surface.hidden"][:, 1:].copy()
    save_file(weights, folder / "weights.safetensors")
    record = json.loads((folder / "model.json").read_text())
    del record["record_sha256"], record["weights_sha256"]
    (folder / "model.json").write_text(json.dumps(record))
    with pytest.raises(BedresError, match="do not fit the model's trend models"):
        bedres.Model.load(folder)
