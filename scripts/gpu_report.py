"""Check a GPU against this machine's CPU, time both, and write a Markdown report.

It runs in a clone that is not installed, and needs no network. The status is 1 if any step
disagrees, fails or is left out.
"""

import argparse
import multiprocessing
import os
import platform
import re
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

STEP_SECONDS = 90.0
"""The most for one step, which may have to compile the CPU's Numba functions first."""

_FUNCTIONS = (
    "Each compiled function beside torch, on a small case at every size that it is compiled for. "
    "Torch does the work of any that goes wrong, in the tables below too."
)
_CHECKS = (
    "The main calls, as in `torchdisc check`. A difference is relative to the largest value, or "
    "in standard errors (s.e.) where the result is random."
)
_SPEEDS = (
    "Items a second, in the better of two rounds; n is the number of sites. The CPU is timed on "
    "fewer items than a GPU, so a call's fixed cost weighs more there. Any speed-up is over the "
    "faster of the CPU's two columns."
)


class StepError(Exception):
    """A step gave no result. Its arguments are a word for the table, and the details."""


class Worker:
    """A process that takes one step at a time, and is replaced after any that goes wrong.

    An error on a GPU can spoil every later call of its process, and only a kill ends a hang. So
    the process that writes the report never loads torch.
    """

    def __init__(self, stand_in: bool) -> None:
        self._stand_in, self._process = stand_in, None

    def call(self, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return `function(*arguments)`, or raise a `StepError` within about this many seconds."""
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, far_end = context.Pipe()
            self._process = context.Process(target=_serve, args=(far_end, self._stand_in))
            self._process.start()
            far_end.close()
        try:
            self._pipe.send((function, arguments))
            if not self._pipe.poll(seconds):
                failure = StepError("timed out", f"No result came within {seconds:.0f} s.")
            elif (reply := self._pipe.recv())[0]:
                return reply[1]
            else:
                failure = StepError("failed", reply[1])
        except (EOFError, OSError):
            self._process.join(2)
            failure = StepError("crashed", f"The process ended with {self._process.exitcode}.")
        self.close()
        raise failure

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join(2)
            self._pipe.close()
            self._process = None


def _serve(pipe: Connection, stand_in: bool) -> None:
    with suppress(EOFError, KeyboardInterrupt):
        while True:
            function, arguments = pipe.recv()
            try:
                if stand_in:
                    from tests.stand_in import StandIn
                with StandIn() if stand_in else nullcontext():
                    pipe.send((True, function(*arguments)))
            except Exception:
                pipe.send((False, traceback.format_exc()))


@dataclass
class Table:
    """A section of the report, with one step for each row."""

    title: str
    text: str
    header: list[str]
    step: Callable[[str, str, float], Sequence[str]]
    """Takes a row's name, the device's and the scale, and returns the row's other cells."""
    names: list[str]
    cells: dict[str, Sequence[str]] = field(default_factory=dict)

    def markdown(self) -> str:
        rows = [[name, *self.cells.get(name, ["not run"])] for name in self.names]
        return f"## {self.title}\n\n{self.text}\n\n{_markdown_table(self.header, rows)}"


@dataclass
class Report:
    """What has been found so far."""

    path: Path
    facts: dict[str, str]
    tables: list[Table] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    started: float = field(default_factory=time.monotonic)

    def left_out(self) -> int:
        return sum(len(table.names) - len(table.cells) for table in self.tables)

    def summary(self) -> str:
        done = sum(len(table.cells) for table in self.tables)
        return (
            f"Steps taken: {done}, in {time.monotonic() - self.started:.0f} s. "
            f"Gone wrong: {len(self.failures)}. Not run: {self.left_out()}."
        )

    def save(self) -> None:
        parts = ["# torchdisc on this machine", self.summary(), "## Hardware and versions"]
        parts.append(_markdown_table(["Item", "Found"], [*map(list, self.facts.items())]))
        parts += [table.markdown() for table in self.tables]
        parts += ["## What went wrong"] * bool(self.failures)
        for name, details in self.failures.items():
            parts.append(f"### {name}\n\n" + re.sub("(?m)^", "    ", details.strip()))
        self.path.write_text("\n\n".join(parts) + "\n", "utf-8")


def _markdown_table(header: list[str], rows: list[list[str]]) -> str:
    lines = []
    for row in (header, ["---"] * len(header), *rows):
        cells = [" ".join(cell.split()).replace("|", r"\|") for cell in row]
        lines.append(f"| {' | '.join(cells + [''] * (len(header) - len(cells)))} |")
    return "\n".join(lines)


def host_facts() -> dict[str, str]:
    """Describe what can be known without torch, which may fail to load."""
    processor = platform.machine()
    with suppress(OSError, TypeError):
        processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    facts = {
        "Date": time.strftime("%Y-%m-%d"),
        "System": platform.platform(),
        "CPU": f"{processor}, {cores} logical cores",
    }
    for name, command in {
        "Commit": ["git", "describe", "--always", "--dirty"],
        "NVIDIA driver": ["nvidia-smi", "--id=0", "--query-gpu=driver_version", "--format=csv"],
    }.items():
        with suppress(OSError, subprocess.SubprocessError, IndexError):
            done = subprocess.run(
                command, cwd=ROOT, capture_output=True, text=True, check=True, timeout=10
            )
            facts[name] = done.stdout.split()[-1]
    return facts


def plan(device_name: str) -> tuple[dict[str, str], list[Table]]:
    """Describe the libraries and the device, and lay out the tables. This runs in the worker."""
    import torch
    from benchmarks.workloads import WORKLOADS

    from torchdisc.compiled import BLOCKS, backend_on, cpu_backend
    from torchdisc.study.devices import choose_device, hardware, versions
    from torchdisc.study.trials import trials

    device, backend, threads = choose_device(device_name), cpu_backend(), torch.get_num_threads()
    facts = {"GPU": "None is in use, so this report is about the CPU alone"}
    speeds = ["Items", "One thread", f"All threads ({threads})"]
    if device.type == "cuda":
        memory = torch.cuda.mem_get_info(device)[1] / 2**30
        facts = {"GPU": f"{hardware(device)}, {memory:.0f} GiB", "CUDA": str(torch.version.cuda)}
        facts["GPU path"] = backend_on(device)
        facts |= versions(facts["GPU path"])
        speeds += ["GPU", "Items on the GPU", "Speed-up"]
    subject = "GPU" if device.type == "cuda" else f"CPU ({backend})"
    facts["CPU path"] = f"torch for the agreement and {backend} for the speed; threads: {threads}"
    facts |= versions("torchdisc", "torch", "gpytorch", "numpy", "scipy", backend)
    checks = ["Call", "Torch on the CPU", subject, "Speed-up", "Difference", "Agree"]
    functions = list(BLOCKS) if backend_on(device) == "triton" else []
    return facts, [
        Table("Triton", _FUNCTIONS, ["Function", "Sizes", "Agree"], triton_function, functions),
        Table("Agreement", _CHECKS, checks, check, list(trials(0))),
        Table("Speed", _SPEEDS, speeds, speed, list(WORKLOADS)),
    ]


def check(name: str, device_name: str, scale: float) -> Sequence[str]:
    from torchdisc.study.devices import choose_device
    from torchdisc.study.trials import SCALES, trials, tried

    device = choose_device(device_name)
    tried(trials(0)[name], device)  # Loading and compiling are no part of the times.
    return list(tried(trials(scale * SCALES[device.type])[name], device))


def triton_function(name: str, device_name: str, _: float) -> Sequence[str]:
    """Make a function's first-use trial at each of its block sizes."""
    from torchdisc.compiled import BLOCKS, gpu_functions
    from torchdisc.compiled.gpu.trials import has_passed
    from torchdisc.study.devices import choose_device

    device = choose_device(device_name)
    agrees = all(has_passed(name, device, block) for block in BLOCKS[name])
    if not agrees:
        raise RuntimeError(f"it {gpu_functions(device)[name]}")
    return [", ".join(map(str, BLOCKS[name])), "yes"]


def speed(name: str, device_name: str, scale: float) -> Sequence[str]:
    from benchmarks.workloads import timed

    from torchdisc.study.devices import choose_device

    return timed(name, choose_device(device_name), scale)


def fill(report: Report, worker: Worker, device_name: str, scale: float, deadline: float) -> None:
    """Take the steps of the report's tables until the deadline, and save after each."""
    for table in report.tables:
        for name in table.names:
            seconds = min(STEP_SECONDS, deadline - time.monotonic())
            if seconds <= 0:
                return
            try:
                cells = worker.call(seconds, table.step, name, device_name, scale)
                if cells[-1] == "NO":
                    report.failures[name] = f"The results differ by {cells[-2]}."
            except StepError as error:
                cells, report.failures[name] = error.args[:1], error.args[1]
            table.cells[name] = cells
            print(f"{name}: {', '.join(cells)}", flush=True)
            report.save()


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("gpu_report.md"), help="the file to write")
    parser.add_argument(
        "--device",
        default="auto",
        choices=["auto", "cuda", "cpu", "stand-in"],
        help="auto takes a GPU if there is one; stand-in is the tests' imitation of a GPU",
    )
    parser.add_argument("--seconds", type=float, default=450, help="the time limit; default 450")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the amounts of work")
    parser.add_argument("--only", default="", help="take only the steps with this in their names")
    given = parser.parse_args(arguments)
    if not (0 < given.seconds < float("inf") and 0 <= given.scale < float("inf")):
        parser.error("--seconds must be a positive number, and --scale may not be negative")
    deadline = time.monotonic() + given.seconds
    report = Report(given.out, host_facts())
    try:
        report.save()
    except OSError as error:
        parser.error(f"cannot write the report: {error}")

    worker = Worker(stand_in=given.device == "stand-in")
    device_name = "cuda" if given.device == "stand-in" else given.device
    try:
        facts, tables = worker.call(min(2 * STEP_SECONDS, given.seconds), plan, device_name)
        report.facts |= facts
        for table in tables:
            table.names = [name for name in table.names if given.only.lower() in name.lower()]
        report.tables = [table for table in tables if table.names]
        if not report.tables:
            parser.error(f"no step has {given.only!r} in its name")
        report.save()
        fill(report, worker, device_name, given.scale, deadline)
    except StepError as error:
        report.failures["Loading the libraries and the device"] = error.args[1]
        print(error.args[1], file=sys.stderr)
    except KeyboardInterrupt:
        report.failures["Interrupted"] = "The report was stopped with Ctrl-C."
    finally:
        worker.close()
    report.save()
    print(f"{report.summary()} The report is in {given.out}.")
    return int(bool(report.failures or report.left_out()))


if __name__ == "__main__":
    sys.exit(main())
