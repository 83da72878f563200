"""Time a training step of the paper's network, and the default's CNN, beside plain PyTorch."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from pathlib import Path

import numpy as np
import torch

import bedres
from bedres.cnn.inference import steered_layers
from bedres.cnn.steered import SteeredDeepLab
from bedres.grids.grid import Window
from bedres.kernels.steered import steered
from bedres.learning.checkpoint import TrainingState, weights_of
from bedres.learning.step import Stepper
from bedres.methods import presets
from bedres.paper.networks import build_network
from bedres.paper.objective import Objective
from bedres.paper.terms import TERMS
from bedres.paper.tiles import Tiles
from bedres.paper.training_data import training_data
from bedres.region.file import RegionFile
from bedres.region.splits import named_split
from bedres.runtime.devices import reduced_type
from bedres.runtime.ranks import Ranks, join
from benchmarks.ice_sheet import generate
from benchmarks.timing import Row, best_of, compare, print_table

PAPER = presets.load("paper")


def steered_network(_: Path) -> Row:
    """The distilled network on 1024 x 1024 cells. PyTorch gets the tiles that suit it best."""
    torch.manual_seed(0)
    network = SteeredDeepLab(72, presets.load().model, 1).requires_grad_(False)
    for weight in (network.head.weight, network.linear.weight):
        torch.nn.init.normal_(weight, std=0.1)
    side, core, reach = 1024, 128, network.reach
    inputs = torch.randn(1, 72, side + 2 * reach, side + 2 * reach)

    layers = steered_layers(weights_of(network), np)

    def by_tiles() -> np.ndarray:
        found = np.empty((1, side, side), np.float32)
        for tile in Window(0, 0, side, side).blocks(core):
            wide = Window(tile.top, tile.left, tile.bottom + 2 * reach, tile.right + 2 * reach)
            found[:, *tile.slices] = network.in_pytorch(inputs[..., *wide.slices])[
                0, :, reach:-reach, reach:-reach
            ]
        return found

    return compare(
        f"The default's CNN, {side}² cells",
        lambda: steered(
            layers, network.aspp.rates, inputs[0].numpy(), reach, np.ones((side, side), bool)
        ),
        {"PyTorch": by_tiles},
        partial(np.testing.assert_allclose, atol=1e-4),
    )


def steered_gradient(_: Path) -> Row:
    """The five fold models, forwards and backwards, on the tiles of one training step."""
    torch.manual_seed(0)
    network, inputs = SteeredDeepLab(72, presets.load().model, 5), torch.randn(4, 72, 32, 32)
    torch.nn.init.normal_(network.head.weight, std=0.1)

    def gradient(forward: Callable[[torch.Tensor], torch.Tensor]) -> np.ndarray:
        return torch.autograd.grad(forward(inputs).sum(), list(network.parameters()))[0].numpy()

    return compare(
        "The default's CNN, the gradient of a step",
        partial(gradient, network),
        {"PyTorch": partial(gradient, network.in_pytorch)},
        partial(np.testing.assert_allclose, atol=1e-2, rtol=1e-3),
    )


def training_step(folder: Path) -> Row:
    """One step of 8 tiles, from the same weights and with the same losses and dropout rate."""
    path = bedres.prepare(generate(folder, 400, 400, None), folder / "region.nc")
    with RegionFile(path) as region, join("cpu") as ranks:
        ranks = Ranks(ranks.device)
        data = training_data(region, PAPER, named_split("none", region.grid, 0))
        with Tiles(data, ranks) as tiles:
            batch = tiles.draw(0)
    objective = Objective(PAPER.loss, list(TERMS), data.mu, data.sigma, region.grid.spacing)
    network = build_network(len(data.features.names), PAPER.model)
    plain = deepcopy(network)
    optimiser = torch.optim.AdamW(plain.parameters(), PAPER.train.learning_rate)
    network.to(memory_format=torch.channels_last)
    stepper = Stepper(TrainingState(network, PAPER.train, 1e-8), objective, PAPER.train, ranks)

    def ours() -> float:
        loss = stepper.backward(batch, 0.9)["loss"]
        assert stepper.gradient_is_finite()
        stepper.update(0, 0.0)
        return float(loss)

    def theirs() -> float:
        output = plain(batch.inputs)
        terms = objective.terms(output, batch, 0.9)
        loss = torch.stack([objective.weight(name, 0.9) * term.value for name, term in terms]).sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        return loss.item()

    np.testing.assert_allclose(ours(), theirs(), rtol=0.1)
    seconds, peer = (min(best_of(step)[0] for _ in range(2)) for step in (ours, theirs))
    has = "with" if reduced_type(ranks.device) else "without"
    return Row(f"`paper` training step, CPU {has} bfloat16", seconds, {"plain float32": peer})


def rows() -> Iterator[Row]:
    for measure in (training_step, steered_network, steered_gradient):
        with tempfile.TemporaryDirectory() as folder:
            yield measure(Path(folder))


if __name__ == "__main__":
    print_table(rows())
