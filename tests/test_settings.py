import json
import re
from pathlib import Path

import pytest

from bedres import BedresError
from bedres.methods import presets
from bedres.paper.settings import SHORT_BUDGET


def test_paper_preset_holds_the_published_constants():
    published = {
        "features.fourier_bands": 3,
        "radar.neighbours": 9,
        "radar.radius": 2.5,
        "radar.confidence_decay": 12,
        "model.encoder": "resnet50",
        "model.aspp_rates": [6, 12, 18],
        "model.dropout": 0.1,
        "loss.radar": 2,
        "loss.mass": 1e-2,
        "loss.flow_tv": 5e-4,
        "loss.laplacian": 2e-4,
        "loss.nonnegative": 1e-3,
        "loss.prior": 5e-3,
        "loss.radar_delta": 1,
        "loss.mass_delta": 5,
        "loss.prior_delta": 10,
        "loss.tv_across": 0.9,
        "loss.tv_along": 0.35,
        "loss.mass_pooling": [1, 2, 4],
        "loss.mass_kernels": [[11, 3.5], [15, 5]],
        "loss.mass_ramp": [0, 0.9],
        "loss.prior_ramp": [0.3, 0.9],
        "train.epochs": 6000,
        "train.patience": 2000,
        "train.first_restart": 500 / 6000,
        "train.learning_rate": 1e-4,
        "train.weight_decay": 1e-4,
        "train.batch": 8,
        "train.seed": 42,
        "train.ema": 0.999,
        "train.augment": 0.75,
        "train.radar_tile_weight": 6,
        "train.tile": 256,
        "train.border": 96,
        "train.stride": 64,
        "train.split_buffer": 96,
        "predict.tta": True,
        "predict.condition": False,
    }
    flat = presets.load("paper").flat()
    assert {key: flat[key] for key in published} == published


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_overrides_beat_the_file_which_beats_the_preset(tmp_path, encoding):
    config = tmp_path / "mine.toml"
    config.write_text("[train]\nepochs = 3\nbatch = 7\nborder = 32\n", encoding=encoding)
    train = presets.load("default", config, {"train.epochs": 4, "train.tile": 128}).train
    assert (train.epochs, train.batch, train.core, train.seed) == (4, 7, 64, 42)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"train.epoch": 3}, "Did you mean 'train.epochs'"),
        ({"epochs": 3}, "Did you mean 'train.epochs'"),
        ({"train.epochs": 0}, "train.epochs = 0"),
        ({"train.epochs": "many"}, "train.epochs = 'many'"),
        ({"train.epochs": True}, "cannot be true or false"),
        ({"train.learning_rate": float("nan")}, "finite"),
        ({"train.border": 32, "train.tile": 64}, "Use a tile of at least"),
        ({"train.batch": 1_000_000}, "Set train.batch to at most 65536"),
        ({"train.epochs": 10**9}, "train.epochs"),
        ({"train.warmup_steps": 10**9}, "train.warmup_steps"),
        ({"train.radar_tile_weight": 1e308}, "train.radar_tile_weight"),
        ({"train.first_restart": 1e-12}, "train.first_restart"),
        ({"radar.confidence_decay": 1e5}, "radar.confidence_decay"),
        ({"model.aspp_rates": [1, 2, 3000]}, "model.aspp_rates"),
        ({"loss.mass_kernels": [[4, 1]]}, "must be odd"),
    ],
)
def test_bad_settings_name_the_key(overrides, message):
    with pytest.raises(BedresError, match=message):
        presets.load(overrides=overrides)


def test_bad_files_are_named(tmp_path):
    (tmp_path / "bad.toml").write_text("[train\n")
    for name in ("bad.toml", "absent.toml"):
        with pytest.raises(BedresError, match=name):
            presets.load(config=tmp_path / name)


def test_the_manual_lists_every_key_with_its_default():
    page = (Path(__file__).parents[1] / "docs" / "settings.md").read_text()
    listed = dict(re.findall(r"^\| `(\w+\.\w+)` \| (.*?) \|", page, re.M))
    private = {"train.fewer_epochs", "train.without", "predict.without"}
    assert listed == {
        key: "none" if value is None else f"`{json.dumps(value)}`"
        for key, value in (presets.PAPER.flat() | presets.DEFAULT.flat()).items()
        if key not in private
    }


def test_each_method_has_only_its_own_settings():
    default, paper = presets.DEFAULT.flat(), presets.PAPER.flat()
    assert paper.keys() - default.keys() == {
        "features.fourier_bands",
        "loss.prior_slope_percentile",
    }
    assert {"train.folds", "model.fine_channels"} < default.keys() - paper.keys()
    assert presets.load("paper", overrides={"train.folds": 3}) == presets.PAPER


@pytest.mark.parametrize("change", [{"train.border": 24}, {"train.stride": 64}])
def test_a_border_or_a_stride_that_needs_a_larger_tile_gets_one(change):
    assert presets.load().train.tile == 32
    assert presets.load(overrides=change).train.tile == 64


def test_the_papers_features_under_the_default_preset_are_the_papers_method_made_short():
    chosen = presets.load(overrides={"features.stack": "paper", "train.epochs": 2})
    assert chosen == presets.load("paper", None, SHORT_BUDGET | {"train.epochs": 2})
