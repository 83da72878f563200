"""The table of glaciers: identities, true areas, sea level, and what it says of odd polygons."""

from dataclasses import replace

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
import xarray as xr

import bedres
from bedres.errors import BedresError
from bedres.region.file import RegionFile
from benchmarks.mountain_range import generate
from glaciers import QUICK, mapped, range_region, read_table


def write_inventory(folder, truth, shapes, **fields):
    truth.write(folder)
    (folder / "inventory.gpkg").unlink()
    values = [
        np.array(column, object if isinstance(column[0], str) else None)
        for column in fields.values()
    ]
    pyogrio.raw.write(
        folder / "inventory.gpkg",
        shapely.to_wkb(shapes),
        values,
        list(fields),
        crs=truth.grid.crs,
        geometry_type="Unknown",
    )


@pytest.mark.parametrize(
    ("fields", "mask", "ids"),
    [
        (
            {"RGIId": ["RGI60-11.1", "RGI60-11.2"], "GLIMSId": ["a", "b"]},
            "",
            ["RGI60-11.1", "RGI60-11.2"],
        ),
        ({"glac_id": ["G1", "G2"]}, "", ["G1", "G2"]),
        ({"glac_id": ["G1", "G1"]}, "", ["G1"]),
        ({"rgi_id": ["a", "b"], "Code": [7.0, 9.0]}, 'id = "code"', ["7", "9"]),
        ({"rgi_id": ["2", ""]}, "", ["2", "no id 2"]),
        ({"id": [0, 0]}, "", ["1", "2"]),
        ({}, "", ["1", "2"]),
    ],
)
def test_each_polygon_keeps_its_identity(tmp_path, fields, mask, ids):
    truth = generate(2)
    write_inventory(tmp_path, truth, truth.polygons, **fields)
    with RegionFile(range_region(tmp_path, truth, mask=mask)) as region:
        assert region.inventory.ids == ids
        numbers = np.nan_to_num(region.read("glacier"))
    assert np.mean(numbers != np.minimum(truth.glacier, len(ids))) < 1e-3


def test_an_unknown_id_field_is_refused_with_those_that_there_are(tmp_path):
    with pytest.raises(BedresError, match=r"inventory.gpkg: has no field 'sgi'.*rgi_id"):
        range_region(tmp_path, generate(2), mask='id = "sgi"')


def test_picks_fit_the_grid_to_their_glacier_unless_all_are_asked_for(tmp_path):
    truth = generate(4)
    for around, count in (("picks", 2), ("all", 4)):
        path = range_region(tmp_path, truth, truth.soundings([1, 2]), grid=f'around = "{around}"')
        with RegionFile(path) as region:
            assert len(region.inventory) == count


def test_a_range_gets_the_spacing_that_its_glaciers_need(tmp_path):
    with RegionFile(range_region(tmp_path, generate(64), grid='around = "all"')) as region:
        assert region.grid.spacing == 50 and max(region.grid.shape) > 450


def test_areas_and_volumes_are_those_on_the_ground(tmp_path):
    """At 55 N, with tongues that end below sea level."""
    truth = generate(2, corner=("EPSG:3413", 0.0, -3_900_000.0))
    truth = replace(
        truth, surface=np.maximum(truth.surface - truth.surface[truth.glacier > 0].min() + 5, 5)
    )
    region = range_region(tmp_path, truth, truth.soundings([1])[:3])
    bed, table = mapped(region), read_table(tmp_path / "bed.glaciers.csv")
    to_degrees = pyproj.Transformer.from_crs(truth.grid.crs, 4326, always_xy=True).transform
    for row, polygon in enumerate(truth.polygons):
        area = abs(
            pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*to_degrees(*polygon.exterior.xy))[0]
        )
        assert polygon.area / area == pytest.approx(1.14, abs=0.01)
        assert table["outline_area_km2"][row] == pytest.approx(area / 1e6, rel=1e-3)
        own = shapely.contains_xy(polygon, *np.meshgrid(bed.x, bed.y)) & (bed.mask.values != 0)
        h, b, cell = bed.thickness.values[own], bed.bed.values[own], 2500 * area / polygon.area
        expected = {
            "area_km2": own.sum() * cell / 1e6,
            "volume_km3": h.sum() * cell / 1e9,
            "mean_thickness_m": h.mean(),
            "greatest_thickness_m": h.max(),
            "volume_below_sea_level_km3": -b[b < 0].sum() * cell / 1e9,
            "volume_above_flotation_km3": np.maximum(h + np.minimum(b, 0) * 1023 / 917, 0).sum()
            * cell
            / 1e9,
        }
        assert {name: table[name][row] for name in expected} == pytest.approx(expected, rel=1e-3)
    assert table["volume_below_sea_level_km3"].max() > 0
    assert table["picks"].tolist() == [3, 0]
    assert ["no radar checked it" in note for note in table["note"]] == [False, True]
    assert bed.ice_volume_km3 == pytest.approx(table["volume_km3"].sum(), rel=1e-6)
    on_the_map = int((bed.mask == 2).sum()) * bed.spacing**2 / 1e6
    assert on_the_map / bed.ice_area_km2 == pytest.approx(1.14, abs=0.01)

    bedres.predict(
        tmp_path / "model", region, tmp_path / "other.tif", settings={"predict.block": 64}
    )
    other = read_table(tmp_path / "other.glaciers.csv")
    np.testing.assert_allclose(other["volume_km3"], table["volume_km3"], rtol=1e-4)


def test_odd_polygons_get_rows_that_say_so_and_names_stay_text(tmp_path):
    truth = generate(2)
    west, south, _, north = truth.grid.bounds
    speck = shapely.box(west + 101, north - 120, west + 120, north - 101)
    halved = shapely.box(west - 400, south + 100, west + 400, south + 500)
    twins = shapely.MultiPolygon(
        [shapely.box(west + x, north - 600, west + x + 300, north - 300) for x in (500, 1000)]
    )
    names = ["=HYPERLINK(1)", 'Vernagt, "großer"', "@speck", "-half", "twins"]
    write_inventory(tmp_path, truth, [*truth.polygons, speck, halved, twins], Name=names)
    mapped(range_region(tmp_path, truth))
    table = read_table(tmp_path / "bed.glaciers.csv")
    assert table["name"] == ["'=HYPERLINK(1)", names[1], "'@speck", "'-half", "twins"]
    assert table["note"][2] == "smaller than a cell; no cell is mapped"
    assert np.isnan(table["volume_km3"][2]) and table["area_km2"][2] == pytest.approx(
        361e-6, rel=0.01
    )
    assert "holds only 50% of the outline" in table["note"][3]
    assert table["area_km2"][4] == pytest.approx(0.18, rel=0.01)


def test_a_file_of_the_users_is_not_replaced_by_the_table(tmp_path, caplog):
    (tmp_path / "bed.glaciers.csv").write_text("id,mine\n")
    mapped(range_region(tmp_path, generate(2)))
    assert (tmp_path / "bed.glaciers.csv").read_text() == "id,mine\n"
    assert "bed.glaciers.csv: exists and bedres did not write it" in caplog.text


def test_the_total_of_an_ensemble_allows_for_shared_errors(tmp_path):
    region = range_region(tmp_path, generate(36, spacing=100.0))
    model = bedres.train(region, tmp_path / "model", settings=QUICK)
    beds = xr.load_dataset(bedres.simulate(model, region, tmp_path / "beds.nc", count=64))
    table = read_table(tmp_path / "beds.glaciers.csv")
    widths = table["volume_km3_p95"] - table["volume_km3_p05"]
    total = beds.volume_km3_p95 - beds.volume_km3_p05
    assert 2 * np.linalg.norm(widths) < total < 0.95 * widths.sum()
    # The level of a real glacier's first guess errs by 0.34 in the log, or 118% between these
    # points. And a volume is better known than if all its cells erred together.
    bed = xr.load_dataset(bedres.predict(model, region, tmp_path / "bed.nc"))
    ice = bed.where(bed.mask == 2)
    together = 2 * 1.645 * ice.errbed.sum() / ice.thickness.sum()
    assert 1.18 < np.median(widths / table["volume_km3_p50"]) < 0.9 * together

    folder = bedres.simulate(model, region, tmp_path / "beds", count=2)
    assert read_table(folder / "glaciers.csv")["id"] == table["id"]
