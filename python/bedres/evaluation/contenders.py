"""Which methods a comparison runs, and with which settings."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from bedres.errors import BedresError, nearest
from bedres.evaluation.baselines.regressors import REGRESSORS, require_scikit_learn
from bedres.evaluation.scorecard import PRIOR
from bedres.methods import presets
from bedres.paper.settings import SHORT_BUDGET, PaperSettings
from bedres.paper.terms import TERMS, active_terms
from bedres.region.splits import Split
from bedres.settings import Settings

INTERPOLATORS = ("idw", "kriging", "ordinary-kriging")
NETWORKS = ("cnn", "unet", "attention-unet", "fpn", "deeplabv3plus", "bedres")
BLENDS = ("drift", "hybrid")
METHODS = (PRIOR, *INTERPOLATORS, *REGRESSORS, *BLENDS, *NETWORKS)
USUAL = (*INTERPOLATORS, "deeplabv3plus", "bedres")
ALL = "all"
_MOST_SEEDS = 100

_SMALL_TILES = {"train.tile": 32, "train.border": 8, "train.stride": 16}


@dataclass(frozen=True)
class Contender:
    """A method, with some loss terms switched off if it is `without` them.

    One that `repeats` another differs from it only in its seed. A simple method is tuned on so many
    spatial `folds`.
    """

    method: str
    settings: Settings
    without: str | None = None
    repeats: bool = False
    folds: int = presets.DEFAULT.train.folds

    @property
    def row(self) -> str:
        """The name that it shares with its repeats."""
        return f"{self.method} without {self.without}" if self.without else self.method

    @property
    def name(self) -> str:
        return f"{self.row} seed {self.settings.train.seed}" if self.repeats else self.row

    @property
    def is_network(self) -> bool:
        return self.method in NETWORKS

    @property
    def is_variant(self) -> bool:
        return self.repeats or self.without is not None

    def on(self, split: Split, source: object, *, may_shrink: bool) -> Contender:
        """Return the contender with tiles that fit the split's train core, or refuse the split."""
        if not self.is_network:
            return self
        with suppress(BedresError):
            split.check_fit(source, self.settings.train.core)
            return self
        settings = self.settings.override(_SMALL_TILES) if may_shrink else self.settings
        split.check_fit(source, settings.train.core)
        return replace(self, settings=settings)


def names(
    option: str, given: Iterable[str], known: Sequence[str], *, joins: bool = False
) -> list[str]:
    """Split lists at their commas, and check each name. If it `joins`, "a+b" names two at once.

    >>> names("--split", ["b, a", "a"], ["a", "b", "c"])
    ['b', 'a']
    """
    words = [word.strip().lower() for text in given for word in text.split(",")]
    for name in (part for word in words for part in (word.split("+") if joins else [word])):
        if name not in (*known, ALL):
            raise BedresError(
                f"{option}: unknown name {name!r}. Did you mean {nearest(name, known)!r}? "
                f"Choose from: {', '.join(known)}, {ALL}."
            )
    return list(dict.fromkeys(words))


def paper_settings(preset: str, changes: Mapping[str, Any]) -> PaperSettings:
    """Return the settings of the paper's methods. Their buffer is that of every method."""
    for key in {"model.architecture", "features.stack"} & changes.keys():
        raise BedresError(f"--set {key}: choose networks with --methods instead.")
    budget = {} if preset == "paper" else SHORT_BUDGET
    return presets.paper({**budget, **changes})


def choose(
    methods: Iterable[str],
    ablate: Iterable[str],
    paper: Settings,
    changes: Mapping[str, Any],
    fields: Collection[str],
) -> tuple[list[Contender], list[str]]:
    """Return the contenders, the prior first, and notes on ablations that would change nothing.

    `ablate` names networks, loss terms or both. With no network it means those among `methods`,
    and with no term it means every term. Terms that a plus joins are left out together.
    """
    chosen = names("--methods", methods, METHODS) or list(USUAL)
    chosen = list(METHODS) if ALL in chosen else chosen
    asked = names("--ablate", ablate, (*NETWORKS, *TERMS), joins=True)
    groups = [name for name in asked if name not in (*NETWORKS, ALL)]
    if mixed := [group for group in groups if not set(group.split("+")) <= set(TERMS)]:
        raise BedresError(f"--ablate {mixed[0]}: only loss terms can be joined with a plus.")
    ablated = [n for n in asked if n in NETWORKS] or [n for n in chosen if n in NETWORKS and asked]
    if asked and not ablated:
        raise BedresError("--ablate: no network is being compared. Name one, as in --ablate unet.")
    folds = presets.default(
        {key: changes[key] for key in changes.keys() & {"train.folds"}}
    ).train.folds
    lineup, notes = [], []
    for method in (name for name in METHODS if name in (PRIOR, *chosen, *ablated)):
        settings = paper
        if method in (*REGRESSORS, *BLENDS):
            require_scikit_learn(method)
        elif method == "bedres":
            buffer = {"train.split_buffer": paper.train.split_buffer}
            settings = presets.default({**changes, **buffer})
        elif method in NETWORKS:
            settings = paper.override({"model.architecture": method})
        lineup.append(Contender(method, settings, folds=folds))
        active = active_terms(settings.loss, fields)
        for group in groups or TERMS if method in ablated else ():
            off = set(group.split("+")) & set(active)
            if off and len(active) > len(off):
                fewer = settings.override({f"loss.{term}": 0 for term in off})
                lineup.append(Contender(method, fewer, group))
            else:
                cause = "its only term" if off else "off already, or lacks its fields"
                notes.append(f"{method} is not run without {group}, which is {cause}.")
    return lineup, notes


def with_seeds(lineup: list[Contender], seeds: int) -> list[Contender]:
    """Repeat each network with the seeds that follow its own, until it has so many."""
    if not 1 <= seeds <= _MOST_SEEDS:
        raise BedresError(f"--seeds {seeds}: must be from 1 to {_MOST_SEEDS}.")
    repeated = []
    for contender in lineup:
        repeated.append(contender)
        for later in range(1, seeds) if contender.is_network else ():
            seed = {"train.seed": contender.settings.train.seed + later}
            settings = contender.settings.override(seed, "--seeds")
            repeated.append(replace(contender, settings=settings, repeats=True))
    return repeated
