"""Ranks on loopback that come late, fail or hang. They are forks, which need not import torch."""

import logging
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from unittest.mock import Mock

import pytest
import torch
from torch import distributed

from bedres import BedresError
from bedres.runtime import devices, meeting, ranks
from bedres.runtime.console import log
from bedres.runtime.interrupts import signal_of
from bedres.runtime.ranks import join

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks"),
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]
FORK = multiprocessing.get_context("fork")


@pytest.fixture(autouse=True)
def port(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    variables = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    for name, value in (variables | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}).items():
        monkeypatch.setenv(name, value)
    return port


class Rank(logging.Handler):
    """A process that runs `work` in `join`, and sends back its notes and then how it ended."""

    def __init__(self, rank, work, commands=1):
        super().__init__()
        self.heard, self.said = FORK.Pipe(duplex=False)
        self.process = FORK.Process(target=self.run, args=(rank, work, commands), daemon=True)
        self.process.start()

    def emit(self, record):
        self.said.send(record.getMessage())

    def run(self, rank, work, commands):
        os.environ["RANK"] = str(rank)
        log.addHandler(self)
        log.setLevel(logging.INFO)
        try:
            for _ in range(commands):
                with join("cpu") as joined:
                    result = work(joined)
        except BedresError as error:
            result = error
        except KeyboardInterrupt as stop:
            result = signal.Signals(signal_of(stop)).name
        self.said.send(f"Ended: {result}")

    def says(self, words):
        while self.heard.poll(60):
            if words in (note := self.heard.recv()):
                return note
            assert not note.startswith("Ended"), note
        pytest.fail(f"never said {words!r}")

    def end(self):
        return self.says("Ended: ").removeprefix("Ended: ")


@pytest.fixture(autouse=True)
def no_rank_outlives_its_test():
    before = set(FORK.active_children())
    yield
    for process in set(FORK.active_children()) - before:
        process.kill()
        process.join()


def hang(_):
    time.sleep(600)


def test_ranks_meet_again_for_each_command():
    def work(joined):
        return joined.share({"from": joined.rank}), joined.sum(torch.tensor(joined.rank + 1)).item()

    assert [rank.end() for rank in [Rank(r, work, 3) for r in (1, 0)]] == ["({'from': 0}, 3)"] * 2


@pytest.mark.parametrize("rank", [0, 1])
def test_the_wait_for_a_rank_that_never_comes_is_announced_and_ends(monkeypatch, rank):
    monkeypatch.setattr(meeting, "ARRIVAL", 0.2)
    lonely = Rank(rank, hang)
    lonely.says("waiting up to 0.2 s")
    assert "cannot meet the others" in lonely.end()


@pytest.mark.parametrize("rank", [0, 1])
def test_ctrl_c_ends_the_wait_for_the_others_to_come(rank):
    lonely = Rank(rank, hang)
    lonely.says("waiting up to")
    time.sleep(0.2)
    os.kill(lonely.process.pid, signal.SIGINT)
    assert lonely.end() == "SIGINT"


def test_a_busy_port_is_named(port):
    with socket.create_server(("127.0.0.1", port)):
        message = Rank(0, hang).end()
    assert f"127.0.0.1:{port}" in message
    assert "address already in use" in message.lower()
    assert "MASTER_PORT a free port" in message


def test_a_wrong_interface_is_named(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "absent0")
    assert "absent0" in Rank(0, hang).end()


def test_more_ranks_than_gpus_are_refused_by_every_rank(monkeypatch):
    monkeypatch.setattr(devices, "gpu_name", lambda _: "V100 (a) on n1")
    for rank in [Rank(0, hang), Rank(1, hang)]:
        assert "would share the V100 (a) on n1" in rank.end()


@pytest.mark.parametrize("failing", [0, 1])
def test_a_rank_that_fails_says_why_and_the_others_stop(failing):
    def work(joined):
        if joined.rank == failing:
            torch.empty(2**60, dtype=torch.uint8)
        joined.wait()

    both = [Rank(0, work), Rank(1, work)]
    assert both[failing].end().startswith("Out of memory")
    assert both[1 - failing].end().startswith(f"Rank {1 - failing} lost contact")


def test_a_signal_ends_the_wait_for_a_hung_rank():
    def work(joined):
        log.error("About to wait")
        joined.share(None)

    Rank(0, hang)
    waiting = Rank(1, work)
    waiting.says("About to wait")
    os.kill(waiting.process.pid, signal.SIGINT)
    assert waiting.end() == "SIGINT"


def test_no_rank_succeeds_before_the_leader_has():
    def fail_late(_):
        time.sleep(0.3)
        raise BedresError("The disk is full.")

    Rank(0, fail_late)
    assert "lost contact" in Rank(1, lambda _: "done").end()


def test_a_process_can_exit_while_an_exchange_is_unfinished():
    """A fork skips the interpreter's shutdown, which is where this would hang."""
    code = """
import signal, sys
from bedres.runtime.ranks import join
signal.signal(signal.SIGALRM, lambda *_: sys.exit(7))
with join("cpu") as ranks:
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    ranks.wait()
"""
    Rank(0, hang)
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | {"RANK": "1"}, timeout=120)
    assert done.returncode == 7


@pytest.mark.parametrize("slow", [0, 1])
def test_ranks_wait_without_limit_for_one_that_works_on(monkeypatch, slow):
    monkeypatch.setattr(ranks, "PATIENCE", 0.3)

    def work(joined):
        for meet in (joined.wait, lambda: joined.share("validated")):
            time.sleep(1 if joined.rank == slow else 0)
            result = meet()
        return result

    assert [rank.end() for rank in [Rank(r, work) for r in (1, 0)]] == ["validated"] * 2


def test_ranks_give_up_on_one_that_hangs_in_a_step(monkeypatch):
    monkeypatch.setattr(ranks, "PATIENCE", 0.3)
    Rank(0, hang)
    assert "lost contact" in Rank(1, lambda joined: joined.sum(torch.ones(1))).end()


@pytest.mark.parametrize(
    ("bound", "remedy"), [("", "NCCL_SOCKET_IFNAME"), ("1", "with --gpus-per-node")]
)
def test_nccl_that_cannot_connect_gets_the_likely_remedy(monkeypatch, bound, remedy):
    monkeypatch.setenv("SLURM_GPUS_PER_TASK", bound)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    monkeypatch.setattr(distributed, "new_group", Mock(side_effect=RuntimeError("peer")))
    with pytest.raises(BedresError, match=remedy):
        meeting.nccl(torch.device("cuda", 0))
