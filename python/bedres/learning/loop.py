"""The training loop: epochs, early stopping and checkpoints."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import isfinite
from time import monotonic
from typing import Generic

import torch

from bedres.errors import BedresError
from bedres.learning.checkpoint import Network, Progress, TrainingState
from bedres.learning.history import Notes, write_table
from bedres.learning.sampler import TileSampler
from bedres.learning.saved_work import SavedWork
from bedres.learning.step import Loss, Stepper, learning_rate
from bedres.runtime.console import log, progress_bar, warn
from bedres.runtime.devices import device_name
from bedres.runtime.interrupts import Interrupted, deferred
from bedres.runtime.ranks import Ranks

_SAVE_SECONDS = 2.0  # s between two saves of a file, at least
_SAVE_SHARE = 0.03  # of the time that saving it takes, at most
_EARLY = 0.1  # of a run


@dataclass(frozen=True)
class Training(Generic[Network]):
    """A `network` learns a `loss` on `tiles`, by AdamW with this `epsilon`.

    Every rank calls `score` with the averaged weights, and must get the same answer: some figures
    for the history, of which the first is the RMSE by which weights are kept.
    """

    network: Network
    tiles: TileSampler
    loss: Loss
    score: Callable[[Network], dict[str, float]]
    epsilon: float = 1e-8


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed PyTorch's random numbers, and afterwards put them back as they were."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def fit(training: Training[Network], ranks: Ranks, saved: SavedWork) -> tuple[Network, Progress]:
    """Train, or go on from the saved work if there is any. Return the weights that are kept."""
    network, settings = training.network, training.tiles.settings
    network.to(ranks.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    state = TrainingState(network, settings, training.epsilon)
    if saved.exists(ranks):
        state.load(saved.checkpoint)
    loop = _Loop(training, Stepper(state, training.loss, settings, ranks), saved)
    if saved.finish:
        loop.finish()
    else:
        loop.run()
    return state.best, state.record


class _Saver:
    """Calls `save` when it is due, which is more seldom if it is slow."""

    def __init__(self, save: Callable[[], None]) -> None:
        self._save, self._due = save, 0.0

    def __call__(self, *, now: bool = False) -> None:
        if now or monotonic() >= self._due:
            start = monotonic()
            self._save()
            self._due = monotonic() + max(_SAVE_SECONDS, (monotonic() - start) / _SAVE_SHARE)


class _Loop:
    def __init__(self, training: Training, stepper: Stepper, saved: SavedWork) -> None:
        self.training, self.stepper, self.saved = training, stepper, saved
        self.state, self.ranks, self.settings = stepper.state, stepper.ranks, stepper.settings
        self.epoch_steps = training.tiles.steps_an_epoch
        self.steps = self.settings.epochs * self.epoch_steps

    def run(self) -> None:
        record, notes = self.state.record, Notes(self.steps)
        self._announce()
        savers = [_Saver(self._save_checkpoint), _Saver(self._save_history)]
        with deferred() as signals, progress_bar("Training", self.steps, record.step) as advance:
            while True:
                # Ranks agree on a signal that only some of them have had.
                mine = torch.tensor([bool(signals), signals[0] if signals else 0])
                told, numbers = self.ranks.sum(mine).tolist()
                for save in savers if self.ranks.leads else ():
                    save(now=bool(told) or record.finished)
                if told:
                    self.ranks.wait()
                    raise Interrupted(signals[0] if signals else max(numbers // told, 2))
                if record.finished:
                    break
                losses = self._step()
                if record.step % self.epoch_steps == 0:
                    self._end_epoch()
                notes.add(record.step, losses, record.history)
                advance()
        if self.settings.patience and record.best_step <= _EARLY * record.step:
            warn(
                "The weights of step %d of %d are kept, since no later ones did as well. So this "
                "model has learned little. history.csv has the curves.",
                record.best_step,
                record.step,
            )

    def finish(self) -> None:
        """Score the weights as they stand, so that they too may be kept."""
        record = self.state.record
        if not record.step:
            raise BedresError(
                f"--finish: {self.saved.history.parent} holds no step of training. Use --resume."
            )
        log.info("Finishing at step %d of %d.", record.step, self.steps)
        self._score()

    def _announce(self) -> None:
        log.info(
            "Training on %s for %d steps: %d epochs of %d steps of %d tiles.",
            device_name(self.ranks.device, self.ranks.size),
            self.steps,
            self.settings.epochs,
            self.epoch_steps,
            self.training.tiles.batch,
        )
        if self.state.record.step:
            log.info("Resuming from step %d.", self.state.record.step)

    def _save_checkpoint(self) -> None:
        self.state.save(self.saved.checkpoint)

    def _save_history(self) -> None:
        if self.state.record.history:
            write_table(self.saved.history, self.state.record.history)

    def _step(self) -> dict[str, float]:
        record = self.state.record
        step, done = record.step, record.step / self.steps
        torch.manual_seed(hash((self.settings.seed, step, self.ranks.rank)) % 2**63)
        report = self.stepper.backward(self.training.tiles.draw(step), done)
        losses = dict(zip(report, torch.stack(list(report.values())).tolist(), strict=True))
        if not (all(map(isfinite, losses.values())) and self.stepper.gradient_is_finite()):
            raise self._diverged(f"the loss is not finite at step {step + 1}")
        self.stepper.update(step, done)
        for name, value in losses.items():
            record.sums[name] = record.sums.get(name, 0.0) + value
        record.step += 1
        return losses

    def _diverged(self, cause: str) -> BedresError:
        return BedresError(
            f"{self.training.tiles.region.path}: {cause}. The last good checkpoint is kept in "
            f"{self.saved.checkpoint}. Check the region's fields, or lower train.learning_rate "
            "and start again with --overwrite."
        )

    def _end_epoch(self) -> None:
        record, settings = self.state.record, self.settings
        epoch = record.step // self.epoch_steps
        rate = learning_rate(settings, (record.step - 1) / self.steps)
        row = {"epoch": epoch, "learning_rate": rate}
        row |= {name: total / self.epoch_steps for name, total in record.sums.items()}
        record.sums, record.finished = {}, epoch == settings.epochs
        if record.finished or epoch % settings.validate_every == 0:
            row |= self._score()
            best_epoch = record.best_step // self.epoch_steps
            if settings.patience and epoch - best_epoch >= settings.patience:
                log.info("Stopping: no gain since epoch %d, whose weights are kept.", best_epoch)
                record.finished = True
        record.history.append(row)

    def _score(self) -> dict[str, float]:
        state, record = self.state, self.state.record
        scores = self.training.score(state.average)
        rmse = next(iter(scores.values()))
        if not isfinite(rmse):
            raise self._diverged(f"the network's output is not finite after step {record.step}")
        if record.best_rmse is None or rmse < record.best_rmse:
            record.best_rmse, record.best_step = rmse, record.step
            state.best.load_state_dict(state.average.state_dict())
        return {name: value for name, value in scores.items() if isfinite(value)}
