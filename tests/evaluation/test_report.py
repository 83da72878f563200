"""What the pictures show is read back from the figures, and held to the predicted file."""

from dataclasses import replace
from io import BytesIO

import numpy as np
import pyproj
import pytest
from pytest import approx
from scipy.ndimage import map_coordinates

import bedres
from bedres.evaluation.report import charts, maps, sections
from bedres.evaluation.report.expectation import expectation
from bedres.methods import model_folder
from bedres.output import plotting
from bedres.stages import chain
from bedres.workflows.compare import compare
from evaluation.cases import BUFFER, CUT, GLACIER
from glaciers import predicted

ICE = GLACIER.fields["mask"] > 0


def reported(command, *arguments, block=1024, **options):
    """Return the first result that a command hands to the page, with its maps."""
    found = []

    def render(_, results):
        found.extend([results[0], maps.Maps(results[0])])
        return ""

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bedres.evaluation.report.page.render", render)
        patch.setattr("bedres.evaluation.holdout.BLOCK", block)
        command(*arguments, **options)
    return found


@pytest.fixture(scope="module")
def report(model, region, tmp_path_factory):
    return reported(bedres.evaluate, model, region, tmp_path_factory.mktemp("report") / "report")


@pytest.fixture(scope="module")
def bed(model, region, tmp_path_factory):
    return predicted(model, region, tmp_path_factory.mktemp("bed") / "bed.nc")


def titled(figure, start):
    (axes,) = [one for one in figure.axes if one.get_title().startswith(start)]
    return axes


def drawn(figure, title):
    return titled(figure, title).images[0].get_array().filled(np.nan)


def test_maps_show_the_whole_region_and_say_where_they_are(report, bed):
    figure = report[1].beds("model")
    np.testing.assert_allclose(drawn(figure, "Predicted bed"), bed.bed, atol=0.01)
    for title, layer in (("Predicted thickness", bed.thickness), ("Stated error", bed.errbed)):
        np.testing.assert_allclose(drawn(figure, title), layer.where(ICE), atol=0.01)
    assert "(EPSG:3413). Cells of 150 m. Vertical datum not stated." in figure.texts[0].get_text()
    assert bed.bed.min() < 0 < bed.bed.max()
    assert any("sea level" in text.get_text() for text in figure.legends[0].texts)


def test_the_misfit_map_puts_each_error_at_its_withheld_cell(report):
    result, atlas = report
    figure, own = atlas.misfit("model"), result.measured["model"]
    for title, method in (("Prediction", "model"), ("Prior", "prior")):
        (marks,) = titled(figure, title).collections
        rows, cols = GLACIER.grid.locate(*1000 * marks.get_offsets().T)
        order = np.lexsort((cols.round(), rows.round()))
        assert cols.min() > CUT + BUFFER - 0.5
        assert marks.get_array()[order].tolist() == approx(result.measured[method].error.tolist())
    outside = len(titled(figure, "Outside").collections[0].get_array())
    assert outside / len(own.error) == approx(1 - result.scores["radar"]["model"]["coverage"])


def test_profiles_show_the_predicted_file_and_the_radar_in_km(report, bed):
    result = report[0]
    figure = sections.draw(result, "model")
    assert len(figure.axes) > 1
    for axes, profile in zip(figure.axes, result.holdout.profiles, strict=True):
        lines = {line.get_label(): line for line in axes.lines}

        def along(field, profile=profile):
            return map_coordinates(np.asarray(field), profile.stations.T, order=1, mode="nearest")

        km, heights = lines["Predicted bed"].get_data()
        assert heights == approx(along(bed.bed), abs=0.01)
        assert lines["Prior"].get_ydata() == approx(along(GLACIER.fields["prior"]), abs=0.01)
        ends = np.linalg.norm(profile.stations[-1] - profile.stations[0])
        assert km[-1] == approx(0.15 * ends, rel=0.1)
        lowest = axes.collections[0].get_paths()[0].vertices[:, 1].min()
        assert lowest == approx(along(bed.bed - 1.645 * bed.errbed).min(), abs=0.1)
        at, radar = lines["Withheld radar"].get_data()
        assert np.interp(at, km, profile.stations[:, 1]).min() >= CUT + BUFFER - 0.5
        assert np.abs(radar - np.interp(at, km, along(GLACIER.bed))).mean() < 20


def test_validated_and_test_errors_stand_side_by_side(report, model):
    result, calibration = report[0], model_folder.read(model).calibration
    overall, *bands = expectation(result, "model").rows
    radar = result.scores["radar"]
    assert overall.validated.own == approx(calibration.validated.conditioned)
    assert overall.tested[1:] == approx((radar["model"]["rmse"], radar["prior"]["rmse"]))
    assert sum(row.tested.cells for row in bands) == overall.tested.cells
    assert [row.validated.own for row in bands if row.validated.own] == approx(
        [band.bed for band in calibration.by_distance if band.bed]
    )


def test_distances_are_in_km_with_counts(report):
    axes = titled(charts.overview(report[0], ["prior", "model"]), "Error at withheld")
    cells = report[0].scores["radar"]["model"]["by_distance"]["20-60"]["cells"]
    assert f"3 to 9\nn = {cells}" in [label.get_text() for label in axes.get_xticklabels()]


def test_folds_each_give_their_own_part_of_a_profile(region, tmp_path):
    options = {"methods": ["idw"], "split": ["blocks"]}
    result, _ = reported(compare, region, tmp_path / "report", block=50, **options)
    stations = np.vstack([profile.stations for profile in result.holdout.profiles])
    prior = map_coordinates(GLACIER.fields["prior"], stations.T, order=1, mode="nearest")
    assert result.measured["prior"].stations["bed"] == approx(prior, abs=0.01)
    assert expectation(result, "idw") is None


def test_of_a_large_region_only_the_scored_part_is_mapped(
    model, region, report, tmp_path, monkeypatch
):
    asked, real = [], chain.conserved
    monkeypatch.setattr(chain, "conserved", lambda *a: asked.append(a[-1]) or real(*a))
    small_blocks = {"predict.block": 64}
    result, atlas = reported(
        bedres.evaluate, model, region, tmp_path / "report", block=64, settings=small_blocks
    )
    assert min(block.left for block in asked) > CUT - 2 * BUFFER
    assert result.measured["model"].error == approx(report[0].measured["model"].error, abs=1e-3)
    shown = drawn(atlas.beds("model"), "Predicted bed")
    assert shown.shape == ICE.shape
    assert (
        np.isnan(shown[:, :CUT]).all() and np.isfinite(shown[:, CUT + BUFFER :][ICE[:, 64:]]).all()
    )


@pytest.mark.parametrize(
    ("datum", "heights", "zero"),
    [("geoid", "above the geoid", "Sea level"), ("ellipsoid", "ellipsoid", "0 m on the ellipsoid")],
)
def test_zero_is_called_sea_level_only_above_the_geoid(datum, heights, zero):
    assert heights in plotting.reference_systems(GLACIER.grid, datum)
    assert plotting.zero_height(datum) == zero


def test_a_crs_of_the_users_own_is_named_as_plain_text():
    wkt = pyproj.CRS("+proj=laea +lat_0=46 +lon_0=8 +ellps=WGS84").to_wkt()
    assert "Lambert Azimuthal" in plotting.reference_systems(replace(GLACIER.grid, crs=wkt), "")
    named = replace(GLACIER.grid, crs=wkt.replace("unknown", "$^$ grid", 1))
    figure, _ = plotting.map_figure(named, 1, 1, "geoid")
    figure.savefig(BytesIO(), dpi=20)
    assert figure.texts[0].get_text().startswith("$^$ grid.")
