"""The choice of a GPU, with stand-ins for what CUDA answers."""

import warnings

import pytest
import torch
from click.testing import CliRunner

from bedres import BedresError
from bedres.cli import commands
from bedres.runtime import devices
from bedres.runtime.ranks import join

NO_KERNEL = "CUDA error: no kernel image is available for execution on the device"


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    ones = torch.ones
    monkeypatch.setattr(torch, "ones", lambda *shape, device=None, **rest: ones(*shape, **rest))


@pytest.fixture
def old_gpus(two_gpus, monkeypatch):
    def fail(*_):
        raise RuntimeError(f"{NO_KERNEL}\nCUDA kernel errors might be asynchronously reported")

    monkeypatch.setattr(torch, "conv2d", fail)


def test_a_gpu_that_works_is_taken_by_local_rank(two_gpus, caplog):
    assert devices.choose_device("auto", 1) == torch.device("cuda", 1)
    assert devices.choose_device("cpu", 1) == devices.CPU
    assert not caplog.text


def test_auto_falls_back_from_a_gpu_without_kernels(old_gpus, caplog):
    assert devices.choose_device("auto") == devices.CPU
    assert f"({NO_KERNEL}). Using the CPU" in caplog.text


def test_the_demo_refuses_a_gpu_without_kernels_before_it_starts(old_gpus, tmp_path):
    result = CliRunner().invoke(commands, ["demo", "-o", str(tmp_path / "d"), "--device", "cuda"])
    assert result.exit_code == 1
    assert NO_KERNEL in result.stderr
    assert not list(tmp_path.iterdir())


def test_ranks_never_share_a_gpu():
    gpu = torch.device("cuda", 0)
    assert devices.agree(gpu, ["A100 (a) on n1", "A100 (b) on n1"]) == gpu
    with pytest.raises(BedresError, match=r"ranks \(3\) than GPUs \(2\).*0 and 2.*\(a\) on n1"):
        devices.agree(gpu, ["A100 (a) on n1", "A100 (b) on n1", "A100 (a) on n1"])


def test_all_ranks_fall_back_if_one_must(caplog):
    assert devices.agree(torch.device("cuda", 0), ["A100 (a) on n1", ""]) == devices.CPU
    assert "Rank 1 has no GPU" in caplog.text


@pytest.fixture
def no_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    for name in ("CUDA_VISIBLE_DEVICES", "SLURM_STEP_GPUS", "SLURM_JOB_GPUS", "SLURM_GPUS_ON_NODE"):
        monkeypatch.delenv(name, raising=False)


def test_a_driver_that_is_too_old_is_named(no_gpu, monkeypatch, caplog):
    def too_old():
        warnings.warn("CUDA initialization: The NVIDIA driver is too old", stacklevel=1)
        return False

    monkeypatch.setattr(torch.cuda, "is_available", too_old)
    warnings.simplefilter("ignore")
    assert devices.choose_device("auto") == devices.CPU
    assert "driver is too old). Using the CPU" in caplog.text
    with pytest.raises(BedresError, match="driver is too old"):
        devices.choose_device("cuda")


@pytest.mark.parametrize(
    ("name", "value", "warns"),
    [
        ("CUDA_VISIBLE_DEVICES", "0", True),
        ("SLURM_JOB_GPUS", "0", True),
        ("SLURM_GPUS_ON_NODE", "2", True),
        ("CUDA_VISIBLE_DEVICES", "", False),
        ("CUDA_VISIBLE_DEVICES", "NoDevFiles", False),
        ("SLURM_GPUS_ON_NODE", "0", False),
    ],
)
def test_a_gpu_that_the_job_was_given_is_missed_aloud(
    no_gpu, monkeypatch, caplog, name, value, warns
):
    monkeypatch.setenv(name, value)
    assert devices.choose_device("cpu") == devices.CPU
    assert not caplog.text
    assert devices.choose_device("auto") == devices.CPU
    assert ("finds no CUDA device" in caplog.text) == warns


def test_tf32_is_off_while_a_command_runs():
    assert torch.backends.cudnn.allow_tf32
    with join("cpu") as ranks:
        assert ranks.device == devices.CPU
        assert not torch.backends.cudnn.allow_tf32
    assert torch.backends.cudnn.allow_tf32
