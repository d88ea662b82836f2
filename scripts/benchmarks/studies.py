"""Whole studies, timed from the command line."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch

import torchdisc as td

EXAMPLE = (Path(__file__).parents[2] / "configs" / "example.toml").read_text("utf-8")
_MODELS_AND_SITES = EXAMPLE.partition("[study]")[0]
# Runs its arguments and prints the largest peak among the processes that they start.
_WITH_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


class Run(NamedTuple):
    seconds: float
    mebibytes: float
    record: dict


def _run(study: str, device: torch.device, ranks: int = 0) -> Run:
    """Under torchrun with single-threaded ranks or, with none, as a plain command."""
    launcher = [
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        f"--nproc-per-node={ranks}",
    ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(study, "utf-8")
        command = [sys.executable, *launcher * bool(ranks), "-m", "torchdisc", "run", "study.toml"]
        started = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", _WITH_PEAK, *command, "--out", "out", "--device", device.type],
            cwd=folder,
            env=os.environ | ({"OMP_NUM_THREADS": "1"} if ranks else {}),
            capture_output=True,
            text=True,
            check=True,
        )
        seconds = time.perf_counter() - started
        return Run(
            seconds,
            int(done.stdout.split()[-1]) / 2**10,
            td.load_results(Path(folder, "out")).runs[0],
        )


def readme_study(device: torch.device) -> Iterator[str]:
    runs = sorted((_run(EXAMPLE, device) for _ in range(3)), key=lambda run: run.seconds)
    times = ", ".join(f"{run.seconds:.1f}" for run in runs)
    yield f"{times} s (under 30 s), {runs[1].mebibytes:.0f} MiB"


def ranks(device: torch.device) -> Iterator[str]:
    """A study of 10⁹ draws in all, on one rank and on two."""
    study = (
        _MODELS_AND_SITES + '[study]\ncriteria = ["kl"]\nsizes = [20, 40]\ndraws = 250_000_000\n'
    )
    runs = [_run(study, device, count) for count in (1, 2)]
    for count, run in enumerate(runs, 1):
        working = sum(sum(rank["compute_seconds"].values()) for rank in run.record["ranks"])
        overhead = 1 - working / count / run.record["seconds"]
        yield (
            f"{count} rank(s): {run.seconds:.1f} s, {run.mebibytes:.0f} MiB (under 2048), "
            f"bookkeeping and idling {overhead:.1%} (under 5%)"
        )
    speedup = runs[0].seconds / runs[1].seconds
    yield f"two ranks are {speedup:.2f}x as fast as one, start-up included (1.7x)"


CASES = {"readme_study": readme_study, "ranks": ranks}
