"""Small synthetic regions, and settings that train on them in seconds."""

from dataclasses import replace

import xarray as xr

import bedres
from bedres.evaluation.synthetic import glacier

QUICK = {
    "train.epochs": 1,
    "train.warmup_steps": 100,
    "train.folds": 3,
    "train.tile": 32,
    "train.border": 0,
    "train.batch": 2,
}
QUICK_PAPER = {
    "model.encoder": "resnet18",
    "model.channels": 16,
    "train.epochs": 1,
    "train.tile": 64,
    "train.border": 16,
    "train.stride": 32,
    "train.batch": 4,
    "train.split_buffer": 4,
    "predict.tta": False,
}


def small_glacier(seed=0, rows=72, cols=90, without=(), **options):
    truth = glacier(seed, rows, cols, **options)
    return replace(truth, fields={k: v for k, v in truth.fields.items() if k not in without})


def make_region(folder, truth=None):
    folder.mkdir(exist_ok=True)
    return bedres.prepare((truth or small_glacier()).write(folder), folder / "region.nc")


def predicted(model, region, path, layout="bedmachine", **settings):
    chosen = {f"predict.{key}": value for key, value in settings.items()}
    return xr.load_dataset(bedres.predict(model, region, path, settings=chosen, layout=layout))


def weights(model):
    return (model / "weights.safetensors").read_bytes()
