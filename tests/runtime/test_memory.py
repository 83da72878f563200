import errno

import numpy as np
import pytest
import torch
from click.testing import CliRunner

import bedres
from bedres import BedresError, geometry
from bedres.cli import commands
from bedres.runtime.memory import memory_errors
from bedres.runtime.outputs import claim, replacing


def raising(error):
    def fail(*_):
        raise error

    return fail


def too_much(*_):
    torch.empty(2**60, dtype=torch.uint8)


ON_GPU = torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has a total")


@pytest.mark.parametrize(
    ("allocate", "message"),
    [
        (too_much, f"^Out of memory .*{2**60} bytes"),
        (lambda: np.empty(2**60, np.uint8), "^Out of memory .*1.00 EiB"),
        (lambda: geometry.splat([], [], [], (2**28, 2**28)), "^Out of memory"),
        (raising(OSError(errno.ENOMEM, "Cannot allocate memory")), "^Out of memory"),
        (raising(RuntimeError("std::bad_alloc")), "^Out of memory"),
        (raising(ON_GPU), "CUDA out of memory.* 2.00 GiB.*train.batch"),
        (raising(RuntimeError("CUDA error: out of memory")), "^Out of memory .CUDA.*--device cpu"),
        (
            raising(RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when")),
            "^Out of memory .CUDA.*--device cpu",
        ),
    ],
)
def test_a_lack_of_memory_is_named_and_saved_work_stays(tmp_path, allocate, message):
    with pytest.raises(BedresError, match=message), claim(tmp_path / "a", overwrite=False) as space:
        (space.saved / "hours").touch()
        with replacing(space.saved / "more"):
            allocate()
    assert (space.saved / "hours").exists()


def test_other_errors_are_not_taken_for_it():
    with pytest.raises(RuntimeError, match="size"), memory_errors():
        torch.ones(2) + torch.ones(3)


def test_python_gets_a_bedres_error(small_region, small_model, tmp_path, monkeypatch):
    monkeypatch.setattr("bedres.methods.model_folder.read_network", raising(ON_GPU))
    with pytest.raises(BedresError, match=r"^Out of memory .CUDA.*--device cpu"):
        bedres.predict(small_model, small_region, tmp_path / "bed.nc")


def test_a_command_gives_one_message(small_region, tmp_path, monkeypatch):
    monkeypatch.setattr("bedres.methods.presets.load", too_much)
    result = CliRunner().invoke(commands, ["train", str(small_region), "-o", str(tmp_path / "m")])
    assert result.exit_code == 1
    assert result.stderr.startswith("Error: Out of memory")
