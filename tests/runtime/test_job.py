import logging
import os
import subprocess
from pathlib import Path

import pytest

from bedres import BedresError
from bedres.runtime import job
from bedres.runtime.threads import warn_if_confined

STEP = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_NUM_NODES": "1"}
SHELL = STEP | {"SLURM_PTY_PORT": "40000"}
SENT = SHELL | {"SLURM_TASK_PID": "1", "ENVIRONMENT": "BATCH"}


@pytest.mark.parametrize(
    ("variables", "terminal", "size"),
    [
        pytest.param({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}, False, 1, id="batch script"),
        pytest.param(STEP, False, 4, id="srun"),
        pytest.param(SHELL, False, 1, id="shell whose task is unknown"),
        pytest.param(SHELL | {"SLURM_TASK_PID": "1"}, True, 1, id="typed in a shell"),
        pytest.param(SHELL | {"SLURM_TASK_PID": "1"}, False, 4, id="srun of a script in a shell"),
        pytest.param(SHELL | {"SLURM_TASK_PID": "77"}, True, 4, id="srun --pty bedres"),
        pytest.param(SHELL | {"RANK": "0", "WORLD_SIZE": "2"}, True, 2, id="torchrun in a shell"),
        pytest.param(SENT | {"SLURM_GTIDS": "0"}, False, 1, id="batch script sent from a shell"),
        pytest.param(SENT | {"SLURM_NTASKS": "1"}, False, 1, id="such a script of one task"),
        pytest.param(SENT | {"SLURM_GTIDS": "0,1,2,3"}, False, 4, id="srun in such a script"),
    ],
)
def test_only_tasks_that_run_the_command_are_ranks(monkeypatch, variables, terminal, size):
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(os, "getpid", lambda: 77)
    monkeypatch.setattr(job, "_has_terminal", lambda: terminal)
    assert job.placement() == (0, size, 0)


@pytest.mark.skipif(not Path("/proc").is_dir(), reason="Slurm runs on Linux")
def test_a_batch_script_on_several_nodes_is_known_by_its_name(monkeypatch, tmp_path):
    (script := tmp_path / "slurm_script").write_text("echo; read line")
    with subprocess.Popen(["sh", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as task:
        task.stdout.readline()
        variables = STEP | {"SLURM_STEP_NUM_NODES": "4", "SLURM_TASK_PID": str(task.pid)}
        monkeypatch.setattr(os, "environ", variables)
        assert job.placement() == (0, 1, 0)


def test_jobs_and_steps_on_one_node_get_ports_of_their_own(monkeypatch):
    ports = set()
    for number in range(4_000_000, 4_000_020):
        for step in range(20):
            variables = STEP | {"SLURM_JOB_ID": str(number), "SLURM_STEP_ID": str(step)}
            monkeypatch.setattr(os, "environ", variables)
            ports.add(job.address(4)[1])
    assert len(ports) == 400
    assert 1024 <= min(ports) < max(ports) < 32768
    monkeypatch.setattr(os, "environ", variables | {"MASTER_ADDR": "n1", "MASTER_PORT": "1234"})
    assert job.address(4) == ("n1", 1234)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"RANK": "2", "WORLD_SIZE": "2"}, "RANK is 2"),
        (STEP | {"SLURM_STEP_NUM_NODES": "2"}, "Set MASTER_ADDR"),
        (STEP | {"MASTER_PORT": "http"}, "MASTER_PORT is 'http'"),
        (STEP | {"MASTER_PORT": "70000"}, "MASTER_PORT is '70000'"),
    ],
)
def test_a_wrong_variable_is_named(monkeypatch, variables, message):
    monkeypatch.setattr(os, "environ", variables)
    with pytest.raises(BedresError, match=message):
        job.address(job.placement()[1])


@pytest.mark.parametrize("allowed", [1, 8])
def test_cpus_that_srun_did_not_pass_on_are_missed_aloud(monkeypatch, caplog, allowed):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(allowed)), raising=False)
    monkeypatch.setattr(os, "environ", STEP | {"SLURM_CPUS_PER_TASK": "8"})
    with caplog.at_level(logging.WARNING):
        warn_if_confined()
    assert ("--cpus-per-task to srun" in caplog.text) == (allowed < 8)
