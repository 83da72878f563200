"""Tiny regions and budgets."""

from dataclasses import replace

from bedres import prepare
from bedres.sources.synthetic import glacier

GLACIER = glacier(3, 72, 112)
BUFFER = 8
CUT = 56

TINY = {
    "model.channels": 8,
    "train.tile": 32,
    "train.border": 0,
    "train.stride": 32,
    "train.batch": 2,
    "train.epochs": 1,
    "train.epoch_size": "positions",
    "train.folds": 2,
    "train.warmup_steps": 20,
    "train.split_buffer": BUFFER,
}


def write_region(folder, source=GLACIER, **changes):
    folder.mkdir(exist_ok=True)
    return prepare(replace(source, **changes).write(folder), folder / "region.nc")
