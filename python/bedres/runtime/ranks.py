"""This process's place among those that torchrun or srun started, and what they exchange."""

from __future__ import annotations

import logging
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from math import inf
from time import monotonic, sleep
from typing import TypeVar

import torch
from torch import Tensor, distributed

from bedres.errors import BedresError, first_line
from bedres.runtime import devices
from bedres.runtime.console import log
from bedres.runtime.job import placement, sees_own_gpu_alone
from bedres.runtime.meeting import Meeting, waits
from bedres.runtime.memory import memory_errors
from bedres.runtime.threads import granted, warn_if_confined
from bedres.runtime.workers import two_at_a_time

__all__ = ["Ranks", "alone", "join", "placement"]

T = TypeVar("T")
Item = TypeVar("Item")

# A rank that fails or exits is noticed at once. This is for one that hangs in a training step.
PATIENCE = 1800.0  # s
# PyTorch's own limit would also end the wait for a rank that validates, or has more blocks to map.
_NO_LIMIT = timedelta(days=365)


@dataclass(frozen=True)
class Ranks:
    device: torch.device
    rank: int = 0
    size: int = 1
    meeting: Meeting | None = None

    @property
    def leads(self) -> bool:
        """The leader alone writes outputs and notes."""
        return self.rank == 0

    def sum(self, values: Tensor) -> Tensor:
        """Add up a tensor over ranks that keep in step, without gradient."""
        return self._sum(values, PATIENCE)

    def wait(self) -> None:
        """Wait for the other ranks, however long they work."""
        self._sum(torch.zeros(1, device=self.device), inf)

    def _sum(self, values: Tensor, patience: float) -> Tensor:
        total = values.detach().clone(memory_format=torch.contiguous_format)
        if self.size > 1:
            self._finish(distributed.all_reduce(total, async_op=True), total, patience)
        return total

    def share(self, value: T, source: int = 0) -> T:
        """Return the value of the rank `source`, by default the leader, on every rank."""
        if self.size == 1:
            return value
        sends = self.rank == source
        pickled = pickle.dumps(value) if sends else b""
        length = int(self._sum(torch.tensor(len(pickled), device=self.device), inf))
        data = torch.frombuffer(bytearray(pickled or length), dtype=torch.uint8).to(self.device)
        self._finish(distributed.broadcast(data, source, async_op=True), data, inf)
        return value if sends else pickle.loads(data.cpu().numpy().tobytes())

    def each(self, work: Callable[[Item], T], items: Sequence[Item], label: str) -> list[T]:
        """Share the `items` among the ranks, and return all the results, in order, on each."""
        own = two_at_a_time(work, items[self.rank :: self.size], label)
        shares = [self.share(own, source) for source in range(self.size)]
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    def _finish(self, exchange: distributed.Work | None, values: Tensor, patience: float) -> None:
        """Wait for an exchange of `values`, in a way that a signal or a failed rank can end."""
        assert self.meeting is not None and exchange is not None
        deadline = monotonic() + patience
        try:
            self.meeting.wait_until(lambda: exchange.is_completed() or monotonic() > deadline)
            if not exchange.is_completed():
                raise self.meeting.lost(TimeoutError(f"no answer in {patience / 60:g} minutes"))
        except BaseException:
            _abandon(exchange, values, distributed.group.WORLD)
            raise
        try:
            exchange.wait()
        except RuntimeError as error:
            raise self.meeting.lost(error) from error


def _abandon(*in_use: object) -> None:
    """Keep what an unfinished exchange uses for good: to free it is to wait for the other ranks."""

    def hold() -> None:
        while in_use:
            sleep(3600)

    threading.Thread(target=hold, daemon=True).start()


@contextmanager
def join(device: str) -> Iterator[Ranks]:
    """Take a device and the granted threads, and meet the other ranks if there are any.

    Ranks leave together, so that each finds the leader's output in place.
    """
    rank, size, local = placement()
    torch.set_num_threads(granted())
    if rank == 0:
        warn_if_confined()
    if size == 1:
        with memory_errors(), devices.true_float32():
            yield Ranks(devices.choose_device(device, local))
        return
    meeting = Meeting(rank, size)
    with meeting.reporting(), memory_errors():
        chosen = devices.choose_device(device, local)
        with _silenced(rank != 0):
            chosen = devices.agree(chosen, meeting.introduce(devices.gpu_name(chosen)))
    ranks = Ranks(chosen, rank, size, meeting)
    # The others hear of a failure before the connections to them close.
    with _connected(ranks, meeting), _silenced(rank != 0), meeting.reporting(), memory_errors():
        with devices.true_float32():
            yield ranks
        meeting.await_leader()
        ranks.wait()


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
def _connected(ranks: Ranks, meeting: Meeting) -> Iterator[None]:
    on_gpu = ranks.device.type == "cuda"
    try:
        with meeting.reporting():
            _connect(ranks, meeting, "nccl" if on_gpu else "gloo")
        yield
    except BaseException:
        if distributed.is_initialized():
            # To destroy an NCCL group waits for the other ranks, which wait for this one.
            with suppress(RuntimeError):
                if on_gpu:
                    distributed.distributed_c10d._abort_process_group()
                else:
                    distributed.destroy_process_group()
        raise
    distributed.destroy_process_group()


def _connect(ranks: Ranks, meeting: Meeting, backend: str) -> None:
    if backend == "nccl":
        torch.cuda.set_device(ranks.device)
    try:
        distributed.init_process_group(
            backend, store=meeting.store, rank=ranks.rank, world_size=ranks.size, timeout=_NO_LIMIT
        )
        # NCCL connects at the first exchange, and blocks until every rank has got there.
        ranks.wait()
    except RuntimeError as error:
        remedy = (
            f"Set {backend.upper()}_SOCKET_IFNAME to the network interface that the nodes share"
        )
        if backend == "nccl" and sees_own_gpu_alone():
            remedy = (
                "Slurm shows each task its own GPU alone, and NCCL must see all those of its node. "
                "Ask for them with --gpus-per-node, and not with --gpus-per-task or --gpu-bind"
            )
        raise BedresError(
            f"Rank {ranks.rank} cannot connect to the others by {backend} ({first_line(error)}). "
            f"{remedy}."
        ) from error


@contextmanager
def alone(device: str) -> Iterator[Ranks]:
    """Take a device for work that ranks cannot share."""
    if (size := placement()[1]) > 1:
        raise BedresError(f"This job has {size} ranks, and this command needs one. Start one task.")
    with join(device) as ranks:
        yield ranks
