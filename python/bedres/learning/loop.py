"""The training loop: warm-up, epochs, early stopping and checkpoints."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import isfinite
from pathlib import Path
from time import monotonic

import torch

from bedres.errors import BedresError
from bedres.learning.checkpoint import TrainingState
from bedres.learning.fold_networks import FoldNetworks
from bedres.learning.mlp import PickSampler, warm_up
from bedres.learning.networks.pretrained import load_pretrained
from bedres.learning.objective import Objective
from bedres.learning.sampler import TileSampler
from bedres.learning.step import Stepper, learning_rate
from bedres.learning.training_set import TrainingSet
from bedres.runtime.console import log, progress
from bedres.runtime.interrupts import Interrupted, deferred
from bedres.runtime.ranks import Ranks

_CHECKPOINT_SECONDS = 2.0  # s between checkpoints, at least
_CHECKPOINT_SHARE = 0.03  # of the time that they take, at most
_EARLY = 0.1  # of a run
_SMALL_STEP = 2**15  # cells in a batch

Monitor = Callable[[FoldNetworks], tuple[float, float]]


def fit(
    training_set: TrainingSet, ranks: Ranks, checkpoint: Path, monitor: Monitor
) -> tuple[FoldNetworks, list[dict[str, float]]]:
    """Train, or go on from the checkpoint if there is one. Return the weights and the history.

    `monitor` gives a network's validation RMSE and the prior's.
    """
    settings, objective = training_set.settings.train, Objective.of(training_set)
    if not objective.active:
        raise BedresError(f"{training_set.region.path}: every loss term is off. Give one a weight.")
    with (
        torch.random.fork_rng(devices=[]),
        _threads(training_set),
        TileSampler(training_set, ranks) as tiles,
    ):
        torch.manual_seed(settings.seed)
        network = FoldNetworks.reading(
            training_set.features,
            training_set.settings.model,
            training_set.fold_models,
            training_set.mlp_width,
        )
        resumes, model = ranks.share(checkpoint.exists()), training_set.settings.model
        if model.pretrained and model.has_encoder and not resumes:
            for cnn in network.cnn:
                load_pretrained(cnn.get_submodule("encoder"), model)
        network.to(ranks.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        fits_picks = network.mlp is not None and "radar" in objective.active
        picks = PickSampler(training_set, ranks.device) if fits_picks else None
        if network.mlp is not None and picks is not None and not resumes:
            warm_up(network.mlp, picks, training_set)
        state = TrainingState(network, settings)
        if resumes:
            state.load(checkpoint)
            log.info("Resuming from step %d.", state.record.step)
        stepper = Stepper(state, objective, settings, ranks)
        _Loop(training_set, stepper, tiles, picks, checkpoint, monitor).run()
    return state.best, state.record.history


@contextmanager
def _threads(training_set: TrainingSet) -> Iterator[None]:
    """Run small steps on one thread: waking others for each of their operations costs more."""
    settings, before = training_set.settings, torch.get_num_threads()
    cells = settings.train.batch * settings.train.tile**2
    if settings.model.architecture == "compact" and cells <= _SMALL_STEP:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class _Loop:
    def __init__(
        self,
        training_set: TrainingSet,
        stepper: Stepper,
        tiles: TileSampler,
        picks: PickSampler | None,
        checkpoint: Path,
        monitor: Monitor,
    ) -> None:
        self.training_set, self.stepper, self.monitor = training_set, stepper, monitor
        self.tiles, self.picks = tiles, picks
        self.state, self.ranks, self.settings = stepper.state, stepper.ranks, stepper.settings
        self.checkpoint, self.save_after = checkpoint, 0.0
        self.epoch_steps = tiles.steps_an_epoch
        self.steps = self.settings.epochs * self.epoch_steps

    def run(self) -> None:
        record = self.state.record
        log.info(
            "Training %d network(s) on %s for %d epochs of %d steps of %d tiles.",
            self.training_set.fold_models,
            self.ranks.device,
            self.settings.epochs,
            self.epoch_steps,
            self.tiles.batch,
        )
        with deferred() as signals, progress("Training", self.steps, record.step) as advance:
            while not record.finished:
                # Ranks agree on a signal that only some of them have had.
                mine = torch.tensor([bool(signals), signals[0] if signals else 0])
                told, numbers = self.ranks.sum(mine.to(self.ranks.device)).tolist()
                if told or monotonic() >= self.save_after:
                    self._save()
                if told:
                    self.ranks.wait()
                    raise Interrupted(signals[0] if signals else max(numbers // told, 2))
                self._step()
                if record.step % self.epoch_steps == 0:
                    self._end_epoch()
                advance()
            self._save()
        self._warn_if_overfitted()

    def _warn_if_overfitted(self) -> None:
        record = self.state.record
        epochs = record.step // self.epoch_steps
        if self.settings.patience and record.best_epoch <= _EARLY * epochs:
            log.warning(
                "The weights of epoch %d of %d are kept: validation never did as well again. The "
                "rest of the run only learned the training picks by heart, so this model has "
                "learned little. history.csv has the curves.",
                record.best_epoch,
                epochs,
            )

    def _save(self) -> None:
        start = monotonic()
        if self.ranks.leads:
            self.state.save(self.checkpoint)
        cost = monotonic() - start
        self.save_after = monotonic() + max(_CHECKPOINT_SECONDS, cost / _CHECKPOINT_SHARE)

    def _step(self) -> None:
        record = self.state.record
        step, done = record.step, record.step / self.steps
        torch.manual_seed(hash((self.settings.seed, step, self.ranks.rank)) % 2**63)
        picks = None if self.picks is None else self.picks.draw(step)
        report = self.stepper.backward(self.tiles.draw(step), picks, done)
        values = torch.stack(list(report.values())).tolist()
        if not (all(map(isfinite, values)) and self.stepper.gradient_is_finite()):
            raise self._diverged(f"the loss is not finite at step {step + 1}")
        self.stepper.update(step, done)
        for name, value in zip(report, values, strict=True):
            record.sums[name] = record.sums.get(name, 0.0) + value
        record.step += 1

    def _diverged(self, cause: str) -> BedresError:
        return BedresError(
            f"{self.training_set.region.path}: {cause}. The last good checkpoint is kept in "
            f"{self.checkpoint}. Check the region's fields, or lower train.learning_rate and "
            "start again with --overwrite."
        )

    def _end_epoch(self) -> None:
        state, record, settings = self.state, self.state.record, self.settings
        epoch = record.step // self.epoch_steps
        rate = learning_rate(settings, (record.step - 1) / self.steps)
        row = {"epoch": epoch, "learning_rate": rate}
        row |= {name: total / self.epoch_steps for name, total in record.sums.items()}
        record.sums, record.finished = {}, epoch == settings.epochs
        if record.finished or epoch % settings.validate_every == 0:
            scores = self.monitor(state.average) if self.ranks.leads else (0.0, 0.0)
            rmse, prior_rmse = self.ranks.share(scores)
            if not isfinite(rmse):
                raise self._diverged(f"the network's output is not finite after epoch {epoch}")
            row["validation_rmse"] = rmse
            if isfinite(prior_rmse):
                row["prior_rmse"] = prior_rmse
            if record.best_rmse is None or rmse < record.best_rmse:
                record.best_rmse, record.best_epoch = rmse, epoch
                state.best.load_state_dict(state.average.state_dict())
            elif settings.patience and epoch - record.best_epoch >= settings.patience:
                log.info(
                    "Stopping: no gain since epoch %d, whose weights are kept.", record.best_epoch
                )
                record.finished = True
        record.history.append(row)
