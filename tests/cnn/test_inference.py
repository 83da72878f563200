from dataclasses import replace

import numpy as np
import pytest
import torch

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.tiled import TiledCnn
from bedres.evaluation.baselines.pick_table import PickTable
from bedres.grids.grid import Window
from bedres.grids.tiling import align
from bedres.learning.bandpass import BANDPASS
from bedres.methods import presets
from bedres.paper import stitching
from bedres.paper.features import PAPER
from bedres.region.file import RegionFile
from bedres.region.splits import named_split
from glaciers import make_region, small_glacier

COMPACT = {"model.architecture": "compact", "model.channels": 16, "model.aspp_rates": (1, 2, 4)}


def run(network, found, chosen, tta=False):
    region = found.region
    everywhere = np.ones(region.grid.shape, bool)
    window, chosen = region.grid.window, chosen.override({"predict.tta": tta})
    return TiledCnn(network.eval()).run(found.features, region, window, everywhere, chosen)[0][0]


@pytest.mark.parametrize(
    ("shape", "tile", "border", "stride"),
    [((600, 600), 256, 96, 64), ((75, 101), 64, 8, 16), ((21, 30), 256, 96, 64)],
)
def test_tiling_a_pointwise_model_equals_the_untiled_result(tmp_path, shape, tile, border, stride):
    tiling = {"train.tile": tile, "train.border": border, "train.stride": stride}
    small = {"model.architecture": "compact", "model.channels": 8, "train.mixed_precision": False}
    chosen = presets.PAPER.override(tiling | small)
    with RegionFile(make_region(tmp_path, small_glacier(0, *shape), unearthly=True)) as region:
        found = PickTable.of(PAPER, region, chosen, named_split("none", region.grid, 0), 5)
        network = FoldNetworks(len(found.features.names), chosen.model, 1)
        network.cnn[0] = layer = torch.nn.Conv2d(len(found.features.names), 1, 1)
        layer.requires_grad_(False)
        whole = torch.from_numpy(found.features.read(region, region.grid.window))
        np.testing.assert_allclose(run(network, found, chosen), layer(whole)[0], atol=1e-5)
        if shape[0] < 100:
            # Over all eight transforms a vector averages to nothing, and a scalar to itself.
            for x in found.features.vectors:
                whole[x : x + 2] = 0
            np.testing.assert_allclose(
                run(network, found, chosen, True), layer(whole)[0], atol=1e-5
            )


@pytest.mark.parametrize("rates", [(1, 2, 3), (2, 4, 6)])
def test_the_compact_network_does_not_depend_on_the_tile(small_region, rates):
    chosen = presets.PAPER.override(COMPACT | {"model.aspp_rates": rates})
    with RegionFile(small_region) as region:
        found = PickTable.of(BANDPASS, region, chosen, named_split("none", region.grid, 0), 5)
        torch.manual_seed(0)
        network = FoldNetworks(len(found.features.names), chosen.model, 1)
        for weight in network.parameters():
            torch.nn.init.normal_(weight, std=0.2)
        whole = run(network, found, chosen)
        tiled = run(network, found, chosen.override({"predict.tile": 32}))
        assert whole.std() > 0.1
        np.testing.assert_allclose(tiled, whole, atol=2e-5)


def test_tiles_keep_to_the_map_when_the_grid_is_cropped(small_region):
    with RegionFile(small_region) as region:
        grid = replace(region.grid, west=-652_925.0, north=-632_675.0)
    cropped = grid.subgrid(Window(3, 5, 60, 60))
    whole = grid.subgrid(align(grid, Window(20, 20, 30, 30)))
    assert cropped.subgrid(align(cropped, Window(17, 15, 27, 25))) == whole


@pytest.mark.parametrize("architecture", ["compact", "unet"])
@pytest.mark.parametrize("tta", [False, True])
def test_batches_give_the_result_of_single_tiles_and_are_bounded(
    small_region, monkeypatch, architecture, tta
):
    """The compact network's tiles are cut to the grid, so they differ in shape."""
    tiling = {"train.tile": 64, "train.border": 16, "train.stride": 24, "predict.tile": 32}
    small = {"model.architecture": architecture, "model.channels": 8}
    chosen = presets.PAPER.override(COMPACT | tiling | small)
    with RegionFile(small_region) as region:
        found = PickTable.of(BANDPASS, region, chosen, named_split("none", region.grid, 0), 5)
        torch.manual_seed(0)
        network, shapes = (
            FoldNetworks(len(found.features.names), chosen.model, 1),
            [],
        )
        for weight in network.parameters():
            torch.nn.init.normal_(weight, std=0.2)
        network.register_forward_pre_hook(lambda _, inputs: shapes.append(inputs[0][:, 0].shape))
        monkeypatch.setattr(stitching, "cells_at_once", lambda _: 1)
        single = run(network, found, chosen, tta)
        calls, tile = len(shapes), max(shape.numel() for shape in shapes)
        for most in (3 * tile, 20 * tile):
            shapes.clear()
            monkeypatch.setattr(stitching, "cells_at_once", lambda _, most=most: most)
            batched = run(network, found, chosen, tta)
            np.testing.assert_allclose(batched, single, atol=1e-4 * single.std())
            assert sum(shape[0] for shape in shapes) == calls > len(shapes)
            assert max(shape.numel() for shape in shapes) <= most
