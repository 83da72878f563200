"""Every command on another device than the CPU: a pretend one, and CUDA where there is one."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from torch.utils import backend_registration

import bedres
from bedres.methods import model_folder
from glaciers import QUICK, TINY_PAPER, rms

BUDGETS = {
    "default": QUICK | {"train.epochs": 3},
    "paper": TINY_PAPER | {"model.dropout": 0.0},
}
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


def commands(preset, region, folder, device, **changes):
    folder.mkdir(parents=True)
    model, settings = folder / "model", BUDGETS[preset] | changes
    found = {
        "train": lambda: bedres.train(
            region, model, preset=preset, settings=settings, device=device
        ),
        "predict": lambda: bedres.predict(model, region, folder / "bed.nc", device=device),
    }
    if preset == "default":
        found["simulate"] = lambda: bedres.simulate(
            model, region, folder / "beds.nc", count=2, device=device
        )
    return found


def run(*arguments, **changes):
    for command in commands(*arguments, **changes).values():
        command()


def assert_same_beds(first, second, within):
    """`within` is a share of the RMS change that the model makes to the prior."""
    size = rms(xr.load_dataset(first / "bed.nc").correction)
    assert size > 1
    for path in first.glob("bed*.nc"):
        beds = [xr.load_dataset(folder / path.name).bed.values for folder in (first, second)]
        np.testing.assert_array_equal(*map(np.isnan, beds))
        assert rms(beds[0] - beds[1]) < within * size, path.name


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this PyTorch cannot have a device written in Python",
)
def test_a_pretend_gpu_gives_the_beds_of_the_cpu(small_region, tmp_path):
    here = Path(__file__).parent
    done = subprocess.run(
        [sys.executable, here / "pretend_gpu.py", small_region, tmp_path / "gpu"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, here.parents[:2]))},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    for preset in BUDGETS:
        run(preset, small_region, tmp_path / "cpu" / preset, "cpu")
        assert_same_beds(tmp_path / "cpu" / preset, tmp_path / "gpu" / preset, within=0.01)


@needs_cuda
@pytest.mark.parametrize("preset", BUDGETS)
def test_cuda_trains_and_maps_as_the_cpu_does(small_region, tmp_path, preset):
    for device in ("cpu", "cuda"):
        run(preset, small_region, tmp_path / device, device)
    assert_same_beds(tmp_path / "cpu", tmp_path / "cuda", within=0.2)


@needs_cuda
@pytest.mark.parametrize("preset", BUDGETS)
def test_a_model_from_cuda_in_16_bits_maps_alike_on_the_cpu(small_region, tmp_path, preset):
    run(preset, small_region, tmp_path / "cuda", "cuda", **{"train.mixed_precision": True})
    model = tmp_path / "cuda" / "model"
    assert model_folder.read(model).settings.train.mixed_precision
    again = bedres.predict(model, small_region, tmp_path / "bed.nc", device="cpu")
    on_cpu, on_gpu = map(xr.load_dataset, (again, tmp_path / "cuda" / "bed.nc"))
    assert rms(on_cpu.bed - on_gpu.bed) < 0.05 * rms(on_cpu.correction)
