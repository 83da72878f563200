import numpy as np
import pytest
import torch
from pykrige.ok import OrdinaryKriging
from pytest import approx

from bedres.evaluation import contenders
from bedres.evaluation.baselines.interpolation import InverseDistance, Kriging
from bedres.grids.grid import Window
from bedres.mapping.bed import layers
from bedres.region.file import RegionFile
from bedres.region.picks import LocatedPicks
from bedres.region.region import Picks
from bedres.region.splits import Split
from bedres.runtime.ranks import Ranks
from bedres.workflows.compare_runs import fit
from evaluation.cases import BUFFER, GLACIER, TINY, write_region

WINDOW = Window(20, 30, 26, 37)


@pytest.fixture
def data(region):
    with RegionFile(region) as opened:
        yield opened


def test_idw_by_hand(data):
    rows, cols, bed = np.array([[10, 10, 100], [10, 13, 400], [14, 11, -50]]).T
    thickness = data.read("surface")[rows, cols] - bed
    radar = LocatedPicks.locate(data, Picks(*data.grid.coordinates(rows, cols), thickness))
    method = InverseDistance(data, radar)
    power, found = method.fit["power"], layers(method, data, data.grid.window)["bed"]
    assert found[rows, cols] == approx(bed, abs=1e-3)
    assert found[10, 11] == approx(np.average(bed, weights=np.array([1.0, 2, 4]) ** -power))

    def left_out(power):
        ab, ac, bc = np.array([3, 17**0.5, 20**0.5]) ** -power
        weights = [0, ab, ac], [ab, 0, bc], [ac, bc, 0]
        return np.sqrt(np.mean(([np.average(bed, weights=w) for w in weights] - bed) ** 2))

    assert method.fit["leave_one_out_rmse"] == approx(min(map(left_out, (1, 2, 3))))


def test_ordinary_kriging_matches_pykrige(data):
    cells = LocatedPicks.locate(data, data.picks()).per_cell()
    method = Kriging(data, cells, ordinary=True)
    fitted = method.variogram
    # PyKrige's range is three decay lengths.
    model = {"psill": fitted.sill, "range": 3 * fitted.ranges[0], "nugget": fitted.nugget}
    peer = OrdinaryKriging(cells.cols, cells.rows, cells.residual, "exponential", model)
    rows, cols = np.mgrid[WINDOW.slices].reshape(2, -1).astype(float)
    expected, variance = peer.execute("points", cols, rows, backend="loop", n_closest_points=32)
    change, sigma = method.estimate(WINDOW)
    assert fitted.sill > 100
    assert change.ravel() == approx(np.asarray(expected), abs=1e-3)
    assert sigma.ravel() ** 2 == approx(np.asarray(variance), rel=1e-4)


def test_simple_kriging_solves_its_equations(data):
    cells = LocatedPicks.locate(data, data.picks()).per_cell()
    method = Kriging(data, cells, ordinary=False)
    fitted, target = method.variogram, np.array([WINDOW.top, WINDOW.left])
    near = np.argsort(np.linalg.norm(cells.points - target, axis=1))[:32]
    points = np.vstack([target, cells.points[near]])
    lags = np.linalg.norm(points[:, None] - points, axis=2)
    covariance = fitted.sill * np.exp(-lags / fitted.ranges[0])
    weights = np.linalg.solve(covariance[1:, 1:] + fitted.nugget * np.eye(32), covariance[1:, 0])
    assert method.estimate(WINDOW).change[0, 0] == approx(weights @ cells.residual[near], abs=1e-3)


SPLITS = {"vertical": Split("vertical", 72, 112, BUFFER), "blocks": Split("blocks", 72, 112)}


@pytest.fixture(scope="module")
def tampered(tmp_path_factory):
    """For each split, regions whose picks differ outside its train core, and inside."""
    regions = {}
    for name, split in SPLITS.items():
        trains = split.trains(*GLACIER.grid.locate(*GLACIER.picks[:, :2].round(2).T))
        for where, chosen in (("outside", ~trains), ("inside", trains)):
            picks = GLACIER.picks.copy()
            picks[chosen, 2] += 200
            kept = ~chosen | (np.arange(len(picks)) % 7 > 2)
            regions[name, where] = write_region(tmp_path_factory.mktemp(where), picks=picks[kept])
    return regions


@pytest.mark.parametrize(
    ("method", "split"),
    [
        *((method, "blocks") for method in ("idw", "kriging", "knn", "cnn", "drift", "hybrid")),
        *((method, "vertical") for method in ("idw", "ordinary-kriging", "ridge", "bedres")),
    ],
)
def test_only_training_picks_affect_a_map(method, split, region, tampered, tmp_path):
    contender = contenders.choose(
        [method], [], contenders.paper_settings("default", TINY), TINY, ()
    )[0][-1]

    def mapped(path, name):
        with RegionFile(path) as data:
            fitted, _ = fit(
                contender, data, SPLITS[split], tmp_path / name, Ranks(torch.device("cpu"))
            )
            found = layers(fitted, data, data.grid.window)
        return np.stack([found["bed"], found["errbed"]])

    honest = mapped(region, "honest")
    np.testing.assert_array_equal(mapped(tampered[split, "outside"], "outside"), honest)
    assert np.abs(mapped(tampered[split, "inside"], "inside") - honest)[0].max() > 50
