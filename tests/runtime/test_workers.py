import pytest
import torch

from bedres.runtime import threads
from bedres.runtime.workers import two_at_a_time


@pytest.mark.parametrize(("jobs", "share"), [(1, 8), (2, 4), (5, 4)])
def test_jobs_share_the_cpus_and_give_them_back(jobs, share, monkeypatch):
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "LOCAL_WORLD_SIZE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(threads, "_allowed", lambda: 8)
    before = torch.get_num_threads()
    found = two_at_a_time(lambda job: (job, threads.granted()), range(jobs), "")
    assert found == [(job, share) for job in range(jobs)]
    assert (threads.granted(), torch.get_num_threads()) == (8, before)
