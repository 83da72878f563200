import pytest

from bedres.runtime import cgroups

JOB = "system.slice/slurmstepd.scope/job_7"


def read(limit, folder, own, files):
    for name, text in {**files, "own": own}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text + "\n")
    return limit(folder, folder / "own")


@pytest.mark.parametrize(
    ("own", "files", "cpus"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, None),
        (f"0::/{JOB}/step_0", {f"{JOB}/cpu.max": "800000 100000"}, 8),
        (
            "3:cpu,cpuacct:/docker/1",
            {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"},
            4,
        ),
        (
            "3:cpu,cpuacct:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
            None,
        ),
    ],
)
def test_a_quota_of_cpus_is_read(tmp_path, own, files, cpus):
    assert read(cgroups.cpu_quota, tmp_path, own, files) == cpus


@pytest.mark.parametrize(
    ("own", "files", "limit"),
    [
        ("0::/", {"memory.max": "max"}, None),
        ("0::/", {"memory.max": "900", "memory.high": "700"}, 700),
        (f"0::/{JOB}/step_0", {f"{JOB}/step_0/memory.max": "max", f"{JOB}/memory.max": "800"}, 800),
        (f"0::/{JOB}", {f"{JOB}0/memory.max": "800"}, None),
        (
            "4:memory:/slurm/job_7\n3:cpu:/",
            {"memory/slurm/job_7/memory.limit_in_bytes": "600"},
            600,
        ),
    ],
)
def test_the_least_limit_on_memory_above_the_process_is_read(tmp_path, own, files, limit):
    assert read(cgroups.memory_limit, tmp_path, own, files) == limit


def test_a_system_without_cgroups_has_no_limit(tmp_path):
    assert cgroups.memory_limit(tmp_path, tmp_path / "none") is None
