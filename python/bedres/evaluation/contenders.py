"""Which methods a comparison runs, and with which settings."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from bedres import settings as presets
from bedres.errors import BedresError, nearest
from bedres.evaluation.baselines.regressors import REGRESSORS, require_scikit_learn
from bedres.evaluation.scorecard import PRIOR
from bedres.learning.objective import TERMS, active_terms
from bedres.region.splits import Split
from bedres.settings import Settings

INTERPOLATORS = ("idw", "kriging", "ordinary-kriging")
NETWORKS = ("cnn", "unet", "attention-unet", "fpn", "deeplabv3plus", "bedres")
BLENDS = ("drift", "hybrid")
METHODS = (PRIOR, *INTERPOLATORS, *REGRESSORS, *BLENDS, *NETWORKS)
USUAL = (*INTERPOLATORS, "deeplabv3plus", "bedres")
ALL = "all"

# What changes in the paper's preset so that its networks train in minutes on a CPU.
SHORT_BUDGET = {
    "model.encoder": "resnet18",
    "model.channels": 64,
    "model.aspp_rates": [1, 2, 3],
    "train.tile": 64,
    "train.border": 8,
    "train.stride": 48,
    "train.batch": 2,
    "train.epoch_size": "root",
    "train.epochs": 6,
    "train.learning_rate": 1e-3,
    "train.validate_every": 3,
    "train.split_buffer": 8,
    "predict.tta": False,
}
_SMALL_TILES = {"train.tile": 32, "train.border": 8, "train.stride": 16}


@dataclass(frozen=True)
class Contender:
    """A method, with one loss term switched off if it is `without` one."""

    method: str
    settings: Settings
    without: str | None = None

    @property
    def name(self) -> str:
        return f"{self.method} without {self.without}" if self.without else self.method

    def on(self, split: Split, source: object, *, may_shrink: bool) -> Contender:
        """Return the contender with tiles that fit the split's train core, or refuse the split."""
        if self.method not in NETWORKS:
            return self
        with suppress(BedresError):
            split.check_fit(source, self.settings.train.core)
            return self
        settings = self.settings.override(_SMALL_TILES) if may_shrink else self.settings
        split.check_fit(source, settings.train.core)
        return replace(self, settings=settings)


def names(option: str, given: Iterable[str], known: Sequence[str]) -> list[str]:
    """Split lists at their commas, and check each name.

    >>> names("--split", ["b, a", "a"], ["a", "b", "c"])
    ['b', 'a']
    """
    words = [word.strip().lower() for text in given for word in text.split(",")]
    for word in words:
        if word not in (*known, ALL):
            raise BedresError(
                f"{option}: unknown name {word!r}. Did you mean {nearest(word, known)!r}? "
                f"Choose from: {', '.join(known)}, {ALL}."
            )
    return list(dict.fromkeys(words))


def paper_settings(preset: str, changes: Mapping[str, Any]) -> Settings:
    """Return the settings of the paper's methods. Their buffer is that of every method."""
    if "model.architecture" in changes:
        raise BedresError("--set model.architecture: choose networks with --methods instead.")
    budget = {} if preset == "paper" else SHORT_BUDGET
    return presets.load("paper", overrides={**budget, **changes})


def choose(
    methods: Iterable[str],
    ablate: Iterable[str],
    paper: Settings,
    changes: Mapping[str, Any],
    fields: Collection[str],
) -> tuple[list[Contender], list[str]]:
    """Return the contenders, the prior first, and notes on ablations that would change nothing.

    `ablate` names networks, loss terms or both. With no network it means those among `methods`,
    and with no term it means every term.
    """
    chosen = names("--methods", methods, METHODS) or list(USUAL)
    chosen = list(METHODS) if ALL in chosen else chosen
    asked = names("--ablate", ablate, (*NETWORKS, *TERMS))
    ablated = [n for n in asked if n in NETWORKS] or [n for n in chosen if n in NETWORKS and asked]
    if asked and not ablated:
        raise BedresError("--ablate: no network is being compared. Name one, as in --ablate unet.")
    lineup, notes = [], []
    for method in (name for name in METHODS if name in (PRIOR, *chosen, *ablated)):
        settings = paper
        if method in (*REGRESSORS, *BLENDS):
            require_scikit_learn(method)
        elif method == "bedres":
            buffer = {"train.split_buffer": paper.train.split_buffer}
            settings = presets.load("default", overrides={**changes, **buffer})
        elif method in NETWORKS:
            settings = paper.override({"model.architecture": method})
        lineup.append(Contender(method, settings))
        active = active_terms(settings.loss, fields)
        for term in [t for t in asked if t in TERMS] or TERMS if method in ablated else ():
            if term in active and len(active) > 1:
                lineup.append(Contender(method, settings.override({f"loss.{term}": 0}), term))
            else:
                cause = "its only term" if term in active else "off already, or lacks its fields"
                notes.append(f"{method} is not run without {term}, which is {cause}.")
    return lineup, notes
