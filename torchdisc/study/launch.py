"""Where this process stands in a job, as torchrun or Slurm's srun has told it."""

import os
import re
from datetime import timedelta
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch.distributed import Store

_STEP_MARKS = ("SLURM_STEP_ID", "SLURM_STEPID", "SLURM_STEP_NUM_TASKS")


def under_srun() -> bool:
    """A batch script and an interactive shell also have Slurm's variables, and run alone."""
    is_step = any(name in os.environ for name in _STEP_MARKS) and "SLURM_PROCID" in os.environ
    return is_step and "WORLD_SIZE" not in os.environ and "SLURM_PTY_PORT" not in os.environ


def world_size() -> int:
    return (
        _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS") or 1
        if under_srun()
        else _number("WORLD_SIZE") or 1
    )


def own_rank() -> int:
    return _number("SLURM_PROCID" if under_srun() else "RANK") if world_size() > 1 else 0


def local_rank() -> int:
    return _number("SLURM_LOCALID" if under_srun() else "LOCAL_RANK")


def meeting_place(timeout: timedelta) -> "Store":
    """The key-value store that all ranks share."""
    # Imported late, since every command asks for its rank.
    import torch.distributed as dist

    if not under_srun():
        return next(dist.rendezvous("env://", timeout=timeout))[0]
    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_JOB_NODELIST", "")
    host = first_host(nodes) if re.search(r"[,\[]", nodes) else "127.0.0.1"
    # Below the ports that the system hands out, and different for the steps of one job.
    port = 20_000 + (101 * _number("SLURM_JOB_ID") + _number("SLURM_STEP_ID")) % 10_000
    return dist.TCPStore(
        os.environ.get("MASTER_ADDR", host),
        _number("MASTER_PORT") or port,
        is_master=own_rank() == 0,
        timeout=timeout,
        wait_for_workers=False,
    )


def first_host(nodes: str) -> str:
    """Of a list such as "rack[2-3]n[07,09],login"."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).partition(",")[0]


def _number(*names: str) -> int:
    """The first of these variables that is set; 0 if none is."""
    return next((int(os.environ[name]) for name in names if os.environ.get(name)), 0)
