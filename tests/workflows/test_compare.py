import json
import subprocess
import sys

import netCDF4
import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx

import bedres
from bedres import BedresError
from bedres.cli import commands
from bedres.evaluation import contenders
from bedres.evaluation.rebuilt_prior import RebuiltPrior
from bedres.grids.physics import MASS_FIELDS
from bedres.methods import presets
from bedres.paper.terms import TERMS
from bedres.region.file import RegionFile
from bedres.region.picks import LocatedPicks
from bedres.sources.synthetic import glacier
from bedres.workflows import compare_runs as comparing
from bedres.workflows.compare import compare
from evaluation.cases import CUT, GLACIER, TINY, write_region
from glaciers import with_fields


def entries(methods=(), ablate=(), preset="default", fields=MASS_FIELDS):
    return contenders.choose(methods, ablate, contenders.paper_settings(preset, {}), {}, fields)


def test_every_method_and_ablation_runs(region, model, tmp_path, no_page):
    metrics = compare(
        region, tmp_path / "all", methods=["all"], ablate=["cnn"], split=["vertical"], settings=TINY
    )
    radar = metrics["splits"]["vertical"]["radar"]
    assert set(radar) == {*contenders.METHODS, *(f"cnn without {term}" for term in TERMS)}
    assert len({radar[name]["rmse"] for name in contenders.METHODS}) == len(contenders.METHODS)
    assert radar["cnn without radar"]["rmse"] != radar["cnn"]["rmse"]
    alone = bedres.evaluate(model, region, tmp_path / "one")["radar"]
    assert (radar["bedres"], radar["prior"]) == (alone["model"], alone["prior"])


def test_the_page_of_the_default_methods_has_the_settings_of_both_presets(region, tmp_path):
    metrics = compare(region, tmp_path / "report", split=["vertical"], settings=TINY)
    paper, default = (metrics["settings"][name].keys() for name in ("deeplabv3plus", "bedres"))
    page = (tmp_path / "report" / "report.html").read_text()
    assert paper - default and default - paper
    assert all(page.count(f">{key}</th>") == 1 for key in paper | default)


def test_the_command_pools_block_folds_and_draws_each_split(region, tmp_path):
    command = ["compare", str(region), "-o", str(tmp_path / "r"), "--methods", "kriging"]
    command += ["--split", "horizontal,blocks"]
    done = CliRunner().invoke(commands, command, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    splits = json.loads((tmp_path / "r" / "metrics.json").read_text())["splits"]
    blocks, page = splits["blocks"], (tmp_path / "r" / "report.html").read_text()
    assert list(splits) == ["horizontal", "blocks"]
    assert blocks["test"]["picks"] == len(GLACIER.picks)
    assert blocks["agreement"]["kriging"]["cells"] == GLACIER.fields["mask"].sum()
    assert blocks["radar"]["kriging"]["rmse"] < blocks["radar"]["prior"]["rmse"]
    for name, scores in splits.items():
        assert f'id="{name}"' in page
        assert f"{scores['radar']['kriging']['rmse']:.1f}" in done.stdout


def test_a_resumed_run_does_only_what_is_left(region, tmp_path, monkeypatch, no_page):
    options = {"methods": ["idw,kriging"], "split": ["vertical"]}
    straight = compare(region, tmp_path / "straight", **options)
    real, ran = comparing.run_contender, []

    def stopped_once(run, *rest):
        ran.append(run.contender.name)
        if len(ran) == 3:
            raise KeyboardInterrupt
        return real(run, *rest)

    monkeypatch.setattr(comparing, "run_contender", stopped_once)
    output = tmp_path / "report"
    with pytest.raises(KeyboardInterrupt):
        compare(region, output, **options)
    assert not output.exists()
    with pytest.raises(BedresError, match="--set changed"):
        compare(region, output, **options, settings={"train.split_buffer": 4}, resume=True)
    for _ in range(2):
        assert compare(region, output, **options, resume=True) == straight
    assert ran == ["prior", "idw", "kriging", "kriging"]
    with pytest.raises(BedresError, match="already exists"):
        compare(region, output, methods=["idw"], split=["vertical"], resume=True)


def test_a_small_region_gets_small_tiles_or_loses_the_split(tmp_path, no_page):
    small = glacier(1, 40, 80)
    fields = {name: small.fields[name] for name in ("surface", "prior", "mask")}
    region = write_region(tmp_path, small, fields=fields)
    changes = {"train.epochs": 1, "model.channels": 8, "train.epoch_size": "positions"}
    metrics = compare(region, tmp_path / "report", methods=["cnn"], settings=changes)
    assert list(metrics["splits"]) == ["vertical", "blocks"]
    assert metrics["splits"]["vertical"]["fits"]["cnn"][0]["tile"] == 32
    assert metrics["splits"]["vertical"]["mass_residual"] == {"prior": None, "cnn": None}
    assert metrics["notes"][0].startswith("The horizontal split is left out. region.nc: half of")
    with pytest.raises(BedresError, match="half of the grid is 20 cells"):
        compare(region, tmp_path / "named", methods=["cnn"], split=["horizontal"])


def test_a_split_without_training_picks_is_refused(tmp_path):
    region = write_region(tmp_path, picks=GLACIER.picks[GLACIER.picks[:, 0] > CUT * 150])
    with pytest.raises(BedresError, match="only 0 cells of picks to train on"):
        compare(region, tmp_path / "report", methods=["idw"], split=["vertical"])


def test_the_paper_preset_is_the_papers_and_bedres_keeps_its_own():
    chosen = {contender.name: contender.settings for contender in entries(preset="paper")[0]}
    assert chosen["deeplabv3plus"] == presets.load("paper")
    assert chosen["bedres"] == presets.load("default", None, {"train.split_buffer": 96})


def test_an_ablation_changes_one_weight():
    (_, whole, *ablated), notes = entries(["prior"], ["fpn"])
    assert not notes
    for term, contender in zip(TERMS, ablated, strict=True):
        assert contender.settings.flat() == whole.settings.flat() | {f"loss.{term}": approx(0)}


def test_ablations_name_terms_and_skip_those_that_are_off():
    found, notes = entries(["idw,unet,cnn"], ["mass,prior"], fields=())
    assert [contender.name for contender in found if contender.without] == [
        "cnn without prior",
        "unet without prior",
    ]
    assert notes[0].startswith("cnn is not run without mass")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--methods", "krigging"], "Did you mean 'kriging'"),
        (["--split", "block"], "Did you mean 'blocks'"),
        (["--methods", "idw", "--ablate"], "no network is being compared"),
        (["--set", "model.architecture=unet"], "choose networks with --methods"),
        (["--ablate", "unet+mass"], "only loss terms can be joined"),
        (["--seeds", "0"], "must be from 1 to 100"),
        (["--job", "0/4"], "with I from 1 to N"),
        (["--set", "train.epoch=1"], "Did you mean 'train.epochs'"),
    ],
)
def test_mistakes_get_one_line(region, tmp_path, options, message):
    done = CliRunner().invoke(commands, ["compare", str(region), "-o", f"{tmp_path}/r", *options])
    assert (done.exit_code, done.stderr.count("\n")) == (1, 1)
    assert message in done.stderr
    assert not list(tmp_path.iterdir())


def test_without_scikit_learn_the_remedy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(BedresError, match="pip install scikit-learn"):
        entries(["svr"])


def test_help_names_every_method_and_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "bedres", "compare", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert not [name for name in ("numpy", "torch", "matplotlib") if name in done.stderr]
    assert all(name in "".join(done.stdout.split()) for name in (*contenders.METHODS, *TERMS))


def test_the_prior_alone_makes_a_report(region, tmp_path):
    metrics = compare(region, tmp_path / "report", methods=["prior"], split=["vertical"])
    rmse = metrics["splits"]["vertical"]["radar"]["prior"]["rmse"]
    assert f"{rmse:.1f} m" in metrics["verdict"]
    assert "<img" in (tmp_path / "report" / "report.html").read_text()


def test_a_rebuilt_prior_has_not_seen_the_withheld_picks(tmp_path):
    region = write_region(tmp_path, fields=GLACIER.fields | {"prior": GLACIER.bed.astype("f4")})
    metrics = compare(region, tmp_path / "report", methods=["drift"], split=["blocks,rebuilt"])
    seen, unseen = (metrics["splits"][name]["radar"] for name in ("blocks", "rebuilt"))
    assert unseen["prior"]["rmse"] > 4 * seen["prior"]["rmse"]
    assert unseen["drift"]["rmse"] < 0.6 * unseen["prior"]["rmse"]
    assert metrics["splits"]["rebuilt"]["agreement"]["prior"]["rmse"] == 0
    assert "Rebuilt prior" in (tmp_path / "report" / "report.html").read_text()


def test_a_rebuilt_prior_keeps_nothing_that_the_old_one_says_of_itself(tmp_path):
    manifest = with_fields(GLACIER, prior_error=np.full(GLACIER.grid.shape, 20)).write(tmp_path)
    with netCDF4.Dataset(tmp_path / "grids.nc", "a") as file:
        dataid = file.createVariable("dataid", "i1", file["prior"].dimensions)
        dataid.grid_mapping, dataid[:] = "mapping", 2
    with RegionFile(bedres.prepare(manifest, tmp_path / "region.nc")) as region:
        rebuilt = RebuiltPrior(region, LocatedPicks.locate(region, region.picks()).per_cell())
        assert set(region.fields) - set(rebuilt.fields) == {
            "prior_error",
            "prior_radar",
            "prior_dataid",
        }


def test_without_a_prior_one_is_kriged_from_the_training_picks(tmp_path, no_page):
    region = write_region(
        tmp_path, fields={k: v for k, v in GLACIER.fields.items() if k != "prior"}
    )
    compared = compare(
        region, tmp_path / "many", methods=["hybrid,bedres"], settings=TINY, split=["vertical"]
    )
    model = bedres.train(region, tmp_path / "model", split="vertical", settings=TINY)
    evaluated = bedres.evaluate(model, region, tmp_path / "one")
    assert evaluated["radar"]["prior"] == compared["splits"]["vertical"]["radar"]["prior"]
    assert evaluated["radar"]["model"] == compared["splits"]["vertical"]["radar"]["bedres"]
    assert evaluated["radar"]["model"]["rmse"] < evaluated["radar"]["prior"]["rmse"]
    assert "nothing has seen" in evaluated["caveat"]


def test_a_dozen_training_cells_are_enough_for_every_simple_method(tmp_path, no_page):
    west = GLACIER.picks[:, 0] < (CUT - 9) * 150
    random = np.random.default_rng(3)
    rows, cols = random.integers(0, 45, (12, 2)).T
    prior = GLACIER.fields["surface"] - GLACIER.fields["prior"]
    noisy = prior[rows, cols] + random.normal(0, 20, 12)
    dozen = np.column_stack([*GLACIER.grid.coordinates(rows, cols), noisy])
    region = write_region(tmp_path, picks=np.vstack([dozen, GLACIER.picks[~west]]))
    methods = ["idw,kriging,ordinary-kriging,ridge,knn,drift,hybrid"]
    metrics = compare(region, tmp_path / "report", methods=methods, split=["vertical"])
    assert metrics["splits"]["vertical"]["fits"]["ordinary-kriging"][0]["sills"] == [0]
    assert all(np.isfinite(one["rmse"]) for one in metrics["splits"]["vertical"]["radar"].values())
