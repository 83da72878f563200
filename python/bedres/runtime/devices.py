"""The device that each rank computes on, and its 16-bit arithmetic."""

from __future__ import annotations

import socket
from collections.abc import Sequence

import torch

from bedres.errors import BedresError, first_line
from bedres.runtime.console import log

CPU = torch.device("cpu")


def choose_device(name: str, local_rank: int = 0) -> torch.device:
    """Return the device that `--device name` asks for. A GPU must show that it works."""
    if name not in ("auto", "cpu", "cuda"):
        raise BedresError(f"Unknown device {name!r}. Choose auto, cpu or cuda.")
    if name == "cpu":
        return CPU
    if not torch.cuda.is_available():
        if name == "auto":
            return CPU
        raise BedresError("--device cuda: PyTorch finds no CUDA device. Use --device cpu or auto.")
    # A task to which Slurm has bound one GPU sees that one alone, as number 0.
    gpu = torch.device("cuda", local_rank % torch.cuda.device_count())
    try:
        _try_out(gpu)
    except Exception as error:
        fault = (
            f"PyTorch {torch.__version__} cannot compute on the GPU {gpu} of "
            f"{socket.gethostname()} ({first_line(error)})."
        )
        remedy = "If the GPU is an older one, install a build of PyTorch that supports it"
        if name == "cuda":
            raise BedresError(f"--device cuda: {fault} {remedy}, or use --device cpu.") from error
        log.warning("%s Using the CPU. %s.", fault, remedy)
        return CPU
    return gpu


def _try_out(device: torch.device) -> None:
    """A convolution needs both PyTorch's own kernels and cuDNN's."""
    ones = torch.ones(1, 2, 3, 3, device=device)
    torch.conv2d(ones, ones).item()


def gpu_name(device: torch.device) -> str:
    """Return a name that no other GPU in the job has, or nothing for a CPU."""
    if device.type != "cuda":
        return ""
    gpu = torch.cuda.get_device_properties(device)
    return f"{gpu.name} ({gpu.uuid}) on {socket.gethostname()}"


def agree(device: torch.device, gpus: Sequence[str]) -> torch.device:
    """Return this rank's device, given every rank's `gpu_name`. All use one kind of device."""
    if not all(gpus):
        if any(gpus):
            log.warning("Rank %d has no GPU that works, so all ranks use CPUs.", gpus.index(""))
        return CPU
    for rank, gpu in enumerate(gpus):
        if (first := gpus.index(gpu)) != rank:
            raise BedresError(
                f"This job has more ranks ({len(gpus)}) than GPUs ({len(set(gpus))}) to put them "
                f"on: ranks {first} and {rank} would share the {gpu}. Start one rank for each "
                "GPU, or use --device cpu."
            )
    return device


def reduced_type(device: torch.device) -> torch.dtype | None:
    """Return the 16-bit type that this device computes natively, if any."""
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if native else torch.float16
    # Without these instructions bfloat16 is emulated, and slower than float32.
    native = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
    return torch.bfloat16 if native else None


def autocast(device: torch.device, wanted: bool) -> torch.autocast:
    dtype = reduced_type(device) if wanted else None
    kind = "cuda" if device.type == "cuda" else "cpu"
    return torch.autocast(kind, dtype=dtype, enabled=dtype is not None)
