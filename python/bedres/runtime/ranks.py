"""This process's device, and its place among those that torchrun or srun started."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeVar

import torch
from torch import distributed

from bedres.errors import BedresError
from bedres.runtime.console import log
from bedres.runtime.threads import granted

T = TypeVar("T")

# A rank that exits closes its sockets, which the others notice at once. This is for one that hangs.
_PATIENCE = timedelta(minutes=30)
_DEFAULT_PORT = "29500"


@dataclass(frozen=True)
class Ranks:
    device: torch.device
    rank: int = 0
    size: int = 1

    @property
    def leads(self) -> bool:
        """The leader alone writes outputs and notes."""
        return self.rank == 0

    def sum(self, values: torch.Tensor) -> torch.Tensor:
        """Add up a tensor over the ranks, without gradient."""
        total = values.detach().clone()
        if self.size > 1:
            distributed.all_reduce(total)
        return total

    def wait(self) -> None:
        self.sum(torch.zeros(1, device=self.device)).item()

    def share(self, value: T) -> T:
        """Return the leader's value, on every rank."""
        box = [value]
        if self.size > 1:
            distributed.broadcast_object_list(box)
        return box[0]


def choose_device(name: str, local_rank: int = 0) -> torch.device:
    if name not in ("auto", "cpu", "cuda"):
        raise BedresError(f"Unknown device {name!r}. Choose auto, cpu or cuda.")
    if name != "cpu" and torch.cuda.is_available():
        return torch.device("cuda", local_rank % torch.cuda.device_count())
    if name == "cuda":
        raise BedresError("--device cuda: PyTorch finds no CUDA device. Use --device cpu or auto.")
    return torch.device("cpu")


def placement() -> tuple[int, int, int]:
    """Return the rank, the number of ranks and the rank on this node."""
    for names in (
        ("RANK", "WORLD_SIZE", "LOCAL_RANK"),
        # Set by srun alone: a batch script that asks for many tasks is still one process.
        ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID"),
    ):
        rank, size, local = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            return int(rank), int(size), int(local) if local.isdecimal() else 0
    return 0, 1, 0


@contextmanager
def join(device: str) -> Iterator[Ranks]:
    """Take a device and the granted threads, and meet the other ranks if there are any."""
    rank, size, local = placement()
    ranks = Ranks(choose_device(device, local), rank, size)
    torch.set_num_threads(granted())
    if size == 1:
        yield ranks
        return
    if "MASTER_ADDR" not in os.environ and os.environ.get("SLURM_STEP_NUM_NODES") != "1":
        raise BedresError(f"This job has {size} ranks. Set MASTER_ADDR to its first node's name.")
    os.environ.setdefault("MASTER_ADDR", "127.0.0.1")
    os.environ.setdefault("MASTER_PORT", _DEFAULT_PORT)
    on_gpu = ranks.device.type == "cuda"
    if on_gpu:
        torch.cuda.set_device(ranks.device)
    level = log.level
    try:
        distributed.init_process_group(
            "nccl" if on_gpu else "gloo", rank=rank, world_size=size, timeout=_PATIENCE
        )
        if not ranks.leads:
            log.setLevel(logging.ERROR)
        yield ranks
    except RuntimeError as error:
        if not (isinstance(error, distributed.DistError) or "gloo" in str(error).lower()):
            raise
        raise BedresError(
            f"Rank {rank} lost contact with another of the {size} ranks. Put right what stopped "
            "that one, and run again with --resume."
        ) from error
    finally:
        log.setLevel(level)
        if distributed.is_initialized():
            distributed.destroy_process_group()


@contextmanager
def alone(device: str) -> Iterator[Ranks]:
    """Take a device for work that ranks cannot share."""
    if (size := placement()[1]) > 1:
        raise BedresError(f"This job has {size} ranks, and a report needs one. Start one task.")
    with join(device) as ranks:
        yield ranks
