import numpy as np
import pytest
import torch

from bedres.grids.grid import Window
from bedres.learning.augmentation import TRANSFORMS, transform
from bedres.learning.bandpass import BANDPASS
from bedres.methods import presets
from bedres.paper import features
from bedres.paper.radar import radar_layers
from bedres.paper.training_data import sample_features, training_data
from bedres.region.file import RegionFile
from bedres.region.splits import named_split
from glaciers import make_region, small_glacier


@pytest.fixture(scope="module")
def region(tmp_path_factory):
    with RegionFile(make_region(tmp_path_factory.mktemp("r"), small_glacier(0, 150, 260))) as data:
        yield data


def surveyed(region):
    return training_data(region, presets.load("paper"), named_split("none", region.grid, 0))


@pytest.mark.parametrize("stack", [features.PAPER, BANDPASS], ids=["paper", "bandpass"])
def test_a_window_equals_that_part_of_the_whole(region, stack):
    data, whole = surveyed(region), region.grid.window
    found = sample_features(stack, region, data.settings, data.split, data.cells).features
    window = Window(60, 120, 85, 131)
    expected = found.read(region, whole)[:, *window.slices]
    np.testing.assert_allclose(found.read(region, window), expected, atol=1e-5)

    def radar(over):
        prior = region.read("prior", over)
        return np.stack(radar_layers(data.picks, over, prior, data.settings.radar))

    np.testing.assert_allclose(radar(window), radar(whole)[:, *window.slices], rtol=1e-5)


def test_only_the_edge_of_the_grid_reflects(region):
    features = surveyed(region).features
    stack = features.read(region, Window(0, -4, 10, 4))
    mirrored = transform(torch.from_numpy(stack), 4, features.vectors)
    np.testing.assert_array_equal(mirrored, stack)
    assert np.abs(stack[features.vectors]).max() > 0


@pytest.mark.parametrize("which", TRANSFORMS)
def test_turning_the_features_equals_the_features_of_the_turned_glacier(region, which):
    names = ("vx", "vy", "surface", "prior")
    fields = torch.from_numpy(np.stack([region.read(n, Window(0, 0, 9, 9)) for n in names]))

    def stack(layers):
        named = dict(zip(names, layers.numpy(), strict=True))
        found = dict(features.paper(named, 150, np.zeros(9), np.zeros(9), 0))
        vectors = [i for i, name in enumerate(found) if name.endswith(".x")]
        return torch.from_numpy(np.stack(list(found.values()))), vectors

    plain, vectors = stack(fields)
    turned, _ = stack(transform(fields, which, [0]))
    torch.testing.assert_close(transform(plain, which, vectors), turned, equal_nan=True)


def test_residuals_are_normalised_by_median_and_mad(region):
    found = surveyed(region)
    normalised = (found.picks.residual - found.mu) / found.sigma
    assert np.median(normalised) == pytest.approx(0, abs=1e-6)
    assert np.median(np.abs(normalised)) == pytest.approx(1 / 1.4826)
