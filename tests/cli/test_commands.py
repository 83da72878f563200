import subprocess
import sys

import pytest
from click.testing import CliRunner

from bedres.cli import commands


@pytest.mark.parametrize(
    ("arguments", "unloaded"),
    [
        (["--help"], "numpy"),
        (["train", "--help"], "numpy"),
        (["prepare", "{}", "-o", "r.nc"], "torch"),
    ],
)
def test_light_commands_stay_light(small_region, tmp_path, arguments, unloaded):
    arguments = [word.format(small_region.with_name("manifest.toml")) for word in arguments]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bedres", *arguments],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert unloaded not in loaded


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train absent.nc -o m", "absent.nc: no such file"),
        ("train {region} -o m --set train.epoch=1", "Did you mean 'train.epochs'"),
        ("train {region} -o m --set epochs", "expected KEY=VALUE"),
        ("train {region} -o m --seed -1", "train.seed = -1"),
        ("train {region} -o m --preset paper --split vertical", "too few for a buffer of 96"),
        ("train {region} -o m --preset paper --set model.encoder=resnet51", "Did you mean"),
        ("train {region} -o {model}", "--overwrite"),
        ("predict absent {region} -o b.nc", "absent: not a model"),
        ("predict {region} {model} -o b.nc", "not a model"),
        ("predict {model} {region} -o {region} --overwrite", "an input"),
        ("predict {model} {region} -o {region}/b.nc", "could not be written"),
    ],
)
def test_a_mistake_gets_one_message(
    small_region, small_model, tmp_path, monkeypatch, arguments, message
):
    monkeypatch.chdir(tmp_path)
    words = [word.format(region=small_region, model=small_model) for word in arguments.split()]
    result = CliRunner().invoke(commands, words, catch_exceptions=False)
    assert result.exit_code == 1
    assert message in result.stderr.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_the_demo_beats_its_prior(tmp_path):
    result = CliRunner().invoke(commands, ["demo", "-o", str(tmp_path)], catch_exceptions=False)
    prior, ours = (float(line.split()[1]) for line in result.stdout.splitlines()[1:3])
    assert ours < 0.6 * prior
    assert {"demo.png", "bed.nc", "model", "region.nc"} <= {
        path.name for path in tmp_path.iterdir()
    }
