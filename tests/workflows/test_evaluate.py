import csv
import json
import re
import shutil
from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser
from io import BytesIO

import netCDF4
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from PIL import Image
from pytest import approx
from scipy.ndimage import distance_transform_edt, map_coordinates

import bedres
from bedres import BedresError
from bedres.cli import commands
from bedres.evaluation.metrics import crps
from bedres.files import netcdf
from bedres.grids.physics import mass_residual
from evaluation.cases import BUFFER, CUT, GLACIER, TINY, write_region
from glaciers import TINY_PAPER, without_picks

ICE = GLACIER.fields["mask"] > 0
CORE = ICE & (np.arange(112) >= CUT + BUFFER)


@pytest.fixture(scope="module")
def predicted(model, region):
    with netCDF4.Dataset(bedres.predict(model, region, region.parent / "bed.nc")) as file:
        return {name: file[name][:].filled(np.nan) for name in ("bed", "errbed", "thickness")}


@pytest.fixture(scope="module")
def unsplit(region):
    return bedres.train(region, region.parent / "unsplit", settings=TINY)


@pytest.fixture
def run(model, region, tmp_path, no_page):
    def evaluate(model=model, region=region, **options):
        return bedres.evaluate(model, region, tmp_path / "report", overwrite=True, **options)

    return evaluate


def write_grid(path, values, name="bed", **attributes):
    with netcdf.create(path, GLACIER.grid, "A bed") as file:
        netcdf.add_field(file, name, {"units": "m", **attributes})[:] = values
    return path


def write_picks(path, picks):
    np.savetxt(path, picks, "%.2f", ",", header="x,y,thickness", comments="")
    return path


def new_line(row):
    """Ten picks, each 40 m thicker than the prior."""
    rows, cols = np.full(10, row), np.arange(20, 30)
    thickness = (GLACIER.fields["surface"] - GLACIER.fields["prior"])[rows, cols] + 40
    return np.column_stack([*GLACIER.grid.coordinates(rows, cols), thickness])


def rms(values):
    return np.sqrt(np.nanmean(np.square(values, dtype=float)))


def test_radar_scores_are_those_of_the_predicted_file(run, predicted):
    x, y, thickness = GLACIER.picks.T
    at = np.array(GLACIER.grid.locate(x, y))
    picks = pd.DataFrame({"row": np.floor(at[0] + 0.5), "col": np.floor(at[1] + 0.5)})
    for name, field in (GLACIER.fields | predicted).items():
        picks[name] = map_coordinates(field.astype(float), at, order=1, mode="nearest")
    picks["observed"] = picks.surface - thickness
    cells = picks[picks.col >= CUT + BUFFER].groupby(["row", "col"]).mean()
    metrics = run()
    assert metrics["test"]["cells"] == len(cells) < metrics["test"]["picks"]
    for method, column in (("model", "bed"), ("prior", "prior")):
        error, found = cells[column] - cells.observed, metrics["radar"][method]
        assert found["rmse"] == approx(rms(error), abs=0.01)
        assert found["mae"] == approx(error.abs().mean(), abs=0.01)
        assert found["bias"] == approx(error.mean(), abs=0.01)
        assert found["r2"] == approx(1 - rms(error) ** 2 / cells.observed.var(ddof=0), abs=1e-4)
    inside = (cells.bed - cells.observed).abs() <= 1.645 * cells.errbed
    assert metrics["radar"]["model"]["coverage"] == approx(inside.mean(), abs=0.01)
    score = crps((cells.bed - cells.observed).values, cells.errbed.values)
    assert metrics["radar"]["model"]["crps"] == approx(score, abs=0.01)
    assert metrics["radar"]["prior"]["crps"] == approx(metrics["radar"]["prior"]["mae"])
    assert metrics["radar"]["model"]["by_distance"]["2-6"]["cells"] == 0


def test_map_scores_are_those_of_the_predicted_file(run, predicted, tmp_path):
    metrics = run(reference=write_grid(tmp_path / "truth.nc", GLACIER.bed))
    found, error = metrics["agreement"]["model"], predicted["bed"] - GLACIER.bed
    assert found["cells"] == CORE.sum()
    assert found["rmse"] == approx(rms(error[CORE]), rel=1e-4)
    assert found["psnr"] == approx(20 * np.log10(np.ptp(GLACIER.bed[CORE]) / found["rmse"]))
    assert 0 < found["ssim"] < 1
    empty = np.ones(ICE.shape, bool)
    empty[*np.floor(np.add(GLACIER.grid.locate(*GLACIER.picks.T[:2]), 0.5)).astype(int)] = False
    distance = distance_transform_edt(empty)
    for name, low, high in (("0-2", -1, 2), ("2-6", 2, 6), (">6", 6, np.inf)):
        here = CORE & (distance > low) & (distance <= high)
        assert found["by_distance"][name]["rmse"] == approx(rms(error[here]), rel=1e-3)
    residual = mass_residual(predicted["thickness"], GLACIER.fields, 150.0)
    assert metrics["mass_residual"]["model"] == approx(rms(residual[CORE]), rel=1e-4)


def test_scores_do_not_depend_on_the_windows(run, monkeypatch):
    whole = run()
    monkeypatch.setattr("bedres.evaluation.holdout.BLOCK", 25)
    pieces = run()
    for group in ("radar", "agreement", "mass_residual"):
        flat = [pd.json_normalize(m[group]).select_dtypes("number") for m in (whole, pieces)]
        np.testing.assert_allclose(*flat, rtol=1e-5, atol=1e-5)


def test_a_reference_may_be_a_thickness_with_holes(run, tmp_path):
    thickness = GLACIER.fields["surface"] - GLACIER.fields["prior"] + 10
    thickness[:30] = np.nan
    write_grid(tmp_path / "other.nc", thickness, "h")
    described = tmp_path / "other.toml"
    described.write_text('[reference]\npath = "other.nc"\nvariable = "h"\nquantity = "thickness"')
    found = run(reference=described)["agreement"]["prior"]
    assert found["cells"] == CORE[30:].sum()
    assert (found["bias"], found["tri_difference"]) == approx((10, 0), abs=1e-3)


def test_a_reference_on_another_datum_is_refused(run, region, tmp_path):
    copy = shutil.copy(region, tmp_path / "region.nc")
    with netCDF4.Dataset(copy, "a") as file:
        file.vertical_datum = "geoid"
    other = write_grid(tmp_path / "high.nc", GLACIER.bed, vertical_datum="ellipsoid")
    with pytest.raises(BedresError, match=r"high.nc: its heights are above the ellipsoid"):
        run(region=copy, reference=other)


def test_a_reference_must_cover_some_of_the_core(run, tmp_path):
    with pytest.raises(BedresError, match=r"west.nc: has no value on the ice"):
        run(reference=write_grid(tmp_path / "west.nc", np.where(CORE, np.nan, GLACIER.bed)))
    with pytest.raises(BedresError, match=r"absent.nc: no such file"):
        run(reference=tmp_path / "absent.nc")


def test_a_model_without_a_test_core_says_how_to_get_one(run, region, tmp_path_factory, tmp_path):
    """Copies of the paper's network would take hours to train, so it is not cross-validated."""
    folder = tmp_path_factory.mktemp("paper") / "model"
    unsplit = bedres.train(region, folder, preset="paper", settings=TINY_PAPER)
    with pytest.raises(BedresError, match=r"no test core.*--split.*--picks"):
        run(unsplit)
    assert not list(tmp_path.iterdir())


def test_independent_picks_leave_out_those_of_training(run, unsplit, tmp_path):
    new = new_line(45)
    metrics = run(unsplit, picks=write_picks(tmp_path / "new.csv", [*new, *GLACIER.picks[:50]]))
    assert metrics["test"]["picks"] == 10
    assert metrics["radar"]["prior"]["bias"] == approx(40, abs=0.01)
    assert metrics["agreement"]["model"]["cells"] == ICE.sum()
    assert metrics["notes"][0].startswith("50 of the 60 picks in new.csv")
    assert "cannot be told" in metrics["verdict"]
    with pytest.raises(BedresError, match="none is independent"):
        run(unsplit, picks=write_picks(tmp_path / "old.csv", GLACIER.picks))


def test_a_model_knows_its_picks_in_a_region_that_lacks_them(run, unsplit, tmp_path):
    bare = without_picks(tmp_path / "bare", GLACIER)
    with pytest.raises(BedresError, match="was trained on, so none is independent"):
        run(unsplit, bare, picks=write_picks(tmp_path / "old.csv", GLACIER.picks))
    new = new_line(45)
    metrics = run(unsplit, bare, picks=write_picks(tmp_path / "both.csv", [*new, *GLACIER.picks]))
    assert metrics["test"]["picks"] == len(new)


def test_a_model_knows_its_picks_in_another_crs(run, unsplit, tmp_path):
    manifest = GLACIER.write(tmp_path)
    manifest.write_text(manifest.read_text() + '\n[grid]\ncrs = "EPSG:32623"\nspacing = 150\n')
    with pytest.raises(BedresError, match="cannot be scored at its picks: each lies within"):
        run(unsplit, bedres.prepare(manifest, tmp_path / "utm.nc"))


def test_an_older_model_doubts_every_pick_on_its_ground(run, unsplit, region, tmp_path):
    older = shutil.copytree(unsplit, tmp_path / "older")
    record = json.loads((older / "model.json").read_text())
    del record["picks"], record["record_sha256"]
    (older / "model.json").write_text(json.dumps(record))
    new = write_picks(tmp_path / "new.csv", new_line(45))
    assert run(older, region, picks=new)["test"]["picks"] == 10
    with pytest.raises(BedresError, match="Give the region that it was trained on"):
        run(older, without_picks(tmp_path / "bare", GLACIER), picks=new)


def test_a_model_is_scored_at_another_regions_picks_and_does_not_honour_them(run, tmp_path):
    """A map that honoured the scored picks would follow them when they change."""
    other = replace(GLACIER, grid=replace(GLACIER.grid, west=150 * 200.0))
    other = replace(other, picks=GLACIER.picks + np.array([150 * 200, 0, 0]))
    region = write_region(tmp_path / "other", other)
    assert 0.2 < run(region=region)["test"]["picks"] / len(other.picks) < 0.45
    north = other.picks[:, 1] > other.grid.north - 30 * 150
    found = []
    for thicker in (0, 50):
        picks = other.picks + np.outer(north, [0, 0, thicker])
        region = write_region(tmp_path / str(thicker), other, picks=picks)
        metrics = run(region=region, picks=write_picks(tmp_path / "north.csv", picks[north]))
        assert metrics["test"]["picks"] == north.sum()
        found.append(metrics["radar"]["model"]["bias"])
    assert found[1] - found[0] == approx(50, abs=0.01)


def test_an_empty_test_core_is_refused(run, tmp_path):
    west = GLACIER.picks[GLACIER.picks[:, 0] < CUT * 150]
    with pytest.raises(BedresError, match="no pick lies in the test core"):
        run(region=write_region(tmp_path / "west", picks=west))


def test_many_ranks_are_refused(run, monkeypatch):
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(BedresError, match="Start one task"):
        run()


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_command_writes_a_whole_report_in_which_names_stay_text(model, region, tmp_path):
    name = "=1+1<marquee>$^$&amp;"
    folder = shutil.copytree(model, tmp_path / name)
    copy = shutil.copy(region, tmp_path / f"{name}.nc")
    other = write_grid(tmp_path / "truth.nc", GLACIER.bed).rename(tmp_path / f"{name}-truth.nc")
    report = tmp_path / "report"
    command = [*map(str, ("evaluate", folder, copy, "-o", report, "--reference", other))]
    done = CliRunner().invoke(commands, command, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    texts = {path.name: path.read_text() for path in report.iterdir()}
    assert set(texts) == {"metrics.json", "metrics.csv", "report.html"}
    assert not any(str(tmp_path) in text for text in texts.values())

    metrics, page = json.loads(texts["metrics.json"]), Page(texts["report.html"])
    assert done.stdout.startswith(metrics["verdict"])
    for text in (metrics["verdict"], metrics["caveat"], f"{name} on {name}.nc", other.name):
        assert text in page.text
    assert not {"marquee", "script", "link"} & page.tags
    assert len(page.sources) == 6
    for source in page.sources:
        picture = b64decode(re.fullmatch("data:image/webp;base64,(.*)", source)[1])
        assert np.asarray(Image.open(BytesIO(picture))).std() > 10
    rows = {row["method"]: row for row in csv.DictReader(texts["metrics.csv"].splitlines())}
    assert float(rows["model"]["radar_rmse"]) == metrics["radar"]["model"]["rmse"]
    assert "marquee" not in texts["metrics.csv"]

    again = CliRunner().invoke(commands, command)
    assert (again.exit_code, "Add --overwrite" in again.stderr) == (1, True)
