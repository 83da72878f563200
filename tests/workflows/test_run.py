import json
import shutil

import pytest
import xarray as xr
from click.testing import CliRunner

import bedres
from bedres.cli import commands
from bedres.errors import BedresError
from bedres.workflows import run
from benchmarks.mountain_range import generate
from glaciers import QUICK, range_region, read_table, small_glacier


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    bedres.run(small_glacier().write(folder), folder / "out", members=2, settings=QUICK)
    return folder


@pytest.fixture
def here(finished, tmp_path, monkeypatch):
    """A copy of a finished run, which is in another place and yet is complete."""
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "copy"))
    return tmp_path / "copy"


def rewritten(folder, **options):
    """Run again, and return what was written anew or removed."""

    def state():
        files = (path for path in (folder / "out").rglob("*") if path.is_file())
        return {(path.relative_to(folder / "out"), path.stat().st_mtime_ns) for path in files}

    before = state()
    bedres.run("manifest.toml", "out", **{"members": 2, "settings": QUICK} | options)
    return {path.parts[0] for path, _ in before ^ state()}


def summary(folder):
    return json.loads((folder / "out" / "summary.json").read_text())


def change_a_pick(folder):
    lines = (folder / "picks.csv").read_text().splitlines()
    (folder / "picks.csv").write_text("\n".join(lines[:-1]))


BED = {"bed.nc", "bed.png", "summary.json"}
BEDS = {"beds.nc", "beds.png", "summary.json"}


def test_it_gives_what_the_three_commands_give(finished, small_region, small_model, tmp_path):
    assert {path.name for path in (finished / "out").iterdir()} == BED | BEDS | {
        "region.nc",
        "model",
    }
    bed = xr.load_dataset(finished / "out" / "bed.nc")
    by_steps = xr.load_dataset(bedres.predict(small_model, small_region, tmp_path / "bed.nc"))
    xr.testing.assert_allclose(bed, by_steps, rtol=0, atol=0.05)
    found = summary(finished)
    assert found["ice_volume_km3"] == bed.ice_volume_km3
    assert found["volume_km3_p05"] < found["volume_km3_p95"] and found["members"] == 2
    assert found["validated_rmse_m"] == json.loads(bed.validated_rmse)["conditioned"]
    assert found["validated_prior_rmse_m"] == json.loads(bed.validated_rmse)["prior"] > 0
    assert 0 < found["validated_rmse_with_prior_m"] < found["validated_prior_rmse_m"]
    assert found["prior_saw_picks"] is False
    assert found["warnings"] == bed.attrs.get("warnings", "").splitlines()
    assert not any(isinstance(value, dict) for value in found.values())


def test_nothing_is_done_again_unless_something_has_changed(here):
    (here / "manifest.toml").write_text("# A comment\n" + (here / "manifest.toml").read_text())
    assert not rewritten(here) and not rewritten(here, overwrite=True)
    assert not rewritten(here, members=None)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"members": 3}, BEDS),
        ({"settings": QUICK | {"predict.balance": 0}}, BED | BEDS),
        ({"settings": QUICK | {"predict.balance": 0}, "members": None}, BED | BEDS),
        ({"seed": 1}, BED | BEDS | {"model"}),
        ({}, BED | BEDS | {"model", "region.nc"}),
    ],
)
def test_a_change_is_refused_and_then_redoes_only_what_it_outdates(here, options, expected):
    if not options:
        change_a_pick(here)
    before = {path: path.read_bytes() for path in (here / "out").rglob("*") if path.is_file()}
    with pytest.raises(BedresError, match=r"other inputs or settings.*Add --overwrite"):
        rewritten(here, **options)
    assert {path: path.read_bytes() for path in before} == before
    assert rewritten(here, overwrite=True, **options) == expected
    assert (here / "out" / "beds.nc").exists() == bool(summary(here)["members"])
    assert summary(here)["members"] == (options.get("members", 2) or 0)


def test_a_run_that_stops_has_no_summary_and_goes_on(here, monkeypatch):
    change_a_pick(here)

    def stop(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run, "predict", stop)
        rewritten(here, overwrite=True)
    assert not (here / "out" / "summary.json").exists()
    assert rewritten(here, overwrite=True) == BED | BEDS


def test_with_a_model_nothing_is_trained(here):
    result = CliRunner().invoke(commands, "run manifest.toml -o other --model out/model")
    assert result.exit_code == 0 and "Grounded ice: area" in result.stdout
    assert {path.name for path in (here / "other").iterdir()} == BED | {"region.nc"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"members": 0}, "--members: must be a whole number"),
        ({"members": 2, "preset": "paper"}, "needs a model of the default preset"),
        ({"model": "out/model", "seed": 1}, "train.seed: is for training"),
        ({"model": "nowhere"}, "not a model"),
        ({"settings": {"predict.nothing": 1}}, "predict.nothing"),
    ],
)
def test_bad_options_are_refused_before_any_work(here, options, cause):
    with pytest.raises(BedresError, match=cause):
        bedres.run("manifest.toml", "new", **options)
    assert not (here / "new").exists()


def test_a_summary_of_the_users_own_is_never_replaced(here):
    (here / "out" / "summary.json").write_text("{}")
    with pytest.raises(BedresError, match="not a file that bedres wrote"):
        rewritten(here, overwrite=True)


def test_members_give_the_table_of_glaciers_its_ranges(tmp_path):
    range_region(tmp_path, generate(3))
    table = tmp_path / "out" / "bed.glaciers.csv"
    bedres.run(tmp_path / "manifest.toml", tmp_path / "out")
    plain = read_table(table)
    bedres.run(tmp_path / "manifest.toml", tmp_path / "out", members=20)
    ranged = read_table(table)
    assert set(plain) < set(ranged) and list(ranged)[-1] == "note"
    assert (ranged["volume_km3_p05"] < plain["volume_km3"]).all()
    assert (ranged["volume_km3"] == plain["volume_km3"]).all()
    assert summary(tmp_path)["validated_rmse_m"] is None and summary(tmp_path)["warnings"]


def test_the_inner_workings_are_told_only_on_request(here):
    command = ["train", "out/region.nc", *(f"--set={key}={value}" for key, value in QUICK.items())]
    plain, more = (
        CliRunner().invoke(commands, command + words).output
        for words in (["-o", "plain"], ["-o", "more", "-v"])
    )
    assert plain.count("RMSE") == 1 and "hidden in gaps" in plain and "The prior" in plain
    for words in ("Shrinkage weights", "From radar", "features"):
        assert words in more and words not in plain
