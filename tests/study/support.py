"""Small studies, and the command run in this process or as real processes."""

import os
import socket
import subprocess
import sys
import time

import pytest
import torch

from torchdisc.cli import main
from torchdisc.study.file.building import build_models
from torchdisc.study.file.sites import Layout, SourcedRows
from torchdisc.study.folder.folder import stored_plan

needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals or terminals")

MODELS = """
seed = 3

[[models]]
name = "rough"
kernel = "matern"
nu = 1.5

[[models]]
name = "smooth"
kernel = "matern"
nu = 2.5
theta = 1.07
"""
GRID = """
[candidates]
bounds = [[0, 3], [0, 3]]
points_per_axis = 7
"""
SMALL = MODELS + GRID + '[study]\ncriteria = ["kl", "l2"]\nsizes = [4, 6]\ndraws = 5000\n'
EVERY_KIND = (
    MODELS
    + GRID
    + """
[study]
criteria = ["kl", "frechet", "kl_gain", "predictive_kl"]
sizes = [5, 7]
start = "corners"
draws = 30_000
runs = 24
fit = ["lengthscale"]
fit_draws = 40
fit_runs = 2
unit_scale = 0.002
"""
)


def write(folder, text, name="study.toml"):
    (folder / name).write_text(text, "utf-8")
    return folder / name


def command(*arguments):
    """The exit status of the command, run in this process."""
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as ending:
        return ending.code
    raise AssertionError("the command did not exit")


def start(*arguments, ranks=0, environment=None, program=("-m", "torchdisc")):
    launcher = [
        "-m",
        "torch.distributed.run",
        f"--nproc-per-node={ranks}",
        "--master-addr=127.0.0.1",
    ]
    launcher = [*launcher, f"--master-port={free_port()}"] if ranks else []
    return subprocess.Popen(
        [sys.executable, *launcher, *program, *map(str, arguments)],
        env=os.environ | {"OMP_NUM_THREADS": "1"} | (environment or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process):
    """The exit status and the output; a hang fails the test."""
    try:
        output = process.communicate(timeout=120)[0]
    finally:
        process.kill()
    return process.returncode, output


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def units(folder):
    return sorted(folder.glob("checkpoint/units/*.json"))


def wait_for_units(process, folder, count):
    deadline = time.monotonic() + 240
    while len(units(folder)) < count:
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.001)


def tables(folder):
    return [(folder / name).read_text("utf-8") for name in ("results.csv", "designs.csv")]


def models_of(study):
    """For sites in a plane with no other columns."""
    sites = SourcedRows(torch.zeros(1, 2), ["x", "y"], "sites", [None, None])
    return build_models(study, sites, Layout(["x", "y"]))


def cells(folder):
    return stored_plan(folder).cells
