import os
import threading

import numpy as np
import pytest
import torch
import xarray as xr

import bedres
from bedres.geostats import kriging
from bedres.runtime import cgroups, memory, threads, workers
from bedres.runtime.workers import by_pieces, in_parallel, worker_count
from glaciers import QUICK, predicted

GB = 2**30
SRUN = {"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "7"}


@pytest.fixture
def node(monkeypatch):
    """It has 64 CPUs and 256 GB free, and this process holds 2 GB."""
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(threads, "_allowed", lambda: 64)
    monkeypatch.setattr(cgroups, "cpu_quota", lambda: None)
    monkeypatch.setattr(cgroups, "memory_limit", lambda: None)
    sizes = {"MemAvailable": 256 * GB, "RssAnon": 2 * GB}
    monkeypatch.setattr(memory, "_kilobytes", lambda _, key: sizes[key])


@pytest.mark.parametrize(("jobs", "at_once", "share"), [(1, 1, 64), (5, 5, 12), (128, 64, 1)])
def test_jobs_share_the_cpus_and_give_them_back(node, jobs, at_once, share):
    before, together = torch.get_num_threads(), threading.Barrier(at_once, timeout=60)

    def work(job):
        together.wait()
        return job, threads.granted()

    assert in_parallel(work, range(jobs), "") == [(job, share) for job in range(jobs)]
    assert (threads.granted(), torch.get_num_threads()) == (64, before)


@pytest.mark.parametrize(
    ("variables", "cgroup", "count"),
    [
        ({}, None, 64),
        ({}, 12 * GB, 10),
        ({}, 2 * GB, 1),
        ({"SLURM_MEM_PER_NODE": "8192"}, 12 * GB, 6),
        ({"SLURM_MEM_PER_NODE": "0"}, None, 64),
        ({"SLURM_MEM_PER_CPU": "256", "SLURM_CPUS_ON_NODE": "64"}, None, 14),
        (SRUN | {"SLURM_STEP_TASKS_PER_NODE": "4,1(x3)"}, 32 * GB, 6),
        ({"RANK": "0", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}, 32 * GB, 14),
    ],
)
def test_no_more_jobs_run_than_the_memory_holds(node, monkeypatch, variables, cgroup, count):
    os.environ.update(variables)
    monkeypatch.setattr(cgroups, "memory_limit", lambda: cgroup)
    assert worker_count(500, job_bytes=GB) == count


def test_this_machine_has_some_memory_to_spare_but_not_more_than_it_has():
    assert 0 < memory.spare_memory() < os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


@pytest.mark.parametrize("rows", [0, 5, 2**17 + 3])
def test_pieces_come_back_whole_and_in_order(node, rows):
    values = np.arange(rows)
    np.testing.assert_array_equal(by_pieces(lambda piece: -values[piece], rows), -values)


def test_a_survey_cut_into_pieces_gives_the_same_model_and_bed(small_region, tmp_path, monkeypatch):
    """Only a survey of a whole ice sheet has more than one piece."""
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    beds = []
    for piece, cpus in ((workers._PIECE, 1), (100, 4)):
        monkeypatch.setattr(workers, "_PIECE", piece)
        monkeypatch.setattr(kriging, "_BAND", 2)
        monkeypatch.setattr(threads, "_allowed", lambda cpus=cpus: cpus)
        model = bedres.train(small_region, tmp_path / f"{piece}", settings=QUICK)
        beds.append(predicted(model, small_region, tmp_path / f"{piece}.nc"))
    xr.testing.assert_allclose(*(bed[["bed", "errbed"]] for bed in beds), rtol=0, atol=0.01)
