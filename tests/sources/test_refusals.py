"""Bad manifests and grids get one message with the file, the cause and the remedy."""

import subprocess
import sys
from dataclasses import replace

import pytest

from bedres import BedresError, prepare
from bedres.files.text import read_toml
from bedres.region.file import RegionFile
from sources.builders import NORTH, axes, field, write_netcdf, write_tiff

FILE = {"path": "bed.nc"}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"surfce": FILE}, "unknown key 'surfce'. The nearest known key is 'surface'"),
        ({"prior": FILE | {"varable": "bed"}}, "[prior] unknown key 'varable'"),
        ({"prior": None}, "there is no prior"),
        ({"surface": None}, "there is no surface"),
        ({"vx": FILE}, "needs both [vx] and [vy]"),
        ({"prior": {"variable": "bed"}}, "give one of path"),
        ({"prior": {"url": "http://127.0.0.1/a.nc"}}, "sha256"),
        ({"prior": FILE | {"quantity": "depth"}}, "'bed' or 'thickness'"),
        ({"picks": {"path": 3}}, "[[picks]] number 1: path cannot be 3"),
        ({"prior": {"path": "surface.nc"}}, "name the same grid"),
        ({"prior": {"path": "*.nc"}}, "matches 2 files"),
        ({"grid": {"crs": "EPSG:4326"}}, "a projection in metres"),
        ({"grid": {"crs": "polar"}}, "not a known map projection"),
        ({"grid": {"spacing": -1}}, "greater than 0"),
        ({"grid": {"spacing": 0.15}}, "in metres, not km"),
        ({"grid": {"spacing": 1}}, "in metres, not km"),
        ({"grid": {"spacing": 10, "bounds": [0, -3e6, 1e6, -1e6]}}, "4,000,000,000 cells"),
        ({"grid": {"bounds": [270, -2553, 274, -2550]}}, "in metres, not km"),
        ({"grid": {"bounds": [0, 5, -9, 9]}}, "[xmin, ymin, xmax, ymax]"),
    ],
)
def test_a_mistake_in_the_manifest(site, changes, cause):
    message = site.refusal(**changes)
    assert cause in message and "manifest.toml" in message and "\n" not in message


@pytest.mark.parametrize(
    ("line", "remedy"),
    [('path = "C:\\Users\\a.nc"', "forward slashes"), ("path = \u201ca.nc\u201d", "plain quotes")],
)
def test_broken_toml(site, line, remedy):
    (site / "broken.toml").write_text(f"[surface]\n{line}\n", encoding="utf-8")
    with pytest.raises(BedresError, match=f"line 2.*{remedy}"):
        site.run(site / "broken.toml")


def test_a_missing_file_or_variable(site):
    assert "nearest name there is bed.nc" in site.refusal(prior={"path": "bedd.nc"})
    message = site.refusal(prior=FILE | {"variable": "topg"})
    assert "bed.nc: there is no variable 'topg'" in message and "x, y, mapping, bed" in message
    assert "x is not a grid" in site.refusal(prior=FILE | {"variable": "x"})


def test_no_crs(site):
    write_netcdf(site / "bare.nc", axes(site.grid, crs=False) | {"bed": field(site.bed)})
    write_tiff(site / "bare.tif", site.bed, site.grid, crs=None)
    expected = site.prepare().fingerprint
    for name in ("bare.nc", "bare.tif"):
        assert "gives no CRS. Under [prior], add crs" in site.refusal(prior={"path": name})
        assert site.prepare(prior={"path": name, "crs": NORTH}).fingerprint == expected


def test_no_overlap_gives_both_extents(site):
    elsewhere = site.layer("dhdt", 1.0, "m/yr", replace(site.grid, west=0.0))
    message = site.refusal(dhdt=elsewhere)
    assert "dhdt.nc" in message and "x 0 to 4800" in message and "x 270000 to 274800" in message


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "tiff"])
@pytest.mark.parametrize("lost", [8, 2000])
def test_a_truncated_grid(site, form, lost):
    if form == "tiff":
        name = write_tiff(site / "cut.tif", site.bed, site.grid)
    else:
        name = write_netcdf(
            site / "cut.nc", axes(site.grid) | {"bed": field(site.bed)}, format=form
        )
    (site / name).write_bytes((site / name).read_bytes()[:-lost])
    message = site.refusal(prior={"path": name})
    assert name in message and "truncated" in message


def test_an_output_is_replaced_only_on_request_and_never_an_input(site):
    output = prepare(str(site.manifest()), str(site / "region.nc"))
    before = output.read_bytes()
    with pytest.raises(BedresError, match="--overwrite"):
        prepare(site.manifest(), output)
    site.refusal(mask=site.layer("mask", 0))
    assert output.read_bytes() == before
    for name in ("bed.nc", "picks.csv", "manifest.toml"):
        with pytest.raises(BedresError, match="an input"):
            prepare(site.manifest(), site / name, overwrite=True)


def test_the_command_reports_on_standard_error_and_loads_no_heavy_library(site):
    script = (
        "import atexit, sys; from bedres.cli import main;"
        "atexit.register(lambda: print({'torch', 'rasterio', 'pandas'} & set(sys.modules))); main()"
    )
    command = [sys.executable, "-c", script, "prepare", site.manifest(), "-o", site / "region.nc"]
    first, second = (subprocess.run(command, capture_output=True, text=True) for _ in range(2))
    assert (first.returncode, first.stdout) == (0, "set()\n")
    assert "Grid: 32 x 24 cells of 150 m in EPSG:3413" in first.stderr
    assert second.returncode == 1 and len(second.stderr.splitlines()) == 1


def test_names_with_a_backslash(site):
    expected = site.prepare().fingerprint
    write_tiff(site / "data\\dem.tif", site.surface, site.grid)
    for name in ("bed.nc", "picks.csv"):
        (site / name).rename(site / f"data\\{name}")
    for prior in ("data\\bed.nc", "*bed.nc"):
        manifest = site.manifest(
            surface={"path": "data\\dem.tif"},
            prior={"path": prior},
            picks={"path": "data\\picks.csv", "crs": NORTH},
        )
        with RegionFile(prepare(manifest, site / "out\\region.nc", overwrite=True)) as region:
            assert region.fingerprint == expected


@pytest.mark.parametrize("start", ["", "x,y,thickness\n" + "271000,-2551000,5\n" * 1500])
def test_a_line_too_long_to_be_a_row(site, start):
    (site / "picks.csv").write_text(start + "1," * 2**20)
    assert "picks.csv: a line is longer than the limit" in site.refusal()


@pytest.mark.parametrize(
    "text", ["a = " + "[" * 5000, "a." * 5000 + "a = 1", "[" + "a." * 20 + "a]"], ids=len
)
def test_deep_nesting(site, text):
    (site / "deep.toml").write_text(text)
    with pytest.raises(BedresError, match=r"deep\.toml: .* nested deeper"):
        read_toml(site / "deep.toml")


def test_bounds_with_a_slipped_digit(site):
    message = site.refusal(grid={"bounds": [270_000, -25_536_000, 274_800, -2_550_000]})
    assert "slipped digit" in message and "y -2553600 to -2550000" in message
    wide = site.prepare(grid={"bounds": [270_000, -2_553_600, 294_800, -2_550_000]})
    assert "bounds are 5 times as large" in wide.warnings
