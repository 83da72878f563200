import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from bedres.evaluation import contenders
from bedres.region.file import RegionFile
from bedres.workflows.compare import compare
from evaluation.cases import GLACIER, write_region

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "accuracy.py"))
LINEUP, _ = contenders.choose(["idw"], (), contenders.paper_settings("default", {}), {}, ())
ICE = GLACIER.fields["mask"] > 0
SET_OF_BLOCKS = (np.floor(np.add(GLACIER.grid.locate(*GLACIER.picks.T[:2]), 0.5)) // 32).sum(0) % 3


@cache
def prior_given(protocol, path):
    with RegionFile(path) as region:
        (fold,) = SCRIPT["holdout_of"](protocol, region, LINEUP, True).folds
        return fold.region.read("prior")[ICE]


@pytest.mark.parametrize(("changed", "unmoved"), [(0, "rebuilt update"), (1, ""), (2, "update")])
def test_a_rebuilt_prior_knows_only_the_blocks_of_its_protocol(region, tmp_path, changed, unmoved):
    picks = GLACIER.picks.copy()
    picks[changed == SET_OF_BLOCKS, 2] *= 1.2
    fields = GLACIER.fields | {"prior": GLACIER.fields["prior"] - 30 * ICE.astype("f4")}
    other = write_region(tmp_path, picks=picks, fields=fields)
    for protocol in ("rebuilt", "update"):
        same = np.array_equal(prior_given(protocol, region), prior_given(protocol, other))
        assert same == (protocol in unmoved)


def test_with_none_bedres_is_given_no_prior(region):
    with RegionFile(region) as data:
        holdout = SCRIPT["holdout_of"]("none", data, LINEUP, False)
        assert [fold.stands_in for fold in holdout.folds] == [True] * 3
        assert not holdout.region.has_prior
        assert np.isnan(holdout.region.read("prior")[ICE]).all()


def test_the_table_has_the_figures_of_compare(region, tmp_path, capsys, no_page):
    SCRIPT["main"]([str(region.parent), "--methods", "idw", "--protocols", "rebuilt,halves"])
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    splits = ["rebuilt,vertical-median,horizontal-median"]
    rebuilt, *halves = compare(region, tmp_path / "r", methods=["idw"], split=splits)[
        "splits"
    ].values()
    errors = [f"{one['rmse']:.1f}" for one in rebuilt["radar"].values()]
    assert [region.parent.name, "rebuilt", "no", f"{rebuilt['test']['cells']:,}", *errors] in rows
    cells = [half["test"]["cells"] for half in halves]
    pooled = (
        np.average([half["radar"]["idw"]["rmse"] ** 2 for half in halves], weights=cells) ** 0.5
    )
    (row,) = [row for row in rows if "halves" in row]
    assert (row[2], row[-1]) == ("may have", f"{pooled:.1f}")


def test_a_folder_without_a_manifest_is_named(tmp_path):
    with pytest.raises(SystemExit, match=f"{tmp_path.name}: is no manifest"):
        SCRIPT["main"]([str(tmp_path)])
