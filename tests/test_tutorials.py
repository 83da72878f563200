"""The tutorials' commands, run as written on small synthetic stand-ins, with short training."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import rasterio.features
import shapely
import xarray as xr
from click.testing import CliRunner
from pyogrio.raw import write as write_polygons
from pyproj import Transformer
from rasterio import Affine

from bedres.cli import commands
from benchmarks.mountain_range import generate
from glaciers import QUICK, read_table, small_glacier, valley_glacier
from sources.builders import MANIFESTS, write_csv, write_tiff

DOCS = Path(__file__).parents[1] / "docs"


@pytest.fixture(autouse=True)
def clone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(MANIFESTS, tmp_path / "data-manifests")


def follow(page):
    """Run every line of the page's shell blocks, and return what they printed."""
    blocks = re.findall(r"```sh\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.S)
    printed = ""
    for line in "".join(blocks).splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "cp":
            shutil.copy(*words)
            continue
        assert program == "bedres"
        if words[0] == "train":
            words += [f"--set={key}={value}" for key, value in QUICK.items()]
        result = CliRunner().invoke(commands, words)
        assert result.exit_code == 0, (line, result.output, result.exception)
        printed += result.output
    return printed


def test_the_outlet_tutorial(clone):
    small_glacier().write(clone).replace(clone / "helheim.toml")
    printed = follow("tutorial-outlet.md")
    assert "Validated RMSE" in printed and "Volume above flotation" in printed
    assert Path("report/report.html").exists()
    assert xr.load_dataset("bed.nc").errbed.min() > 0


def test_the_valley_tutorial():
    truth = valley_glacier()
    grid, ice = truth.grid, truth.fields["mask"].astype("u1")
    write_tiff(Path("dem.tif"), truth.fields["surface"], grid)
    place = Affine(grid.spacing, 0, grid.west, 0, -grid.spacing, grid.north)
    shapes = rasterio.features.shapes(ice, ice > 0, transform=place)
    outline = shapely.to_wkb([shapely.geometry.shape(shape) for shape, _ in shapes])
    write_polygons("outline.shp", outline, [], [], crs=grid.crs, geometry_type="Polygon")
    lon, lat = Transformer.from_crs(grid.crs, 4326, always_xy=True).transform(*truth.picks.T[:2])
    write_csv(Path("survey.csv"), {"lon": lon, "lat": lat, "thickness": truth.picks[:, 2]})

    follow("tutorial-valley.md")
    volume = (truth.fields["surface"] - truth.bed).sum() * grid.spacing**2 / 1e9
    assert xr.load_dataset("beds.nc").volume_km3_p50 == pytest.approx(volume, rel=0.2)
    assert {"thk", "usurf", "icemask", "thkobs"} <= set(xr.load_dataset("igm.nc"))


def test_the_range_tutorial():
    truth = generate(4)
    truth.write(Path.cwd())
    printed = follow("tutorial-range.md")
    assert "no radar checks this model" in printed and "No radar checked this bed" in printed
    assert "Volume above flotation (km3)" in printed
    with rasterio.open("bed.tif") as bed:
        assert [bed.descriptions[band] for band in (0, 1, 3)] == ["bed", "thickness", "errbed"]
    table, ranges = (read_table(Path(f"{name}.glaciers.csv")) for name in ("bed", "beds"))
    assert table["id"] == ranges["id"] == truth.ids
    assert (ranges["volume_km3_p05"] < table["volume_km3"]).all()
    assert (ranges["volume_km3_p95"] > table["volume_km3"]).all()
    assert table["volume_km3"].sum() == pytest.approx(truth.thickness.sum() * 2500 / 1e9, rel=0.35)
