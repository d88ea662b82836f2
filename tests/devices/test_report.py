"""The report on a GPU, made on the stand-in."""

import importlib.metadata
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.compiled.support import with_triton
from tests.stand_in import GPU, StandIn
from tests.study.support import SMALL, command, write
from torchdisc import load_results

ROOT = Path(__file__).parents[2]
ABSENT = ["pydantic", "openpyxl", "typer", "rich", "pandas", "matplotlib", "botorch"]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("gpu_report")


@pytest.mark.slow
def test_a_bare_clone_with_few_libraries_writes_the_report(tmp_path):
    for name in ("torchdisc", "scripts", "tests"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.nb?"))
    with (tmp_path / "torchdisc" / "__init__.py").open("a") as file:
        file.write('__version__ = "this clone"\n')
    for name in ABSENT:
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")
    (tmp_path / "numba.py").write_text("class config: DISABLE_JIT = True")
    options = ["--device=stand-in", "--scale=0.001", "--only=score"]
    done = subprocess.run(
        [sys.executable, "scripts/gpu_report.py", *options],
        cwd=tmp_path,
        env=os.environ | {"OMP_NUM_THREADS": "1", "TORCHDISC_BACKEND": "auto"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    text = (tmp_path / "gpu_report.md").read_text("utf-8")
    rows = {line.split(" | ")[0][2:]: line for line in text.splitlines() if line.startswith("| ")}
    assert "Gone wrong: 0. Not run: 0." in text
    assert (rows["torchdisc"], rows["GPU"]) == (
        "| torchdisc | this clone |",
        "| GPU | stand-in, 32 GiB |",
    )
    assert rows["CPU path"].endswith("torch for the speed; threads: 1 |")
    assert rows["score"].endswith("| yes |")
    assert rows["Designs scored by kl, n = 20"].endswith("x |")


def test_the_report_tries_a_triton_function_at_each_size(script, monkeypatch):
    with with_triton():
        assert script.triton_function("rough_information", "cuda", 1) == ["256", "yes"]
        monkeypatch.setattr("torchdisc.compiled.gpu.calls.pivots", lambda *_: 1 / 0)
        with pytest.warns(UserWarning), pytest.raises(RuntimeError, match="ZeroDivisionError"):
            script.triton_function("pivots", "cuda", 1)


STEPS = """
import os, time

is_spoiled = False

def step(name, path, scale):
    global is_spoiled
    if name == "spoils the device" or is_spoiled:
        is_spoiled = True
        raise RuntimeError("CUDA error: an illegal memory access")
    if name == "crashes":
        os._exit(11)
    if name == "hangs":
        time.sleep(600)
    if name == "differs":
        return ["1e-02", "NO"]
    return [str(open(path, encoding="utf-8").read().count("| not run |")), "a|b"]
"""


def test_no_failure_ends_the_report_which_is_saved_after_each_step(script, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(write(tmp_path, STEPS, "faulty_steps.py").parent)
    step = importlib.import_module("faulty_steps").step
    names = ["spoils the device", "second", "crashes", "differs", "hangs", "last"]
    report = script.Report(tmp_path / "report.md", {})
    report.tables = [script.Table("Steps", "", ["Name", "Left", "Text"], step, names)]
    worker = script.Worker(stand_in=False)
    call = worker.call
    # Only the step that hangs is given little time, so a slow machine changes nothing.
    monkeypatch.setattr(
        worker, "call", lambda most, *rest: call(0.1 if "hangs" in rest else most, *rest)
    )
    try:
        script.fill(report, worker, str(report.path), 1.0, time.monotonic() + 600)
    finally:
        worker.close()
    text = report.path.read_text("utf-8")
    cells = ["failed | ", r"5 | a\|b", "crashed | ", "1e-02 | NO", "timed out | ", r"1 | a\|b"]
    for name, row in zip(names, cells, strict=True):
        assert f"| {name} | {row} |" in text
    assert "Gone wrong: 4. Not run: 0." in text
    assert "    RuntimeError: CUDA error: an illegal memory access" in text
    assert "    The process ended with 11." in text


def test_steps_past_the_deadline_are_counted_as_not_run(script, tmp_path):
    report = script.Report(tmp_path / "report.md", {}, [script.Table("", "", [""], None, ["late"])])
    script.fill(report, None, "cpu", 1.0, time.monotonic())
    assert report.summary().endswith("Not run: 1.")


def test_a_machine_on_which_nothing_starts_still_gets_a_report(script, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(write(tmp_path, "raise OSError('no libcuda')", "torch.py").parent)
    assert script.main(["--out", str(tmp_path / "report.md")]) == 1
    text = (tmp_path / "report.md").read_text("utf-8")
    assert "OSError: no libcuda" in text
    assert "logical cores" in text


@pytest.mark.slow
def test_every_workload_runs_on_the_device(script):
    for name, workload in importlib.import_module("benchmarks.workloads").WORKLOADS.items():
        with StandIn() as gpu:
            workload.call(GPU, 1)
        assert gpu.launches, name


def test_a_study_runs_in_a_clone_that_is_not_installed(tmp_path, monkeypatch):
    def absent(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata, "distribution", absent)
    monkeypatch.setattr("torchdisc.cli.handlers.studies._report", lambda _: None)
    assert command("run", write(tmp_path, SMALL), "--out", tmp_path / "out", "--device=cpu") == 0
    (record,) = load_results(tmp_path / "out").runs
    assert record["versions"]["torchdisc"] == importlib.import_module("torchdisc").__version__
