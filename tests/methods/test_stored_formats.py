"""Files of every released format version go on opening, whole, and their models go on mapping.

A model keeps what it learned, and maps by today's code. So its record and its trend are held to
the stored ones, and its bed only to well within the error that was stated for it.

stored/v1 was written by release fd1efb7, stored/v2 by c3abef4, stored/v3 by bf237ff and stored/v4
by version 0.4, from synthetic glaciers. Never regenerate those of a release. trend.npz holds each
trend model's trend and amplitude, at every third row and column of the working grid, with all that
was learned kept. correction.npz holds the same of a blend's networks, in metres.
A case that lacks a model or a region takes that of the folder above.

    .             the default preset, with the CNN's shrinkage weight raised so that it counts.
                  In v4 its cells are merged, its CNN is distilled, and its prior states an error
                  and marks its radar
    paper         the paper's DeepLabV3+. Its large tensors repeat 61 values, so that they compress
    seen-prior    the prior is a spline through the picks, and through one line that the user lacks.
                  In v2 the picks state errors, and ten of them are on a wrong reflector
    no-prior      a valley glacier with a DEM and an outline alone
    no-picks      four glaciers of an inventory, with no radar. In v4 its model has no CNN
    regimes       two surveys of unlike ice, on one grid
    bandpass      release 0.1's default, in a model of version 2
    last-year     the prior and its error are a bed of bedres
    other-region  the model of seen-prior, on a region that it was not trained on

BEDRES_RELEASED may name a folder of more such cases, made from real data.
"""

import json
import lzma
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from safetensors.torch import load_file

import bedres
from bedres import _core
from bedres.evaluation.independent import learned_from
from bedres.grids import tiling
from bedres.mapping.executor import Executor
from bedres.methods import model_folder
from bedres.model.record import Trained
from bedres.paper import stitching
from bedres.paper.mapping import correction
from bedres.paper.stitching import Layout
from bedres.region.file import RegionFile
from bedres.runtime.ranks import Ranks
from bedres.simulation.ensemble_file import read_volumes
from bedres.stages.chain import bed_map
from glaciers import predicted, rms

CPU = Ranks(torch.device("cpu"))
STORED = Path(__file__).parents[1] / "stored"
CASES = [
    *("v1", "v1/paper", "v1/seen-prior"),
    *("v2", "v2/paper", "v2/seen-prior", "v2/no-prior", "v2/bandpass", "v2/other-region"),
    *("v3", "v3/no-picks", "v3/regimes"),
    *("v4", "v4/last-year", "v4/no-picks"),
]
# In metres. Release 0.1 hardly changes a prior that has seen the picks.
SMALL_CORRECTIONS = {STORED / "v1" / "seen-prior": 2, STORED / "v1" / "paper": 9}
# How far a bed may move from the stored one: an RMS over the ice, in units of the stored errbed.
MOST_MOVE = 0.7
# How far a trend may move, on the root scale, where the picks have a spread of 1. Processors round
# differently: NumPy's logarithm has another last bit with AVX-512 than without, and so has a sum
# without a fused multiply-add. The widest second derivatives of the log of the speed are so small
# that this is a hundredth of their spread. That moves a trend by up to 0.002, or 2 m on thick ice.
TREND_ROUNDING = 0.01
# Today such a margin thins the ice in part, where the stored trend took it for none.
BESIDE_A_GENTLE_MARGIN = np.s_[53:, 22:]


def inputs(folder, tmp_path):
    """Return a case's model, with its weights unpacked, and its region."""
    owner = folder.with_name("seen-prior") if folder.name == "other-region" else folder
    model, region = owner / "model", folder / "region.nc"
    if (packed := model / "weights.safetensors.xz").exists():
        model = shutil.copytree(model, tmp_path / "unpacked")
        (model / packed.stem).write_bytes(lzma.decompress(packed.read_bytes()))
    return model, region if region.exists() else folder.parent / "region.nc"


def leaves(tree, path=()):
    """Yield each value of a JSON document, with the keys that lead to it."""
    if isinstance(tree, dict | list):
        for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from leaves(branch, (*path, key))
    else:
        yield path, tree


# What served only an earlier way of weighing the prior or of stating errbed. Today's code does
# both.
SUPERSEDED = {
    "power",
    "factor",
    "bare_factor",
    "usual_prior_error",
    "caution",
    "surface_trust",
    "spread",
}


def assert_is_read_whole(folder, tmp_path):
    """Written out again, the model has every weight and every number that it learned.

    Upgrading may move a number, or leave out a setting that its method never read.
    """
    stored, again = inputs(folder, tmp_path)[0], tmp_path / "again"
    model = model_folder.read(stored)
    # It refuses a weight that it has no place for.
    model_folder.read_network(stored, model, CPU)
    found = model_folder.read_weights(stored, model)
    model_folder.write(again, model, Trained(model.features, found, 1, [], model.calibration, []))
    record = json.loads((stored / "model.json").read_text())
    before, after = (
        dict(leaves(one)) for one in (record, json.loads((again / "model.json").read_text()))
    )
    weights = [load_file(one / "weights.safetensors") for one in (again, stored)]
    if record["format_version"] == 4:
        assert after == before
        torch.testing.assert_close(*weights, rtol=0, atol=0)
        return
    assert replace(model_folder.read(again), weights_sha256=model.weights_sha256) == model
    kept, learned = set(after.values()), record["features"]["names"]
    count = sum(not name.startswith("raw.") for name in learned)
    for key, value in before.items():
        if key[0] == "calibration" and key[-1] not in SUPERSEDED:
            # Version 2's unit is restated, and the test of its trend holds it.
            assert value in kept or (record["format_version"], key[-1]) == (2, "unit"), key
        elif key[0] == "features":
            assert (
                key[1] == "settings" or (len(key) == 3 and key[2] >= count) or after[key] == value
            )
        elif key[0] == "settings":
            assert after.get(key, value) == value
        elif key[0] not in ("calibration", "format_version", "weights_sha256"):
            assert after[key] == value
    new, old = (torch.cat([one.flatten() for one in side.values()]) for side in weights)
    assert new[new != 0].sort().values.equal(old[old != 0].sort().values)


def assert_gives_its_bed(folder, tmp_path):
    model, region = inputs(folder, tmp_path)
    bed = predicted(model, region, tmp_path / "bed.nc")
    stored = xr.load_dataset(folder / "bed.nc")
    ice = stored.mask == 2
    own_work = stored.correction.fillna(stored.thickness).where(ice)
    assert own_work.std() > SMALL_CORRECTIONS.get(folder, 10)
    heights = [name for name in stored if name != "errbed"]
    land, water = stored.mask == 1, stored.mask.isin([0, 3])
    xr.testing.assert_allclose(bed[heights].where(land), stored[heights].where(land), 0, 0.05)
    np.testing.assert_array_equal(bed.errbed.isnull() & ~water, stored.errbed.isnull() & ~water)
    # Under water, the bed goes on from the ice.
    xr.testing.assert_equal(*(one[["surface", "mask"]].where(water) for one in (bed, stored)))
    assert not (abs(bed.bed - stored.bed) > bed.errbed).where(water, False).any()
    record = model_folder.read(model)
    moved, error = (bed.bed - stored.bed).where(ice), stored.errbed.where(ice)
    assert rms(moved / error) < MOST_MOVE
    assert rms(moved) < MOST_MOVE * rms(error)
    if record.settings.features.stack != "gaps":
        # Their stored errbed was far too small. tests/paper holds today's to the truth.
        assert 1 < (bed.errbed / error).median() < 4
    elif folder.name == "other-region":
        # Version 2 stated as much error here as there is ice.
        assert 0.03 < (bed.errbed / bed.thickness).where(ice).median() < 0.2
    else:
        assert 0.7 < (bed.errbed / error).median() < 1.5


@pytest.mark.parametrize("case", CASES)
def test_all_of_a_stored_model_is_read(tmp_path, case):
    assert_is_read_whole(STORED / case, tmp_path)


@pytest.mark.parametrize("case", CASES)
def test_a_stored_model_and_region_give_their_stored_bed(tmp_path, case):
    assert_gives_its_bed(STORED / case, tmp_path)


@pytest.fixture(params=_core.vector_paths())
def vector_path(request):
    """Run a test with each instruction set that this CPU has."""
    paths = _core.vector_paths()
    _core.limit_vector_paths(paths.index(request.param) + 1)
    yield
    _core.limit_vector_paths(len(paths))


@pytest.mark.parametrize("case", [case for case in CASES if (STORED / case / "trend.npz").exists()])
def test_a_stored_model_has_its_stored_trend(tmp_path, case, vector_path):
    folder, path = inputs(STORED / case, tmp_path)
    model = model_folder.read(folder)
    network = model_folder.read_network(folder, model, CPU)
    with RegionFile(path) as region, np.load(STORED / case / "trend.npz") as stored:
        mapped = bed_map(model, network, region, Executor(tmp_path, CPU)).working
        trends = mapped.trend.read(mapped.conditioning.learned.region.grid.window)
        assert set(stored) == set(model.calibration.trend_models)
        for name, (trend, amplitude) in stored.items():
            assert np.nanstd(trend) > 20 * TREND_ROUNDING
            found = np.array(trends.of(name))[:, ::3, ::3]
            moved = np.zeros(trend.shape, bool)
            moved[BESIDE_A_GENTLE_MARGIN] = case == "v3/regimes"
            expected = np.array([trend, amplitude])[:, ~moved]
            np.testing.assert_allclose(found[:, ~moved], expected, rtol=0, atol=TREND_ROUNDING)


@pytest.mark.parametrize("case", ["v1", "v2/bandpass"])
def test_a_stored_blend_has_its_stored_correction(tmp_path, case):
    folder, path = inputs(STORED / case, tmp_path)
    model = model_folder.read(folder)
    network = model_folder.read_network(folder, model, CPU)
    with RegionFile(path) as region, np.load(STORED / case / "correction.npz") as stored:
        found = correction(model, network, region, region.grid.window).change[::3, ::3]
        assert np.nanstd(found) > 1
        np.testing.assert_allclose(found, stored["change"], rtol=0, atol=0.05)


def test_released_files_of_real_glaciers_are_read_and_give_their_bed(tmp_path_factory):
    if "BEDRES_RELEASED" not in os.environ:
        pytest.skip("BEDRES_RELEASED does not name a folder of released files")
    releases = [path.parent for path in Path(os.environ["BEDRES_RELEASED"]).rglob("bed.nc")]
    assert releases
    for folder in releases:
        assert_is_read_whole(folder, tmp_path_factory.mktemp("record"))
        assert_gives_its_bed(folder, tmp_path_factory.mktemp("bed"))


def test_files_of_version_4_hold_what_is_new_in_it():
    model = model_folder.read(STORED / "v4" / "model")
    with RegionFile(STORED / "v4" / "region.nc") as region:
        assert learned_from(model, region, region.picks()).all()
        assert {"prior_error", "prior_radar"} <= set(region.fields)
        assert model.calibration.spacing > region.grid.spacing
        assert not region.prior_error_is_calibrated
    with RegionFile(STORED / "v4" / "last-year" / "region.nc") as region:
        assert region.prior_error_is_calibrated
    distilled, bare = (
        model_folder.read_network(folder, model_folder.read(folder), CPU).cnn
        for folder in (STORED / "v4" / "model", STORED / "v4" / "no-picks" / "model")
    )
    assert (model.fold_models, distilled.fold_models, bare) == (2, 1, None)


@pytest.mark.parametrize("case", ["v1/paper", "v2/paper"])
def test_a_stored_paper_model_gives_its_stored_bed_if_tiles_count_alike(
    tmp_path, case, monkeypatch
):
    model, region = inputs(STORED / case, tmp_path)
    monkeypatch.setattr(Layout, "weights", lambda _, shape: np.ones(shape))
    monkeypatch.setattr(stitching, "cores", lambda *first: tiling.cores(*first[:4]))
    stride = model_folder.read(model).settings.train.stride
    bed = predicted(model, region, tmp_path / "bed.nc", stride=stride)
    stored = xr.load_dataset(STORED / case / "bed.nc")
    xr.testing.assert_allclose(*(one.bed.where(one.mask == 2) for one in (bed, stored)), 0, 0.05)


@pytest.mark.parametrize("case", ["v2", "v2/seen-prior", "v3"])
def test_a_stored_ensemble_opens_and_its_model_draws_more(tmp_path, case):
    folder = STORED / case
    stored = xr.load_dataset(folder / "beds.nc")
    again = bedres.simulate(folder / "model", folder / "region.nc", tmp_path / "beds.nc", count=2)
    assert stored.bedres_ensemble_version == 1
    assert (stored.bed[0] - stored.bed[1]).std() > 10
    np.testing.assert_array_equal(read_volumes(folder / "beds.nc")[:, 0], stored.volume)
    members = xr.load_dataset(again)
    bed = xr.load_dataset(folder / "bed.nc")
    if case == "v3":
        # Another seed's members would lie 1.4 errbed away.
        assert rms(((members.bed - stored.bed) / bed.errbed).where(bed.mask == 2)) < MOST_MOVE
    else:
        # An upgraded model draws its members as today's do.
        assert 0.6 < rms(((members.bed - bed.bed) / bed.errbed).where(bed.mask == 2)) < 1.4
