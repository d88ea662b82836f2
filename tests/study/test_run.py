import os
import subprocess
import sys
from types import SimpleNamespace

import pandas as pd
import pytest
import torch

import torchdisc as td
from tests.study.support import MODELS, SMALL, cells, command, needs_posix, write
from tests.support import EXAMPLE, close, model
from torchdisc.search.discrete import multistart
from torchdisc.study.plan.work import Task
from torchdisc.study.ranks import dry_run

SITES = td.grid([(0, 3), (0, 3)], 7)


def run(folder, text):
    assert command("run", write(folder, text), "--out", folder / "out", "--device", "cpu") == 0
    return [pd.read_csv(folder / "out" / name) for name in ("results.csv", "designs.csv")]


def test_the_tables_hold_what_the_library_computes(tmp_path, capsys):
    results, designs = run(tmp_path, SMALL)
    assert list(results) == ["criterion", "n", "value", "hit_rate", "stderr", "exact_hit_rate"]
    assert list(designs) == ["criterion", "n", "x1", "x2"]
    for row in results.itertuples():
        design = td.optimize(EXAMPLE, SITES, row.n, row.criterion, seed=3)
        close(
            designs[(designs.criterion == row.criterion) & (designs.n == row.n)].iloc[:, 2:],
            design.points,
        )
        close(
            [row.value, row.exact_hit_rate],
            [design.value, td.exact_hit_rate(EXAMPLE, design.points)],
        )
        assert abs(row.hit_rate - row.exact_hit_rate) < 4 * row.stderr
    for name in ("hit_rates.png", "designs.png"):
        assert (tmp_path / "out" / name).read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr()
    assert f"{results.hit_rate[3]:.3f}" in printed.out
    assert "4/4 units" in printed.err
    assert "\x1b" not in printed.out + printed.err

    (record,) = td.load_results(tmp_path / "out").runs
    assert (record["status"], record["seed"], record["versions"]["torch"]) == (
        "finished",
        3,
        torch.__version__,
    )
    assert (record["ranks"][0]["device"], record["ranks"][0]["units"]) == ("cpu", 8)
    assert record["study"]["models"][0]["noise"] == 0


def test_units_add_up_to_one_call_of_the_library(unbroken):
    loaded = td.load_results(unbroken[1])
    table, points = loaded.results, loaded.designs.iloc[:5, 2:].to_numpy()
    seeds = [cell.draw_seed for cell in cells(unbroken[1])]
    close(table.hit_rate[0], td.simulate(EXAMPLE, points, draws=30_000, seed=seeds[0]).average)
    fitted = td.simulate(EXAMPLE, points, draws=40, seed=seeds[0], fit=["lengthscale"])
    close(
        [table.fitted_hit_rate[0], table.fits_on_bound[0]],
        [fitted.average, fitted.fits_on_bound.sum()],
    )
    corners = SITES[[0, 6, 42, 48]]
    runs = td.simulate_sequential(EXAMPLE, SITES, [5, 7], start=corners, runs=24, seed=seeds[6])
    close(table.hit_rate[table.criterion == "predictive_kl"], runs.average)
    close(loaded.designs.query("criterion == 'kl_gain' and n == 5").iloc[:4, 2:], corners)


def test_sweeps_and_replicates_make_one_tidy_table(tmp_path):
    text = SMALL.replace(', "l2"', "").replace("4, 6", "4")
    results, designs = run(
        tmp_path, text + "replicates = 2\n[sweep]\nnoise = [0, 0.1]\nsmooth.lengthscale = [0.5, 2]"
    )
    assert (
        list(results)[:5]
        == list(designs)[:5]
        == ["noise", "smooth.lengthscale", "replicate", "criterion", "n"]
    )
    assert results.hit_rate.nunique() == len(results) == 8
    models = [model(1.5, noise=0.1), model(2.5, 2, noise=0.1)]
    close(results.value[7], td.score(models, designs.iloc[-4:, 5:].to_numpy(), "kl"))


def test_files_existing_sites_three_models_and_criteria_with_settings(tmp_path, capsys):
    rows = "".join(f"{x:.2f};{y:.2f};a\n".replace(".", ",") for x, y in SITES.tolist())
    write(tmp_path, f"East;North;note\n{rows};1,00;a\n", "sites.csv")
    write(tmp_path, "north,east\n9,0.25\n", "old.csv")
    results, designs = run(
        tmp_path,
        MODELS
        + """
        [[models]]
        kernel = "exponential"
        [candidates]
        file = "sites.csv"
        columns = ["east", "north"]
        drop_missing = true
        [existing]
        file = "old.csv"
        [study]
        criteria = [
            { name = "ds", nuisance = [], label = "nu alone" },
            { name = "kl", worst_case = { smooth = { theta = { low = 1, high = 2 } } } },
            { name = "information_lower", sequential = true },
        ]
        sizes = [3]
        draws = 1e3
        runs = 10
        min_distance = 0.6
        """,
    )
    assert "dropped 1 rows with missing values (lines 51)" in capsys.readouterr().err
    assert list(results.criterion) == ["nu alone", "worst_case_kl", "sequential_information_lower"]
    assert results.exact_hit_rate.isna().all()
    assert list(designs)[2:] == ["East", "North"]
    points = torch.tensor(
        [[0.25, 9], *designs.iloc[:3, 2:].to_numpy().tolist()], dtype=torch.float64
    )
    close(results.value[0], td.score(EXAMPLE, points, td.criteria.Ds(nuisance=[])))
    assert torch.pdist(points).min() >= 0.6


def test_names_stay_text(tmp_path, capsys):
    label = r"=[/red]$\\frac$\u001b[2J"
    text = SMALL.replace('"l2"', f'{{ name = "l2", label = "{label}" }}')
    results, designs = run(tmp_path, text.replace("= 7", '= 7\ncolumns = ["@x", "n"]'))
    assert results.criterion[2] == "'=[/red]$\\frac$\x1b[2J"
    assert list(designs)[2:] == ["'@x", "n (coordinate)"]
    assert r"=[/red]$\frac$\x1b[2J" in capsys.readouterr().out


def test_a_dry_run_prints_the_work_and_does_none(tmp_path, capsys):
    assert command("run", write(tmp_path, SMALL), "--out", tmp_path / "out", "--dry-run") == 0
    lines = dict(map(str.strip, line.split(":")) for line in capsys.readouterr().out.splitlines())
    assert (lines["searches"], lines["draws"], lines["work units"]) == ("4", "40,000", "8")
    assert "MiB" in lines["memory"]
    assert lines["time"].startswith("about ")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@needs_posix
def test_a_terminal_gets_progress_bars(tmp_path):
    ours, theirs = os.openpty()
    arguments = [sys.executable, "-m", "torchdisc", "run", write(tmp_path, SMALL)]
    environment = os.environ | {"TERM": "xterm", "OMP_NUM_THREADS": "1"}
    with subprocess.Popen(
        arguments, cwd=tmp_path, stderr=theirs, stdout=theirs, env=environment
    ) as process:
        os.close(theirs)
        shown = b""
        while b"wrote" not in shown:
            shown += os.read(ours, 4096)
        assert process.wait() == 0
    os.close(ours)
    assert "━" in shown.decode(errors="ignore")
    assert (tmp_path / "results" / "study" / "results.csv").exists()


def test_criteria_share_the_kl_search_that_they_start_from(tmp_path, monkeypatch):
    searched, real = [], multistart.exchange
    monkeypatch.setattr(
        multistart,
        "exchange",
        lambda space, rest: searched.append(space.static.name) or real(space, rest),
    )
    text = SMALL.replace('["kl", "l2"]', '["frechet", "ds"]').replace("[4, 6]", "[4]")
    assert command("run", write(tmp_path, text), "--out", tmp_path / "out") == 0
    assert searched == ["kl", "frechet", "ds"]
    alone = td.optimize(EXAMPLE, SITES, 4, "ds", seed=3)
    assert td.load_results(tmp_path / "out").results["value"][1] == pytest.approx(
        alone.value, 1e-11
    )


@pytest.mark.parametrize("first_compiled", [16, 64])
def test_a_dry_run_leaves_compiling_out_of_its_estimate(first_compiled, monkeypatch):
    once = {first_compiled: 30.0}
    monkeypatch.setattr(dry_run, "timeit", lambda work, number: work())
    worker = SimpleNamespace(sample=lambda task: 0.005 * task.stop + once.pop(task.stop, 0))
    task = Task(0, "known", 0, 1000, (8,))
    assert dry_run._seconds(worker, task, 8) == pytest.approx(0.005)
