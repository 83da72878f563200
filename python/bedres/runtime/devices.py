"""The device that each rank computes on, and its 16-bit arithmetic."""

from __future__ import annotations

import socket
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch

from bedres.errors import BedresError, first_line
from bedres.runtime.console import log
from bedres.runtime.job import was_given_gpu
from bedres.runtime.threads import granted

CPU = torch.device("cpu")


def choose_device(name: str, local_rank: int = 0) -> torch.device:
    """Return the device that `--device name` asks for. A GPU must show that it works."""
    if name == "cpu":
        return CPU
    with warnings.catch_warnings(record=True) as caught:
        # This is how PyTorch tells of a driver that is too old for it.
        warnings.simplefilter("always")
        available = torch.cuda.is_available()
    host = socket.gethostname()
    if available:
        # A task to which Slurm has bound one GPU sees that one alone, as number 0.
        gpu = torch.device("cuda", local_rank % torch.cuda.device_count())
        try:
            _try_out(gpu)
        except Exception as error:
            fault = f"cannot compute on the GPU {gpu} of {host} ({first_line(error)})"
            remedy = "If the GPU is an older one, install a build of PyTorch that supports it"
        else:
            return gpu
    elif name == "cuda" or caught or was_given_gpu():
        cause = f" ({caught[0].message})" if caught else ""
        fault = f"finds no CUDA device on {host}{cause}"
        remedy = "Install a build of PyTorch for CUDA that suits the driver which nvidia-smi shows"
    else:
        return CPU
    if name == "cuda":
        raise BedresError(
            f"--device cuda: PyTorch {torch.__version__} {fault}. {remedy}, or use --device cpu."
        )
    log.warning("PyTorch %s %s. Using the CPU. %s.", torch.__version__, fault, remedy)
    return CPU


def _try_out(device: torch.device) -> None:
    """A convolution needs both PyTorch's own kernels and cuDNN's."""
    ones = torch.ones(1, 2, 3, 3, device=device)
    torch.conv2d(ones, ones).item()


def device_name(device: torch.device, ranks: int) -> str:
    """Say what a run computes on, if each of so many ranks has a device like this."""
    if device.type == "cuda":
        name = f"the GPU {torch.cuda.get_device_name(device)} (cuda)"
    else:
        name = f"the {device.type.upper()} with {torch.get_num_threads()} thread(s)"
    return name if ranks == 1 else f"{name}, in each of {ranks} ranks,"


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


@contextmanager
def set_up() -> Iterator[None]:
    """Give PyTorch the granted threads, and true 32-bit arithmetic.

    Left to itself, cuDNN rounds the inputs of a 32-bit convolution to 10 bits (TF32).
    """
    threads, tf32 = torch.get_num_threads(), torch.backends.cudnn.allow_tf32
    torch.set_num_threads(granted())
    torch.backends.cudnn.allow_tf32 = False
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.backends.cudnn.allow_tf32 = tf32


def autocast(device: torch.device, wanted: bool) -> torch.autocast:
    dtype = reduced_type(device) if wanted else None
    kind = "cuda" if device.type == "cuda" else "cpu"
    return torch.autocast(kind, dtype=dtype, enabled=dtype is not None)
