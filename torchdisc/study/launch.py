"""What a launcher tells this process: its place in a job, and when to stop."""

import os
import re
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch.distributed import Store

_STEP_MARKS = ("SLURM_STEP_ID", "SLURM_STEPID", "SLURM_STEP_NUM_TASKS")
# Other numbers stand for the batch script and the shell of salloc, signed or unsigned by release.
_STEPS_OF_SRUN = range(0xFFFFFFF0)
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]


def under_srun() -> bool:
    """Return whether this is a task of srun to which no other launcher has given a rank."""
    is_step = any(name in os.environ for name in _STEP_MARKS) and "SLURM_PROCID" in os.environ
    if not is_step or _number("SLURM_STEP_ID", "SLURM_STEPID") not in _STEPS_OF_SRUN:
        return False
    if "TORCHELASTIC_RUN_ID" in os.environ or _in_interactive_shell():
        return False
    # A job script's exports reach every task alike, so its RANK would be the same in all.
    return "RANK" not in os.environ or _number("WORLD_SIZE") in (0, _tasks())


def world_size() -> int:
    return _number("WORLD_SIZE") or (_tasks() if under_srun() else 1)


def global_rank() -> int:
    return _number("SLURM_PROCID" if under_srun() else "RANK") if world_size() > 1 else 0


def local_rank() -> int:
    return _number("SLURM_LOCALID" if under_srun() else "LOCAL_RANK")


def meeting_place(timeout: timedelta) -> "Store":
    """Connect to the key-value store that all ranks share."""
    # Imported late, since every command asks for its rank.
    import torch.distributed as dist

    _require_ranks()
    if not under_srun():
        return next(dist.rendezvous("env://", timeout=timeout))[0]
    return dist.TCPStore(
        *meeting_address(), is_master=global_rank() == 0, timeout=timeout, wait_for_workers=False
    )


def meeting_address() -> tuple[str, int]:
    """Return the host and the port at which the first rank awaits the others."""
    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_JOB_NODELIST", "")
    host = first_host(nodes) if re.search(r"[,\[]", nodes) else "127.0.0.1"
    # Below the ports that the system hands out, and different for the steps of one job.
    port = 20_000 + (101 * _number("SLURM_JOB_ID") + _number("SLURM_STEP_ID")) % 10_000
    return os.environ.get("MASTER_ADDR", host), _number("MASTER_PORT") or port


def first_host(nodes: str) -> str:
    """Return the first host of a Slurm list such as "rack[2-3]n[07,09],login"."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).partition(",")[0]


def _tasks() -> int:
    return _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS") or 1


def _in_interactive_shell() -> bool:
    """Return whether the shell of `srun --pty` has started this process itself.

    The tasks of a further srun inherit that shell's variables, but not its terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    if _number("SLURM_STEP_NUM_TASKS") < 2:
        return True
    task = _number("SLURM_TASK_PID")
    if task == os.getpid():
        return False
    with suppress(OSError):
        if Path(f"/proc/{task}/fd/0").readlink().is_relative_to("/dev/pts"):
            return True
    return os.isatty(0)


def _require_ranks() -> None:
    """Refuse a job whose ranks would wait for each other in vain."""
    if under_srun() and world_size() != _tasks():
        raise ValueError(
            f"WORLD_SIZE is {world_size()}, but srun has started {_tasks()} task(s) and nothing "
            "has set RANK; make the two equal, or unset WORLD_SIZE"
        )
    if not under_srun() and not os.environ.get("RANK"):
        raise ValueError(
            f"WORLD_SIZE is {world_size()}, but nothing has set RANK; start the command with srun "
            "or torchrun, or unset WORLD_SIZE to run alone"
        )


def _number(*names: str) -> int:
    """Return the first of these variables that is set, or 0 if none is."""
    return next((int(os.environ[name]) for name in names if os.environ.get(name)), 0)


class Stopped(BaseException):
    """A signal asked the job to end. Only the units in progress are lost."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number


@contextmanager
def stop_on_signals() -> Iterator[Callable[[], None]]:
    """Raise `Stopped` at the first signal. Yields a check, in case a finaliser swallows it."""
    received: list[int] = []

    def check() -> None:
        if received:
            raise Stopped(received[0])

    def handle(number: int, _: FrameType | None) -> None:
        # torchrun repeats what the scheduler sent, and that must not break off the clean-up.
        if not received:
            received.append(number)
            check()

    in_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handle) for number in _SIGNALS if in_main}
    try:
        yield check
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_IGN if received else handler)
