"""This process's place among those that torchrun or srun started, and what they exchange."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import cache, partial
from itertools import count

import torch
from torch import Tensor, distributed

from bedres.errors import BedresError, LostContact, first_line
from bedres.runtime import devices, job
from bedres.runtime.console import log
from bedres.runtime.memory import memory_errors
from bedres.runtime.threads import Item, Result, granted, warn_if_confined
from bedres.runtime.workers import two_at_a_time

ARRIVAL = 120.0  # s that the ranks have to arrive
# A rank that fails or exits is noticed at once. This is for one that hangs in a training step.
PATIENCE = 1800.0  # s
# PyTorch's own limit would also end the wait for a rank that validates, or has more blocks to map.
_NO_LIMIT = timedelta(days=365)

# Every rank speaks through this, though only the leader speaks through `log`.
waits = log.getChild("ranks")
_meetings = count()


@dataclass(frozen=True)
class Ranks:
    """They exchange objects through gloo, and the tensors of a GPU through the group `nccl`."""

    device: torch.device
    rank: int = 0
    size: int = 1
    nccl: distributed.ProcessGroup | None = None

    @property
    def leads(self) -> bool:
        """The leader alone writes outputs and notes."""
        return self.rank == 0

    def sum(self, values: Tensor) -> Tensor:
        """Add up a tensor over ranks that keep in step, without gradient."""
        if self.size == 1:
            return values.detach()
        total = values.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        self._exchange(partial(distributed.all_reduce, total), PATIENCE)
        return total.to(values.device)

    def wait(self) -> None:
        """Wait for the other ranks, however long they work."""
        self._exchange(distributed.barrier)

    def share(self, value: Item) -> Item:
        """Return the leader's value on every rank."""
        box = [value]
        self._exchange(partial(distributed.broadcast_object_list, box))
        return value if self.leads else box[0]

    def gather(self, value: Item) -> list[Item]:
        """Return every rank's value on each."""
        values = [value] * self.size
        self._exchange(partial(distributed.all_gather_object, values, value))
        return values

    def each(
        self, work: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        """Share the `items` among the ranks, and return all the results, in order, on each."""
        shares = self.gather(two_at_a_time(work, items[self.rank :: self.size], label))
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    def _exchange(self, collective: Callable[[], object], patience: float | None = None) -> None:
        if self.size == 1:
            return
        try:
            _interruptibly(collective, patience)
        except (RuntimeError, TimeoutError) as error:
            raise LostContact(
                f"Rank {self.rank} lost contact with another of the {self.size} ranks "
                f"({first_line(error)}). Put right what stopped that one, and run again with "
                "--resume."
            ) from error


def _interruptibly(call: Callable[[], Result], patience: float | None = None) -> Result:
    """PyTorch's waits are deaf to signals, so another thread waits in them."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future.result(patience)


@contextmanager
def join(device: str) -> Iterator[Ranks]:
    """Take a device and the granted threads, and meet the other ranks if there are any.

    Ranks leave together, so that each finds the leader's output in place.
    """
    rank, size, local = job.placement()
    if rank == 0:
        warn_if_confined()
    with _granted_threads(), memory_errors(), devices.true_float32():
        chosen = devices.choose_device(device, local)
        if size == 1:
            yield Ranks(chosen)
            return
        _meet(rank, size)
        with _silenced(rank != 0):
            gpus = Ranks(chosen, rank, size).gather(devices.gpu_name(chosen))
            chosen = devices.agree(chosen, gpus)
            ranks = Ranks(chosen, rank, size, _nccl(chosen) if chosen.type == "cuda" else None)
            yield ranks
        ranks.wait()
    # A rank that fails leaves its connections to close as it exits, which tells the others.
    distributed.destroy_process_group()


@contextmanager
def _granted_threads() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(granted())
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _meet(rank: int, size: int) -> None:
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
        _interruptibly(connect, ARRIVAL)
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


def _nccl(gpu: torch.device) -> distributed.ProcessGroup:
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


@contextmanager
def _silenced(silent: bool) -> Iterator[None]:
    """Leave the notes to the leader, but for those on waiting."""
    level = log.level
    if silent:
        waits.setLevel(log.getEffectiveLevel())
        log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
        waits.setLevel(logging.NOTSET)


@contextmanager
def alone(device: str) -> Iterator[Ranks]:
    """Take a device for work that ranks cannot share."""
    job.require_one_rank()
    with join(device) as ranks:
        yield ranks
