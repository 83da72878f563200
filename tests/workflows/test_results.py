"""What a result says of itself, and what writing it leaves alone."""

import hashlib
import json
import logging
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr

import bedres
from bedres import BedresError
from bedres.runtime.console import log
from glaciers import QUICK, make_region, predicted, small_glacier, with_fields
from sources.builders import write_tiff


@pytest.fixture(scope="module")
def doubted(tmp_path_factory):
    """A region whose dh/dt covers little of the ice, with a model from a dozen picks."""
    truth = small_glacier()
    dhdt = np.where(np.arange(90) < 20, truth.fields["dhdt"], np.nan)
    truth = replace(with_fields(truth, dhdt=dhdt), picks=truth.picks[::40][:12])
    manifest = truth.write(tmp_path_factory.mktemp("doubted"))
    with netCDF4.Dataset(manifest.with_name("grids.nc"), "a") as file:
        file.product_version = "7.1"
        for name, value in (("source", 2), ("dataid", 7)):
            codes = file.createVariable(name, "i1", file["prior"].dimensions)
            codes.setncatts(
                {"grid_mapping": "mapping", "flag_values": value, "flag_meanings": "own"}
            )
            codes[:] = value
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        region = bedres.prepare(manifest, manifest.with_name("region.nc"))
        return bedres.train(region, region.with_name("model"), settings=QUICK), region
    finally:
        log.setLevel(level)


def test_a_bed_says_where_it_came_from_and_what_was_doubted(doubted, tmp_path):
    model, region = doubted
    bed = predicted(model, region, tmp_path / "bed.nc")
    inputs = {one["section"]: one for one in json.loads(bed.inputs)}
    for section, name in (("prior", "grids.nc"), ("picks", "picks.csv")):
        digest = hashlib.sha256(region.with_name(name).read_bytes()).hexdigest()
        assert (inputs[section]["name"], inputs[section]["sha256"]) == (name, digest)
    assert "product_version: 7.1" in inputs["prior"]["product"]
    assert (bed.picks_used, bed.ice_equivalent) == (12, "false")
    assert bed.attrs["source"] == bed.model_release == f"bedres {bedres.__version__}"
    assert "[dhdt] covers only" in bed.warnings and "So few cells" in bed.warnings
    assert (bed["source"] == 2).all() and bed["dataid"].comment == "7 = own"
    with rasterio.open(bedres.predict(model, region, tmp_path / "bed.tif")) as file:
        assert file.tags()["warnings"] == bed.warnings
    for path in (tmp_path / "bed.nc", region, model / "model.json"):
        assert str(region.parents[1]).encode() not in path.read_bytes()


def test_a_bed_of_another_region_names_the_inputs_that_trained_its_model(
    doubted, small_region, tmp_path
):
    bed = predicted(doubted[0], small_region, tmp_path / "bed.nc")
    assert bed.training_inputs == xr.load_dataset(doubted[1]).inputs != bed.inputs


def test_a_file_that_bedres_did_not_write_is_never_replaced(small_model, small_region, tmp_path):
    truth = small_glacier()
    write_tiff(tmp_path / "bed.tif", truth.fields["prior"], truth.grid)
    shutil.copy(small_region.with_name("grids.nc"), tmp_path / "own.nc")
    (tmp_path / "keras").mkdir()
    (tmp_path / "keras" / "model.json").write_text('{"class_name": "Sequential"}')
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for command, *arguments, name in (
        (bedres.predict, small_model, small_region, "bed.tif"),
        (bedres.predict, small_model, small_region, "own.nc"),
        (bedres.simulate, small_model, small_region, "own.nc"),
        (bedres.prepare, small_region.with_name("manifest.toml"), "own.nc"),
        (bedres.train, small_region, "keras"),
    ):
        with pytest.raises(BedresError, match="never replaced"):
            command(*arguments, tmp_path / name, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_last_years_bed_is_not_replaced_by_the_one_that_it_is_the_prior_of(
    small_model, small_region, tmp_path
):
    bed = bedres.predict(small_model, small_region, tmp_path / "bed.nc")
    manifest = small_glacier().write(tmp_path)
    manifest.write_text(
        manifest.read_text().replace(
            '[prior]\npath = "grids.nc"\nvariable = "prior"', '[prior]\npath = "bed.nc"'
        )
    )
    region = bedres.prepare(manifest, tmp_path / "region.nc")
    with pytest.raises(BedresError, match=r"is an input of .*\[prior\]"):
        bedres.predict(small_model, region, bed, overwrite=True)


def test_flotation_is_not_told_from_heights_on_the_ellipsoid(small_model, small_region, tmp_path):
    region = shutil.copy(small_region, tmp_path / "region.nc")
    with netCDF4.Dataset(region, "a") as file:
        file.vertical_datum = "ellipsoid"
    beds = xr.load_dataset(bedres.simulate(small_model, region, tmp_path / "beds.nc", count=2))
    assert beds.volume.notnull().all() and beds.volume_above_flotation.isnull().all()
    assert "volume_above_flotation_km3_p50" not in beds.attrs


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        (["members"], 10**9),
        (["features", "length"], 1e12),
        (["calibration", "spacing"], float("nan")),
        (["calibration", "spacing"], 1e300),
        (["calibration", "spacing"], 151.0),
        (["split", "block"], 0),
    ],
)
def test_a_damaged_number_in_a_model_is_refused(small_model, small_region, tmp_path, keys, value):
    path = shutil.copytree(small_model, tmp_path / "model") / "model.json"
    record = branch = json.loads(path.read_text())
    for key in keys[:-1]:
        branch = branch[key]
    branch[keys[-1]] = value
    path.write_text(json.dumps(record))
    with pytest.raises(BedresError, match="is damaged"):
        bedres.predict(path.parent, small_region, tmp_path / "bed.nc")


def test_picks_in_feet_are_not_scored_at(small_model, tmp_path):
    truth = small_glacier()
    region = make_region(tmp_path, with_fields(truth, prior=None))
    feet = truth.picks * [1, 1, 3.28] + [400, 400, 0]
    np.savetxt(tmp_path / "new.csv", feet, delimiter=",", header="x,y,thickness", comments="")
    with pytest.raises(BedresError, match="picks' median thickness"):
        bedres.evaluate(small_model, region, tmp_path / "report", picks=tmp_path / "new.csv")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and bytes in names")
def test_a_log_that_cannot_be_written_costs_no_result(small_region, tmp_path):
    manifest = small_region.with_name("manifest.toml")
    command = [sys.executable, "-m", "bedres", "prepare", manifest, "-o"]
    unread, pipe = os.pipe()
    os.close(unread)
    with open(pipe, "w") as closed, open("/dev/full", "w") as full:  # noqa: PTH123
        assert subprocess.run([*command, tmp_path / "r.nc"], stderr=closed).returncode == 0
        done = subprocess.run(
            [*command[:3], "--help"], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (tmp_path / "r.nc").exists()
    assert done.stderr == "Error: standard output could not be written (No space left on device).\n"
    with pytest.raises(BedresError, match="not in UTF-8"):
        bedres.prepare(manifest, tmp_path / os.fsdecode(b"gl\xe9tscher") / "r.nc")
