"""How a file is saved does not change the region, and no damage gives a traceback."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bedres import BedresError
from bedres.region.file import RegionFile
from bedres.sources.manifest.schema import FIELDS, MaskSpec, PicksSpec, PriorSpec
from bedres.sources.picks.gather import read_picks
from sources.builders import GREENLAND, NORTH, Site, mapping, write_netcdf, write_tiff

SOURCES = [
    GREENLAND,
    replace(GREENLAND, spacing=75.0, rows=48, cols=64),
    replace(GREENLAND, spacing=260.0, west=269_900.0),
]


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return Site(tmp_path_factory.mktemp("properties"))


@pytest.fixture(scope="module")
def region(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("region"))
    site.prepare()
    with RegionFile(site / "region.nc") as opened:
        yield opened


def save(path, grid, values, unit, form, flips, x_first, km):
    down, across = (-1 if flip else 1 for flip in flips)
    x, y, values = grid.x[::across], grid.y[::down], values[::down, ::across]
    if form == "tiff":
        dx, dy = x[1] - x[0], y[1] - y[0]
        corners = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2)
        return {"path": write_tiff(path, values, grid, transform=corners, units=unit)}
    group, order = "a/b/" if form == "group" else "", -1 if x_first else 1
    variables = {
        f"{group}{name}": ((name,), centres / (1000 if km else 1), {"units": "km" if km else "m"})
        for name, centres in (("x", x), ("y", y))
    }
    variables[f"{group}z"] = ("y", "x")[::order], values.T if x_first else values, {"units": unit}
    format = "NETCDF3_64BIT_OFFSET" if form == "classic" else "NETCDF4"
    return {"path": write_netcdf(path, variables | {"crs": mapping(NORTH)}, format=format)}


@seeded(20)
@given(
    grid=st.sampled_from(SOURCES),
    form=st.sampled_from(["netcdf", "classic", "group", "tiff"]),
    flips=st.tuples(st.booleans(), st.booleans()),
    x_first=st.booleans(),
    km=st.booleans(),
    length=st.sampled_from([("m", 1), ("km", 1000), ("ft", 0.3048)]),
    rate=st.sampled_from([("m/yr", 1), ("m d-1", 365.25), ("m s-1", 31_557_600)]),
)
def test_order_units_and_format_do_not_change_the_region(
    shared, grid, form, flips, x_first, km, length, rate
):
    random = np.random.default_rng(0)
    noise = random.normal(0, 30, (3, *grid.shape))
    noise[random.random(noise.shape) < 0.05] = np.nan
    codes = (random.random(grid.shape) < 0.8).astype("i2")

    def prepared(length, rate, *layout):
        fields = {
            "surface": ((1500 + noise[0]) / length[1], length[0]),
            "vx": (noise[1] / rate[1], rate[0]),
            "vy": (noise[2] / rate[1], rate[0]),
            "mask": (codes, "1"),
        }
        sections = {n: save(shared / f"{n}.grid", grid, *f, *layout) for n, f in fields.items()}
        # Noise flows every way.
        sections["vx"]["reversed"] = sections["vy"]["reversed"] = False
        return shared.prepare(**sections)

    plain = prepared(("m", 1), ("m/yr", 1), "netcdf", (False, False), False, False)
    varied = prepared(length, rate, form, flips, x_first, km)
    for name in ("x", "y", "mask", "cover", "pick_x"):
        assert_array_equal(varied[name], plain[name], name)
    for name in ("surface", "vx", "vy"):
        assert_allclose(varied[name], plain[name], rtol=2e-7, atol=1e-9, err_msg=name)


SCRAPS = st.sampled_from(
    [*(bytes([c]) for c in b",;.\"'\n\r\t #[]=-e0\x00\xff\\"), b"1e999", b"nan", b"9" * 400]
)


@st.composite
def damage(draw, whole):
    data = bytearray(whole)
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        data[at : at + draw(st.sampled_from([0, 1, 5, 10**6]))] = draw(
            SCRAPS | st.binary(max_size=4)
        )
    return bytes(data)


def assert_sound(picks):
    assert len(picks) and np.isfinite([picks.x, picks.y]).all()
    assert ((picks.thickness > 0) & (picks.thickness <= 5500)).all()


def assert_sound_or_refused(site, manifest):
    with suppress(BedresError):
        site.run(manifest)
        with RegionFile(site / "region.nc") as region:
            # A manifest that has lost its [[picks]] is still a manifest.
            if len(region.picks()) or b"picks" in manifest.read_bytes():
                assert_sound(region.picks())


@seeded(300)
@given(st.data())
def test_damaged_picks_are_read_soundly_or_refused(shared, region, data):
    whole = (shared / "picks.csv").read_bytes()[:200]
    name = data.draw(
        st.sampled_from(["bad.csv"] * 5 + ["bad.mat", "bad.parquet", "bad.nc", "bad.tif"])
    )
    (shared / name).write_bytes(data.draw(damage(whole) | st.binary()))
    with suppress(BedresError):
        assert_sound(read_picks(shared / name, region))


@seeded(200)
@given(st.data())
def test_a_damaged_manifest_is_read_soundly_or_refused(shared, data):
    whole = shared.manifest(grid={"crs": NORTH}).read_bytes()
    (shared / "bad.toml").write_bytes(data.draw(damage(whole) | st.binary()))
    assert_sound_or_refused(shared, shared / "bad.toml")


KEYS = sorted(
    (
        {*PriorSpec.model_fields, *MaskSpec.model_fields, *PicksSpec.model_fields}
        | {"spacing", "bounds"}
    )
    - {"url"}
)
WORDS = ["bed.nc", "picks.csv", ".", "", "x", "y", "bed", "mapping", "thickness", "km", "m/yr"]
VALUES = st.sampled_from(
    [
        *WORDS,
        "ellipsoid",
        "EPSG:4326",
        "EPSG:3031",
        "EPSG:4978",
        "\0",
        -1,
        0,
        1,
        2,
        300,
        1e300,
        True,
    ]
) | st.lists(st.sampled_from([-1e300, -2.6e6, 0, 2000, 2.8e5]), max_size=4)


@seeded(200)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([*FIELDS, "grid", "picks", "bedmachine"]), st.sampled_from(KEYS), VALUES
        ),
        min_size=1,
        max_size=2,
    )
)
def test_a_random_manifest_is_read_soundly_or_refused(shared, edits):
    sections = dict(shared.sections)
    for name, key, value in edits:
        sections[name] = sections.get(name, {} if name == "grid" else {"path": "bed.nc"}) | {
            key: value
        }
    assert_sound_or_refused(shared, shared.manifest(**sections))
