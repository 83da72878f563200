"""Time prediction and training beside the paper's recipe in plain float32 PyTorch."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path

import netCDF4
import numpy as np
import torch

import bedres
from bedres import settings
from bedres.learning.augmentation import TRANSFORMS, restore, transform
from bedres.learning.checkpoint import TrainingState
from bedres.learning.fold_networks import FoldNetworks
from bedres.learning.networks.deeplab import published
from bedres.learning.objective import Objective
from bedres.learning.sampler import TileSampler
from bedres.learning.step import Stepper
from bedres.methods.residual.training_data import build_training_set
from bedres.region.reader import Region
from bedres.region.splits import named_split
from bedres.runtime.devices import reduced_type
from bedres.runtime.ranks import join
from benchmarks.ice_sheet import generate
from benchmarks.timing import Row, best_of, print_table

SIDE = 2000
PAPER = settings.load("paper")


def prediction(folder: Path) -> Row:
    """Our whole command on a grid that is all ice, against the recipe's network alone.

    The recipe would take hours, so one tile is timed and multiplied by the number of tiles. The two
    are different models, so ours is checked against the picks instead.
    """
    region = bedres.prepare(generate(folder, SIDE, SIDE, None), folder / "region.nc")
    model = bedres.train(region, folder / "model", settings={"train.epochs": 1})
    bed = folder / "bed.nc"
    start = time.perf_counter()
    command = ["predict", str(model), str(region), "-o", str(bed), "--device", "cpu"]
    subprocess.run([sys.executable, "-m", "bedres", *command], check=True, capture_output=True)
    seconds = time.perf_counter() - start
    with netCDF4.Dataset(bed) as ours, netCDF4.Dataset(region) as given:
        radar, prior = given["radar_thickness"][:], given["surface"][:] - given["prior"][:]
        assert np.abs(ours["thickness"][:] - radar).mean() < 0.5 * np.abs(prior - radar).mean()

    network, tile = published(20, PAPER.model).eval(), torch.randn(1, 20, 256, 256)

    def one_tile() -> torch.Tensor:
        with torch.no_grad():
            return torch.stack([restore(network(transform(tile, k)), k) for k in TRANSFORMS]).mean(
                0
            )

    network(tile)
    recipe = min(best_of(one_tile)[0] for _ in range(3)) * (SIDE / PAPER.train.stride) ** 2
    return Row(f"`default` predict, {SIDE}², whole command", seconds, {"the recipe": recipe})


def training_step(folder: Path) -> Row:
    """One step of 8 tiles, from the same weights and with the same losses and dropout rate."""
    path = bedres.prepare(generate(folder, 400, 400, None), folder / "region.nc")
    with Region(path) as region, join("cpu") as ranks:
        found = build_training_set(region, PAPER, named_split("none", region.grid, 0))
        with TileSampler(found, ranks) as tiles:
            batch = tiles.draw(0)
    objective, network = (
        Objective.of(found),
        FoldNetworks(len(found.features.names), PAPER.model, 1, 0),
    )
    plain = deepcopy(network.cnn[0])
    optimiser = torch.optim.AdamW(plain.parameters(), PAPER.train.learning_rate)
    network.to(memory_format=torch.channels_last)
    stepper = Stepper(TrainingState(network, PAPER.train), objective, PAPER.train, ranks)

    def ours() -> float:
        loss = stepper.backward(batch, None, 0.9)["loss"]
        assert stepper.gradient_is_finite()
        stepper.update(0, 0.0)
        return float(loss)

    def theirs() -> float:
        output = plain(batch.features)
        terms = objective.terms(output, torch.zeros_like(output), batch, 0.9)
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
    for measure in (training_step, prediction):
        with tempfile.TemporaryDirectory() as folder:
            yield measure(Path(folder))


if __name__ == "__main__":
    print_table(rows())
