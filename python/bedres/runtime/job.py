"""What torchrun and Slurm tell a process about its job."""

from __future__ import annotations

import os
import re
from pathlib import Path

from bedres.errors import BedresError

# Below the ports that Linux hands out to outgoing connections.
_FIRST_PORT = 20_000
_PORTS = 10_000


def placement() -> tuple[int, int, int]:
    """Return the rank, the number of ranks and the rank on this node."""
    launchers = [("RANK", "WORLD_SIZE", "LOCAL_RANK")]
    if not (_in_interactive_shell() or _in_batch_script()):
        # Set by srun alone: a batch script that asks for many tasks is still one process.
        launchers.append(("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID"))
    for names in launchers:
        rank, size, local = map(number, names)
        if rank is None or size is None:
            continue
        if rank >= size:
            raise BedresError(f"{names[0]} is {rank}, but must be less than {names[1]}, {size}.")
        return rank, size, local or 0
    return 0, 1, 0


def address(size: int) -> tuple[str, int]:
    """Return the host and the port at which the ranks of a job meet."""
    host = os.environ.get("MASTER_ADDR")
    if not host and number("SLURM_STEP_NUM_NODES") != 1:
        raise BedresError(f"This job has {size} ranks. Set MASTER_ADDR to its first node's name.")
    if given := os.environ.get("MASTER_PORT"):
        port = number("MASTER_PORT")
        if port is None or not 0 < port < 2**16:
            raise BedresError(f"MASTER_PORT is {given!r}. Set it to a number from 1024 to 65535.")
    elif (job := number("SLURM_JOB_ID")) is not None:
        # Jobs that share a node, and steps that share a job, get ports of their own.
        port = _FIRST_PORT + (101 * job + (number("SLURM_STEP_ID") or 0)) % _PORTS
    else:
        port = 29500
    return host or "127.0.0.1", port


def launch_name() -> str:
    """Return a name that the ranks of one launch share, and those of another do not."""
    if "RANK" in os.environ:
        names = "TORCHELASTIC_RUN_ID", "TORCHELASTIC_RESTART_COUNT"
    else:
        names = "SLURM_JOB_ID", "SLURM_STEP_ID"
    return ".".join(os.environ.get(name, "") for name in names)


def ranks_on_node() -> int:
    """Return how many ranks share this node. Of srun's, such as "4(x2),3", the most on any."""
    if placement()[1] == 1:
        return 1
    counts = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    return number("LOCAL_WORLD_SIZE") or max(map(int, counts), default=1)


def memory_on_node() -> int | None:
    """Return the bytes that Slurm has given the job on this node, by --mem or --mem-per-cpu."""
    cpus = number("SLURM_CPUS_ON_NODE") or number("SLURM_CPUS_PER_TASK") or 1
    megabytes = number("SLURM_MEM_PER_NODE") or cpus * (number("SLURM_MEM_PER_CPU") or 0)
    return 2**20 * megabytes or None


def was_given_gpu() -> bool:
    """Say whether Slurm, or the user, has named some GPU for this process."""
    names = "CUDA_VISIBLE_DEVICES", "SLURM_STEP_GPUS", "SLURM_JOB_GPUS"
    named = any(os.environ.get(name, "") not in ("", "-1", "NoDevFiles") for name in names)
    return named or bool(number("SLURM_GPUS_ON_NODE"))


def sees_own_gpu_alone() -> bool:
    """Say whether Slurm hides the GPUs of a node's other tasks from this one."""
    asked = any(os.environ.get(name) for name in ("SLURM_GPUS_PER_TASK", "SLURM_GPU_BIND"))
    return asked or "gpu" in os.environ.get("SLURM_TRES_PER_TASK", "")


def number(name: str) -> int | None:
    """Return the whole number in an environment variable, if it holds one."""
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else None


def _in_interactive_shell() -> bool:
    """Say whether this was typed into `srun --pty bash`, whose other tasks do not run it.

    The tasks of an srun that is typed there inherit SLURM_PTY_PORT too, but have no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    task = number("SLURM_TASK_PID")
    return task is None or (task != os.getpid() and _has_terminal())


def _in_batch_script() -> bool:
    """Say whether this is a batch script, which inherits the step of the shell that submitted it.

    Slurm runs a script as task 0, alone, from a copy called slurm_script.
    """
    if number("SLURM_PROCID") != 0:
        return False
    tasks, on_node = number("SLURM_STEP_NUM_TASKS"), os.environ.get("SLURM_GTIDS", "")
    if on_node == "0" and tasks != 1 and number("SLURM_STEP_NUM_NODES") == 1:
        return True
    if "SLURM_PTY_PORT" in os.environ and number("SLURM_NTASKS") not in (None, tasks):
        return True
    try:
        return b"/slurm_script" in Path(f"/proc/{number('SLURM_TASK_PID')}/cmdline").read_bytes()
    except OSError:
        return False


def _has_terminal() -> bool:
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return False
    return True


def require_one_rank() -> None:
    if (size := placement()[1]) > 1:
        raise BedresError(f"This job has {size} ranks, and this command needs one. Start one task.")
