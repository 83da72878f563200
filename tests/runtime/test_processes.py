"""Real processes: signals, full disks, and two ranks on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from importlib.util import find_spec

import pytest
import xarray as xr

import bedres
from glaciers import QUICK, predicted, weights

LONGER = QUICK | {"train.epochs": 6}


@pytest.fixture
def start():
    started = []

    def start(*words, settings=None, limit=None, **variables):
        options = [f"--set={key}={value}" for key, value in (settings or {}).items()]
        code = "from bedres.cli import main; main()"
        if limit:
            code = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({limit},) * 2); {code}"
        command = [sys.executable, "-c", code, *map(str, words), *options]
        environment = os.environ | variables
        started.append(
            subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stderr.close()


def finish(process):
    message = process.communicate(timeout=300)[1]
    assert "Traceback" not in message
    return process.returncode, message


def wait_for_checkpoint(model, process):
    checkpoint = model.with_name(model.name + ".partial") / "saved" / "checkpoint.safetensors"
    for _ in range(30_000):
        if checkpoint.exists():
            return
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    pytest.fail("no checkpoint appeared")


def two_ranks(start, *words, names=("RANK", "WORLD_SIZE"), **options):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "OMP_NUM_THREADS": "1"}
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    return [start(*words, **options, **shared, **{names[0]: r, names[1]: "2"}) for r in "01"]


def test_sigterm_and_sigkill_lose_nothing(start, small_region, tmp_path):
    model = tmp_path / "model"
    process = start("train", small_region, "-o", model, settings=LONGER)
    wait_for_checkpoint(model, process)
    process.terminate()
    status, message = finish(process)
    assert status == 128 + signal.SIGTERM
    assert "--resume" in message

    process = start("train", small_region, "-o", model, "--resume", settings=LONGER)
    assert any("Resuming from step" in line for line in process.stderr)
    time.sleep(0.3)
    process.kill()
    process.wait()
    bedres.train(small_region, model, settings=LONGER, resume=True)
    assert weights(model) == weights(bedres.train(small_region, tmp_path / "b", settings=LONGER))


def test_two_ranks_give_the_bed_of_one(start, small_region, small_model, tmp_path):
    model, path = tmp_path / "model", tmp_path / "two.nc"
    ranks = two_ranks(start, "train", small_region, "-o", model, settings=QUICK)
    assert [finish(process)[0] for process in ranks] == [0, 0]
    words, slurm = (
        ("predict", model, small_region, "-o", path),
        ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    )
    ranks = two_ranks(start, *words, names=slurm, settings={"predict.block": 64})
    leader = ["Mapping", "Validated", "The", "Wrote"]
    for process, first_words in zip(ranks, [leader, []], strict=True):
        status, message = finish(process)
        announcement, _, notes = message.partition("\n")
        assert "waiting up to" in announcement
        assert (status, [line.split()[0] for line in notes.splitlines()]) == (0, first_words)
    alone = predicted(small_model, small_region, tmp_path / "one.nc")
    xr.testing.assert_allclose(xr.load_dataset(path), alone, rtol=0, atol=0.05)


def test_a_rank_that_dies_fails_the_job(start, small_region, tmp_path):
    model, endless = tmp_path / "model", QUICK | {"train.epochs": 10_000}
    leader, other = two_ranks(start, "train", small_region, "-o", model, settings=endless)
    wait_for_checkpoint(model, leader)
    other.kill()
    status, message = finish(leader)
    assert status == 1
    assert "lost contact" in message
    assert not model.exists()


@pytest.mark.parametrize("name", ["bed.nc", "bed.tif"])
def test_running_out_of_room_keeps_the_earlier_bed(
    start, small_region, small_model, tmp_path, name
):
    path = bedres.predict(small_model, small_region, tmp_path / name)
    earlier = path.read_bytes()
    words = "predict", small_model, small_region, "-o", path, "--overwrite"
    # Room for each 64-cell block, but not for the bed.
    status, message = finish(start(*words, settings={"predict.block": 64}, limit=70_000))
    assert status == 1
    assert f"{name}: could not be written" in message
    assert path.read_bytes() == earlier
    assert not (tmp_path / f"{name}.partial" / "unfinished").exists()


def test_two_ranks_give_the_ensemble_of_one(start, small_region, small_model, tmp_path):
    words = "simulate", small_model, small_region, "-o", tmp_path / "two.nc", "--count", 2
    ranks = two_ranks(start, *words, settings={"predict.block": 64})
    assert [finish(process)[0] for process in ranks] == [0, 0]
    alone = bedres.simulate(small_model, small_region, tmp_path / "one.nc", count=2)
    two, one = xr.load_dataset(tmp_path / "two.nc"), xr.load_dataset(alone)
    xr.testing.assert_allclose(two, one, rtol=0, atol=0.01)


@pytest.mark.skipif(not find_spec("triton"), reason="this PyTorch has no Triton")
def test_a_command_that_has_loaded_triton_ends_quietly():
    code = "import triton; from bedres.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "--version"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


STOPPED_IN_PYTORCH = """
import os, signal, torch
from bedres import cli
from bedres.runtime.interrupts import interruptibly

def exchange():
    os.kill(os.getpid(), signal.SIGTERM)
    while True:
        torch.ones(200, 200).square()

cli.commands.command("wait")(lambda: interruptibly(exchange))
cli.main()
"""


def test_a_rank_that_is_stopped_in_an_exchange_exits_as_one_to_requeue():
    done = subprocess.run([sys.executable, "-c", STOPPED_IN_PYTORCH, "wait"], capture_output=True)
    assert (done.returncode, done.stderr) == (128 + signal.SIGTERM, b"Stopped.\n")
