"""The paper's whole study as docs/hpc.md runs it, at a tiny size."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from bedres.cli import commands
from bedres.evaluation import seeds
from bedres.learning.step import Stepper
from bedres.methods import model_folder
from evaluation.cases import TINY
from glaciers import predicted

SMALL = TINY | {"model.encoder": "tu-test_resnet", "train.epochs": 2, "predict.tta": "false"}
SMALL["train.split_buffer"] = 4
ABLATION = "deeplabv3plus without mass+flow_tv+laplacian"


def documented():
    """Return the arguments of the manual's command."""
    page = (Path(__file__).parents[2] / "docs" / "hpc.md").read_text()
    (command,) = re.findall(r"bedres (compare (?:.*\\\n)*.*)", page)
    return shlex.split(command.replace("\\\n", " "))


def job(region, output, number):
    """Later options replace the manual's. Fewer methods and ablations keep the test short."""
    _, _, *options = documented()
    named = dict(zip(options[::2], options[1::2], strict=True))
    assert (named["--methods"], named["--seeds"]) == ("all", "3")
    named |= {"-o": str(output), "--device": "cpu", "--job": f"{number}/2", "--seeds": "2"}
    named |= {"--methods": "ordinary-kriging,deeplabv3plus"}
    ablated = named["--ablate"].split(",")
    named["--ablate"] = ",".join([ablated[0], ablated[-1]])
    arguments = [word for pair in named.items() for word in pair]
    arguments += [f"--set={key}={value}" for key, value in SMALL.items()]
    return CliRunner().invoke(commands, ["compare", str(region), *arguments])


def test_jobs_share_the_study_resume_it_and_keep_every_model_and_bed(region, tmp_path, monkeypatch):
    study, update, steps = tmp_path / "study", Stepper.update, []

    def counted(self, step, progress):
        steps.append(step)
        if len(steps) == 6:
            raise KeyboardInterrupt
        update(self, step, progress)

    monkeypatch.setattr(Stepper, "update", counted)
    first = job(region, study, 1)
    assert first.exit_code == 130, first.output
    second = job(region, study, 2)
    assert (second.exit_code, second.stdout, study.exists()) == (0, "", False)
    last = job(region, study, 1)
    assert last.exit_code == 0, last.output
    assert "RMSE at withheld radar" in last.stdout
    # Each of eight networks starts once, and the stopped one at most once more.
    assert steps.count(0) in (8, 9)
    trained = len(steps)
    assert (job(region, study, 2).exit_code, len(steps)) == (0, trained)
    assert [path.name for path in tmp_path.iterdir()] == ["study"]

    splits = json.loads((study / "metrics.json").read_text())["splits"]
    assert list(splits) == ["vertical", "horizontal"]
    for name, scores in splits.items():
        figures, radar = scores["over_seeds"], scores["radar"]
        assert list(figures) == ["prior", "ordinary-kriging", "deeplabv3plus", ABLATION]
        both = [radar[ABLATION]["rmse"], radar[f"{ABLATION} seed 43"]["rmse"]]
        own = figures[ABLATION]["radar_rmse"]
        assert (own["mean"], own["sd"]) == pytest.approx((np.mean(both), np.std(both, ddof=1)))
        assert own["sd"] > 0
        assert f"| {ABLATION} | 2 |" in (study / "table.md").read_text()
        assert len(list((study / "runs" / name).glob("*/bed.nc"))) == len(radar)
        assert len(list((study / "runs" / name).glob("*/model/model.json"))) == 4
    assert "Over the seeds" in (study / "report.html").read_text()

    run = study / "runs" / "vertical" / f"{ABLATION} seed 43".replace(" ", "-")
    kept = model_folder.read(run / "model")
    assert (kept.settings.train.seed, kept.terms_off) == (43, ["mass", "flow_tv", "laplacian"])
    again = predicted(run / "model", region, tmp_path / "bed.nc")
    xr.testing.assert_equal(again.bed, xr.load_dataset(run / "bed.nc").bed)


@pytest.mark.parametrize(
    ("full", "ablated", "change", "clear"),
    [
        ([10, 11, 12], [12, 13, 14], 2, False),
        ([10, 11, 12], [13, 14, 15], 3, True),
        ([10], [90], 80, None),
    ],
)
def test_an_ablation_is_clear_only_beyond_the_luck_of_the_seeds(full, ablated, change, clear):
    """With three seeds that spread by 1, Student's test needs a change of 2.776 sqrt(2 / 3)."""
    values = {f"{row}{i}": v for row, vs in (("a", full), ("b", ablated)) for i, v in enumerate(vs)}
    group = {name: dict.fromkeys(seeds.FIGURES, value) for name, value in values.items()}
    runs = {row: [name for name in values if name[0] == row] for row in "ab"}
    found = seeds.over_seeds({"radar": group, "agreement": group}, runs, {"b": "a"})["b"]["rmse"]
    assert (found["change"], found["beyond_seeds"]) == (change, clear)
