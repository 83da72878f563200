"""How the ranks of a job find each other, through `torch.distributed`."""

from __future__ import annotations

import os
from datetime import timedelta
from functools import cache
from itertools import count

import torch
from torch import distributed

from bedres.errors import BedresError, first_line
from bedres.runtime import job
from bedres.runtime.console import waits
from bedres.runtime.interrupts import interruptibly

ARRIVAL = 120.0  # s that the ranks have to arrive
# PyTorch's own limit would also end the wait for a rank that validates, or has more blocks to map.
_NO_LIMIT = timedelta(days=365)

_meetings = count()


def meet(rank: int, size: int) -> None:
    host, port = job.address(size)
    waits.info(
        "Rank %d of %d: waiting up to %g s for the others at %s:%d.",
        rank,
        size,
        ARRIVAL,
        host,
        port,
    )

    def connect() -> None:
        name = f"bedres/{job.launch_name()}/{next(_meetings)}"
        store = distributed.PrefixStore(name, _store(host, port, rank))
        distributed.init_process_group(
            "gloo", store=store, rank=rank, world_size=size, timeout=_NO_LIMIT
        )

    try:
        interruptibly(connect, ARRIVAL)
    except (RuntimeError, TimeoutError) as error:
        raise BedresError(
            f"Rank {rank} of {size} cannot meet the others at {host}:{port} ({first_line(error)}). "
            "Every task must run the same command, MASTER_ADDR must name the node of rank 0, "
            "MASTER_PORT a free port, and GLOO_SOCKET_IFNAME, if it is set, an interface that the "
            "nodes share. To run one process, start one task (srun --ntasks=1)."
        ) from error


@cache
def _store(host: str, port: int, rank: int) -> distributed.TCPStore:
    """It lasts as long as the process, so that no rank finds it closing between two commands."""
    hosts = rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
    return distributed.TCPStore(
        host, port, is_master=hosts, wait_for_workers=False, multi_tenant=True
    )


def nccl(gpu: torch.device) -> distributed.ProcessGroup:
    """Connect the ranks' GPUs, and try them: NCCL fails only at its first exchange."""
    torch.cuda.set_device(gpu)
    try:
        group = distributed.new_group(backend="nccl")
        assert isinstance(group, distributed.ProcessGroup)
        distributed.barrier(group)
    except RuntimeError as error:
        remedy = "Set NCCL_SOCKET_IFNAME to the network interface that the nodes share"
        if job.sees_own_gpu_alone():
            remedy = (
                "Slurm shows each task its own GPU alone, and NCCL must see all those of its node. "
                "Ask for them with --gpus-per-node, and not with --gpus-per-task or --gpu-bind"
            )
        raise BedresError(
            f"The ranks' GPUs cannot connect ({first_line(error)}). {remedy}."
        ) from error
    return group
