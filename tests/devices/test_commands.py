"""Commands with a GPU at hand: which work goes to it, and the check of a machine."""

import platform
import warnings

import pytest

import torchdisc as td
from tests.compiled.support import with_triton
from tests.stand_in import StandIn
from tests.study.support import EVERY_KIND, GRID, MODELS, SMALL, cells, command, tables, write
from torchdisc import compiled
from torchdisc.cli.handlers import machine
from torchdisc.study import trials
from torchdisc.study.file.loading import load_study
from torchdisc.study.folder.record import read_records
from torchdisc.study.plan import unit_sizes
from torchdisc.study.plan.planning import make_plan


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    for name in ("save", "draw_hit_rates", "draw_designs"):
        monkeypatch.setattr(f"torchdisc.cli.output.report.{name}", lambda *_: None)


@pytest.mark.slow
def test_a_study_on_a_gpu_has_larger_units_and_the_same_tables(tmp_path, capsys):
    study = write(tmp_path, EVERY_KIND.replace('"frechet", ', "").replace("[5, 7]", "[5]"))
    assert command("run", study, "--out", tmp_path / "cpu", "--device", "cpu") == 0
    with StandIn() as gpu:
        assert command("run", study, "--out", tmp_path / "gpu", "--device", "cuda") == 0
    assert "running 1 rank on cuda (stand-in)" in (said := capsys.readouterr().err)
    assert "GPU backend torch" in said
    assert gpu.launches > 1000
    assert tables(tmp_path / "gpu") == tables(tmp_path / "cpu")
    for small, large in zip(cells(tmp_path / "cpu"), cells(tmp_path / "gpu"), strict=True):
        assert all(
            large.simulations[kind][1] > amounts[1] for kind, amounts in small.simulations.items()
        )


@pytest.mark.slow
def test_a_record_and_the_check_say_which_triton_functions_ran(tmp_path, monkeypatch, capsys):
    calls = pytest.importorskip("torchdisc.compiled.gpu.calls")
    monkeypatch.setattr(calls, "pivots", lambda *_: 1 / 0)
    for other in compiled.BLOCKS.keys() - {"pivots", "rough_information"}:
        monkeypatch.setitem(compiled.OPERATIONS, other, {})
    monkeypatch.setattr(compiled, "_LEAST_WORK", 1)
    monkeypatch.setattr(machine, "trials", lambda _: {})
    monkeypatch.setenv("TORCHDISC_BACKEND", "auto")
    models = "".join(
        f'[[models]]\nname = "{nu}"\nkernel = "matern"\nnu = {nu}\n'
        "unknown = { lengthscale = [0.3, 3] }\n"
        for nu in (0.5, 1.5)
    )
    settings = '[study]\ncriteria = ["mutual_information"]\nsizes = [3]\nruns = 2\n'
    study = write(tmp_path, models + GRID + settings)
    with with_triton(), warnings.catch_warnings(action="default"):
        assert command("run", study, "--out", tmp_path / "out", "--device", "cuda") == 0
        assert command("check", "--device", "cuda") == 1
    (rank,) = read_records(tmp_path / "out")[0]["ranks"]
    fault = "fails (ZeroDivisionError: division by zero)"
    assert rank["gpu_backend"] == "triton"
    assert rank["triton_functions"] == {"pivots": fault, "rough_information": "ran"}
    printed = capsys.readouterr()
    assert "GPU backend triton" in printed.err
    assert f"Triton function pivots: {fault}" in printed.out
    assert printed.err.endswith("over from the Triton functions for pivots\n")


def test_auto_gives_a_gpu_only_the_rows_that_are_large_enough(tmp_path):
    settings = '[study]\ncriteria = ["kl", "random", "predictive_kl"]\nsizes = [6]\n'
    settings += 'fit = ["lengthscale"]\n'
    settings += f"runs = {unit_sizes.RUNS.gpu}\nfit_draws = {unit_sizes.FITTED_DRAWS[True].gpu}\n"

    def placed(candidates):
        plan = make_plan(load_study(write(tmp_path, MODELS + candidates + settings)), "bic", "auto")
        return [cell.on_gpu for cell in plan.cells]

    assert placed(GRID) == [["fitted"], [], ["known"]]
    assert placed(GRID.replace("= 7", "= 150"))[0] == ["fitted", "search"]


def test_a_study_may_search_on_the_cpu_and_draw_on_a_gpu(tmp_path, monkeypatch):
    monkeypatch.setattr(unit_sizes, "NORMALS", unit_sizes.UnitSize(2**17, 2**17))
    study = write(tmp_path, SMALL)
    assert command("run", study, "--out", tmp_path / "cpu", "--device", "cpu") == 0
    with StandIn() as gpu:
        assert command("run", study, "--out", tmp_path / "auto") == 0
    assert {tuple(cell.on_gpu) for cell in cells(tmp_path / "auto")} == {("known",)}
    assert 0 < gpu.launches < 1000
    assert tables(tmp_path / "auto") == tables(tmp_path / "cpu")


@pytest.mark.parametrize("name", ["run", "compare", "next", "predict", "size"])
def test_small_work_stays_on_the_cpu_unless_a_gpu_is_asked_for(name, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = [write(tmp_path, "x,y,v\n0,0,1\n1,1,2\n", "data.csv"), "--coords=x,y", "--value=v"]
    arguments = {"run": [], "size": ["--hit-rate=0.55"]}.get(name, data)
    with StandIn() as gpu:
        assert command(name, write(tmp_path, SMALL), *arguments) == 0
        assert not gpu.launches
        printed = capsys.readouterr()
        if name == "run":
            assert f"on cpu ({platform.machine()}); CPU backend {td.cpu_backend()}" in printed.err
        else:
            assert command(name, tmp_path / "study.toml", *arguments, "--device=cuda") == 0
            assert gpu.launches
            assert capsys.readouterr().out == printed.out


@pytest.mark.slow
def test_the_check_of_a_machine_passes_a_sound_device_and_fails_a_faulty_one(monkeypatch, capsys):
    monkeypatch.setitem(trials.SCALES, "cuda", 0.01)
    monkeypatch.setattr(machine, "_rehearse", lambda *_: None)
    real = td.score
    monkeypatch.setattr(trials, "score", lambda models, x: real(models, x) * (1 + 1e-7 * x.is_cuda))
    evidences = trials._evidences

    def biased(models, x, y):
        value, error = evidences(models, x, y)
        return value + 7 * error * (x.is_cuda and x.shape[-1] == 1), error

    monkeypatch.setattr(trials, "_evidences", biased)
    with StandIn() as gpu:
        assert command("check") == 1
    printed = capsys.readouterr()
    assert gpu.launches > 1000
    assert "device: cuda:0 (stand-in)" in printed.out
    assert (printed.out.count(" yes"), printed.out.count(" NO")) == (15, 2)
    assert printed.err.endswith("does not give the CPU's results in: score; compare, equations\n")
