from functools import partial
from typing import get_args

import pytest

from bedres import settings
from bedres.cnn.steered import SteeredDeepLab
from bedres.methods import presets
from bedres.paper.networks import BUILDERS
from bedres.region.splits import Split
from bedres.workflows.ignored_settings import ignored_notes

HALVES, BLOCKS = [Split("vertical", 99, 99)], [Split("blocks", 99, 99)]


def notes(changes, preset="default", splits=HALVES):
    return ignored_notes(changes, [presets.load(preset, None, changes)], splits)


@pytest.mark.parametrize("architecture", get_args(settings.Architecture))
def test_a_network_setting_is_called_ignored_just_if_the_network_never_reads_it(architecture):
    chosen = presets.load(overrides={"model.architecture": architecture})
    unread = {"encoder", "pretrained", "channels", "aspp_rates", "dropout"}
    keys = [f"model.{name}" for name in unread]

    class Watched:
        def __getattr__(self, name):
            unread.discard(name)
            return getattr(chosen.model, name)

    (BUILDERS | {"compact": partial(SteeredDeepLab, folds=1)})[architecture](4, Watched())
    warned = {note.split()[0] for note in ignored_notes(keys, [chosen], HALVES)}
    assert warned == {f"model.{name}" for name in unread}


@pytest.mark.parametrize(
    ("changes", "ignoring", "reading"),
    [
        ({"features.fourier_bands": 2}, "default", "paper"),
        ({"train.restart_growth": 3}, "default", "paper"),
        ({"loss.prior_slope_percentile": 50}, "default", "paper"),
        ({"train.ensemble": True}, "paper", "default"),
        ({"train.warmup_steps": 9}, "paper", "default"),
    ],
)
def test_each_preset_ignores_some_of_the_others_settings(changes, ignoring, reading):
    assert len(notes(changes, ignoring)) == 1
    assert notes(changes, reading) == notes({}, ignoring) == []


def test_options_of_what_is_switched_off_are_ignored():
    assert notes({"loss.mass": 0, "loss.mass_delta": 2, "loss.prior_delta": 2}) == [
        "loss.mass_delta is ignored: loss.mass is 0."
    ]
    assert notes({"train.split_buffer": 2}) == []
    assert "has a buffer" in notes({"train.split_buffer": 2}, splits=BLOCKS)[0]


def test_a_comparison_warns_only_of_what_every_method_ignores():
    assert not ignored_notes(["model.encoder"], [presets.load(), presets.load("paper")], HALVES)
    assert ignored_notes(["train.epochs", "train.seed"], [], HALVES) == [
        "train.epochs is ignored: none of the methods is a network."
    ]
