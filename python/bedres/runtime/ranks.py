"""This process's place among those that torchrun or srun started, and what they exchange.

A process that is alone imports PyTorch only if it asks for its device.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from math import ceil
from typing import TYPE_CHECKING, Any

from bedres.errors import BedresError, LostContact, first_line
from bedres.runtime import job
from bedres.runtime.console import log, waits
from bedres.runtime.interrupts import interruptibly
from bedres.runtime.memory import memory_errors
from bedres.runtime.threads import Item, Result, warn_if_confined
from bedres.runtime.workers import in_parallel

if TYPE_CHECKING:
    import torch

# A rank that fails or exits is noticed at once. This is for one that hangs in a training step.
PATIENCE = 1800.0  # s


@dataclass(frozen=True)
class Ranks:
    """They exchange objects through gloo, and the tensors of a GPU through the group `nccl`.

    `chosen` is this rank's device, or a function that chooses it when it is first needed.
    """

    chosen: torch.device | Callable[[], torch.device]
    rank: int = 0
    size: int = 1
    nccl: torch.distributed.ProcessGroup | None = None

    @property
    def device(self) -> torch.device:
        return self.chosen() if callable(self.chosen) else self.chosen

    @property
    def leads(self) -> bool:
        """The leader alone writes outputs and notes."""
        return self.rank == 0

    def whole_batch(self, batch: int) -> int:
        """Return the tiles in a step: the batch, rounded up until the ranks get equal shares."""
        return ceil(batch / self.size) * self.size

    def sum(self, values: torch.Tensor) -> torch.Tensor:
        """Add up a tensor over ranks that keep in step, without gradient."""
        if self.size == 1:
            return values.detach()
        total = values.detach().to("cpu", copy=True).contiguous()
        self._exchange("all_reduce", total, patience=PATIENCE)
        return total.to(values.device)

    def wait(self) -> None:
        """Wait for the other ranks, however long they work."""
        self._exchange("barrier")

    def share(self, value: Item) -> Item:
        """Return the leader's value on every rank."""
        box = [value]
        self._exchange("broadcast_object_list", box)
        return value if self.leads else box[0]

    def gather(self, value: Item) -> list[Item]:
        """Return every rank's value on each."""
        values = [value] * self.size
        self._exchange("all_gather_object", values, value)
        return values

    def each(
        self, work: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        """Share the `items` among the ranks, and return all the results, in order, on each."""
        shares = self.gather(in_parallel(work, items[self.rank :: self.size], label))
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    def _exchange(self, collective: str, *arguments: Any, patience: float | None = None) -> None:
        """Call a function of `torch.distributed`."""
        if self.size == 1:
            return
        from torch import distributed

        try:
            interruptibly(lambda: getattr(distributed, collective)(*arguments), patience)
        except (RuntimeError, TimeoutError) as error:
            raise LostContact(
                f"Rank {self.rank} lost contact with another of the {self.size} ranks "
                f"({first_line(error)}). Put right what stopped that one, and run again with "
                "--resume."
            ) from error


@contextmanager
def join(device: str) -> Iterator[Ranks]:
    """Meet the other ranks, if there are any. A GPU that is asked for by name is tried at once.

    Ranks leave together, so that each finds the leader's output in place.
    """
    if device not in ("auto", "cpu", "cuda"):
        raise BedresError(f"Unknown device {device!r}. Choose auto, cpu or cuda.")
    rank, size, local = job.placement()
    if rank == 0:
        warn_if_confined()
    with memory_errors(), ExitStack() as stack:

        @cache
        def choose() -> torch.device:
            from bedres.runtime import devices

            stack.enter_context(devices.set_up())
            return devices.choose_device(device, local)

        if size == 1:
            yield Ranks(choose() if device == "cuda" else choose)
        else:
            yield from _together(choose(), rank, size)


def _together(device: torch.device, rank: int, size: int) -> Iterator[Ranks]:
    from torch import distributed

    from bedres.runtime import devices, meeting

    meeting.meet(rank, size)
    with _silenced(rank != 0):
        device = devices.agree(device, Ranks(device, rank, size).gather(devices.gpu_name(device)))
        ranks = Ranks(device, rank, size, meeting.nccl(device) if device.type == "cuda" else None)
        yield ranks
    ranks.wait()
    # A rank that fails leaves its connections to close as it exits, which tells the others.
    distributed.destroy_process_group()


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
